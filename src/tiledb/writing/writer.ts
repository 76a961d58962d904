// Writes fragments, on the thread that computed them.
import type { ArrayHandle, Memory, Query, QueryBuffer, QueryField } from "../../core/addon-types.js";
import { BlockScope } from "../../core/blocks.js";
import { type Box, cellsIn } from "../../core/boxes.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import { fillCells } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import type { SinkWriter } from "../../core/storage.js";
import { modes } from "../codes.js";
import { ContextLease, type Location } from "../contexts.js";
import { layoutOf, rangesOf, type Subarray } from "../geometry.js";
import { tiledb } from "../library.js";
import { storageError } from "../location.js";
import { lastPart } from "../uris.js";

/** A rectangle of a staging array. */
export interface StagedSubarray extends Subarray {
  readonly location: Location;
  /** The array that the data is for, which is the one that errors name. */
  readonly finalUri: string;
  readonly timestamp: number;
  readonly attributes: readonly {
    readonly name: string;
    readonly dtype: DType;
    readonly isNullable: boolean;
  }[];
}

/** Writes boxes of a staged array, which it keeps open from one to the next. */
export class Writer implements SinkWriter {
  readonly #target: StagedSubarray;
  #lease: ContextLease | undefined;
  #array: ArrayHandle | undefined;

  readonly #mayBlock: boolean;

  /** @param mayBlock Whether to block the thread, which is quicker, and which only a task may do. */
  constructor(target: StagedSubarray, mayBlock: boolean) {
    this.#target = target;
    this.#mayBlock = mayBlock;
  }

  /**
   * Writes one fragment, from a buffer in the target's cell order for each attribute.
   * @returns The fragment's name.
   */
  async write(box: Box, memories: readonly Memory[]): Promise<string> {
    const { location, finalUri, timestamp, attributes } = this.#target;
    const calls = this.#mayBlock ? tiledb() : tiledb().later;
    const cells = cellsIn(box);
    const scope = new BlockScope();
    const allValid = (): QueryBuffer => {
      const { id } = scope.allocate(cells);
      fillCells(cells, id, Uint8Array.of(1));
      return [id, cells];
    };
    let query: Query | undefined;
    try {
      if (this.#lease) this.#lease.usesLeft--;
      if (this.#lease && this.#lease.usesLeft <= 0) this.close();
      this.#lease ??= ContextLease.take(location);
      this.#array ??= await calls.openArray(this.#lease.context, location.uri, modes.write, [0, timestamp]);
      query = tiledb().createQuery(this.#array, layoutOf(this.#target), rangesOf(this.#target, box));
      const fields = attributes.map(({ name, dtype, isNullable }, index): QueryField => ({
        name,
        data: [at(memories, index), cells * itemSize(dtype)],
        validity: isNullable ? allValid() : undefined,
      }));
      await calls.submitQuery(query, fields);
      return lastPart(at(tiledb().writtenFragments(query), 0));
    } catch (error) {
      throw storageError("write", { ...location, uri: finalUri }, error, location.uri);
    } finally {
      if (query) tiledb().close(query);
      scope.release();
    }
  }

  close(): void {
    if (this.#array) tiledb().close(this.#array);
    this.#lease?.release();
    this.#array = undefined;
    this.#lease = undefined;
  }
}
