import type { DType } from "../../core/dtypes.js";
import { notePersisted } from "../../core/garbage.js";
import type { Handle } from "../../graph/task.js";
import { computeOne } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import type { Node } from "../expr/nodes.js";
import { chunkingOf, type LazyArray, nodeOf, PersistedArray } from "../lazy-array.js";
import { ArrayJob, type Prepared } from "../jobs.js";
import { arrayKind } from "../lowering.js";
import { lazyKind, type LazyKind } from "../../graph/lazy.js";

export function releaseAll(handles: readonly Handle[]): void {
  for (const handle of handles) handle.release();
}

// It watches the store rather than the array, since arrays derived from that one need the blocks too.
const forgotten = new FinalizationRegistry(releaseAll);

class Persisting extends ArrayJob<Node> {
  readonly #node: Node;

  constructor(node: Node) {
    super();
    this.#node = node;
  }

  get [lazyKind](): LazyKind {
    return arrayKind;
  }

  prepare(): Prepared<Node> {
    const { shape, dtype } = this.#node;
    return {
      root: shape.includes(0) ? undefined : this.#node,
      finish: (results, keeping) => {
        if (results.length === 0 || !keeping) return this.#node;
        const store = { cuts: keeping.cuts, handles: results.map((_, index) => keeping.take(index)) };
        forgotten.register(store, store.handles);
        return { kind: "persisted", shape, dtype, inputs: [], store };
      },
    };
  }
}

export async function persist<D extends DType>(
  array: LazyArray<D>,
  options?: RunOptions,
): Promise<PersistedArray<D>> {
  const node = await computeOne(new Persisting(nodeOf(array)), checkRunOptions("persist", options));
  notePersisted(array.nbytes);
  return new PersistedArray(node, chunkingOf(array));
}
