// A write as part of a graph, whatever its format: the sink is opened when the run is planned, tasks write to it, and
// it is committed once they have all succeeded.
import { inspect } from "node:util";

import { TilewiseError } from "../../core/errors.js";
import { at, sameItems } from "../../core/lists.js";
import { formatShape } from "../../core/sizes.js";
import type { Sink } from "../../core/storage.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { ArrayAction, type PreparedAction } from "../actions.js";
import type { Node } from "../expr/nodes.js";
import type { LazyArray } from "../lazy-array.js";

/** A write that has begun, and the nodes to write. There may be no sink if the arrays have no cells. */
export type OpenedWrite<Result> =
  | { readonly sink: Sink<Result>; readonly nodes: readonly Node[] }
  | { readonly sink?: undefined; readonly result: Result };

/** Begins a write of some arrays, which have one known shape. */
export type BeginWrite<Result> = (
  arrays: readonly LazyArray[],
  signal: AbortSignal | undefined,
) => Promise<OpenedWrite<Result>>;

export function checkOneShape(operation: string, arrays: readonly LazyArray[]): void {
  const shapes = arrays.map(({ shape }) => shape);
  if (shapes.every((shape) => sameItems(shape, at(shapes, 0)))) return;
  const problem = `the attributes must have one shape, not ${shapes.map(formatShape).join(" and ")}`;
  throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shapes });
}

export class WriteAction<Result> extends ArrayAction<Result> {
  readonly #operation: string;
  readonly #uri: string;
  readonly #begin: BeginWrite<Result>;

  constructor(operation: string, uri: string, arrays: readonly LazyArray[], begin: BeginWrite<Result>) {
    super(arrays);
    this.#operation = operation;
    this.#uri = uri;
    this.#begin = begin;
  }

  /** Shows the target alone, since the write's other options may hold a key. */
  [inspect.custom](): string {
    return `${this.#operation} { uri: ${this.#uri} }`;
  }

  async prepare(run: LoweringContext, arrays: readonly LazyArray[]): Promise<PreparedAction<Result>> {
    checkOneShape(this.#operation, arrays);
    const opened = await this.#begin(arrays, run.signal);
    if (!opened.sink) return { root: undefined, finish: () => opened.result };
    const { sink, nodes } = opened;
    run.onFailure(() => sink.abandon());
    const { shape, dtype } = at(arrays, 0);
    return {
      root: { kind: "write", shape, dtype, inputs: nodes, sink },
      finish: async (receiptsOfTasks) => sink.commit((await receiptsOfTasks()).flat(), run.signal),
    };
  }
}
