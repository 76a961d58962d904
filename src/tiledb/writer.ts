// Writes fragments, on the thread that computed them.
import type { ArrayHandle, Memory } from "../core/addon-types.js";
import { type Box, cellsIn, type Shape } from "../core/boxes.js";
import { type DType, itemSize } from "../core/dtypes.js";
import { at, product, sum } from "../core/lists.js";
import { layouts, modes } from "./codes.js";
import { rangesOf, type Tiling } from "./geometry.js";
import { tiledb } from "./library.js";
import { ContextLease, type Location } from "./contexts.js";
import { storageError } from "./location.js";
import { lastPart } from "./uris.js";

/** A rectangle of a staging array. */
export interface WriteTarget extends Tiling {
  readonly location: Location;
  /** The array that the data is for, which is the one that errors name. */
  readonly finalUri: string;
  readonly attributes: readonly { readonly name: string; readonly dtype: DType }[];
}

/** What libtiledb itself holds while it writes a box: a few tiles, and a record of each. */
export function writingBytes({ tile, attributes }: WriteTarget, shape: Shape): number {
  const tiles = product(shape.map((length, axis) => Math.ceil(length / at(tile, axis))));
  return sum(attributes.map(({ dtype }) => 3 * product(tile) * itemSize(dtype) + 1024 * tiles));
}

export class Writer {
  readonly #target: WriteTarget;
  #lease: ContextLease | undefined;
  #array: ArrayHandle | undefined;

  constructor(target: WriteTarget) {
    this.#target = target;
  }

  /**
   * Writes one fragment, from a buffer in the array's cell order for each attribute.
   * @returns The fragment's name.
   */
  write(box: Box, memories: readonly Memory[]): string {
    const { location, finalUri, attributes, cellOrder } = this.#target;
    const fields = attributes.map(({ name, dtype }, index) => ({
      name,
      data: [at(memories, index), cellsIn(box) * itemSize(dtype)] as const,
    }));
    try {
      if (this.#lease && --this.#lease.usesLeft <= 0) this.close();
      this.#lease ??= ContextLease.take(location);
      this.#array ??= tiledb().openArray(this.#lease.context, location.uri, modes.write);
      const layout = cellOrder[0] === 0 ? layouts["row-major"] : layouts["col-major"];
      const query = tiledb().createQuery(this.#array, layout, rangesOf(this.#target, box));
      try {
        tiledb().submitQuery(query, fields);
        return lastPart(at(tiledb().writtenFragments(query), 0));
      } finally {
        tiledb().close(query);
      }
    } catch (error) {
      throw storageError("toTileDB", { ...location, uri: finalUri }, error);
    }
  }

  close(): void {
    if (this.#array) tiledb().close(this.#array);
    this.#lease?.release();
    this.#array = this.#lease = undefined;
  }
}
