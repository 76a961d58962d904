// Writes fragments, on the thread that computed them.
import type { ArrayHandle, Memory, Query, QueryBuffer, QueryField } from "../../core/addon-types.js";
import { BlockScope } from "../../core/blocks.js";
import { type Box, cellsIn } from "../../core/boxes.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import { fillCells } from "../../core/layouts.js";
import { at } from "../../core/lists.js";
import type { SinkWriter } from "../../core/storage.js";
import { layouts, modes } from "../codes.js";
import { ContextLease, type Location } from "../contexts.js";
import { layoutOf, rangesOf, type Subarray } from "../geometry.js";
import { tiledb } from "../library.js";
import { storageError } from "../location.js";
import type { Calls } from "../queries.js";
import { lastPart } from "../uris.js";
import { batchesInGlobalOrder, suitsGlobalOrder } from "./whole-tiles.js";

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

  constructor(target: StagedSubarray) {
    this.#target = target;
  }

  /**
   * Writes one fragment, from a buffer in the target's cell order for each attribute. It blocks the thread, which is
   * quicker, and which only a task may do.
   * @returns The fragment's name.
   */
  write(box: Box, memories: readonly Memory[]): Promise<string> {
    const target = this.#target;
    const native = tiledb();
    if (!suitsGlobalOrder(target, box)) return this.#writeAtOnce(native, layoutOf(target), box, memories);
    const attributes = target.attributes.map(({ dtype }, index) => ({
      memory: at(memories, index),
      itemSize: itemSize(dtype),
    }));
    return this.#withQuery(native, layouts.global, box, async (query) => {
      for (const batch of batchesInGlobalOrder(target, box.shape, attributes))
        await this.#submit(native, query, batch.cells, batch.memories);
      native.finalizeQuery(query);
    });
  }

  /** Does what `write` does off this thread, from buffers in row-major order. */
  writeLater(box: Box, memories: readonly Memory[]): Promise<string> {
    return this.#writeAtOnce(tiledb().later, layouts["row-major"], box, memories);
  }

  #writeAtOnce(calls: Calls, layout: number, box: Box, memories: readonly Memory[]): Promise<string> {
    return this.#withQuery(calls, layout, box, (query) => this.#submit(calls, query, cellsIn(box), memories));
  }

  /** Submits so many cells of each attribute, none of which is null. */
  async #submit(calls: Calls, query: Query, cells: number, memories: readonly Memory[]): Promise<void> {
    const scope = new BlockScope();
    const allValid = (): QueryBuffer => {
      const { id } = scope.allocate(cells);
      fillCells(cells, id, Uint8Array.of(1));
      return [id, cells];
    };
    try {
      const fields = this.#target.attributes.map(({ name, dtype, isNullable }, index): QueryField => ({
        name,
        data: [at(memories, index), cells * itemSize(dtype)],
        validity: isNullable ? allValid() : undefined,
      }));
      await calls.submitQuery(query, fields);
    } finally {
      scope.release();
    }
  }

  /** Opens a query that writes a box, has `submit` complete it, and gives the fragment's name. */
  async #withQuery(
    calls: Calls,
    layout: number,
    box: Box,
    submit: (query: Query) => Promise<void>,
  ): Promise<string> {
    const { location, finalUri, timestamp } = this.#target;
    let query: Query | undefined;
    try {
      if (this.#lease) this.#lease.usesLeft--;
      if (this.#lease && this.#lease.usesLeft <= 0) this.close();
      this.#lease ??= ContextLease.take(location);
      this.#array ??= await calls.openArray(this.#lease.context, location.uri, modes.write, [0, timestamp]);
      query = tiledb().createQuery(this.#array, layout, rangesOf(this.#target, box));
      await submit(query);
      return lastPart(at(tiledb().writtenFragments(query), 0));
    } catch (error) {
      throw storageError("write", { ...location, uri: finalUri }, error, location.uri);
    } finally {
      if (query) tiledb().close(query);
    }
  }

  close(): void {
    if (this.#array) tiledb().close(this.#array);
    this.#lease?.release();
    this.#array = undefined;
    this.#lease = undefined;
  }
}
