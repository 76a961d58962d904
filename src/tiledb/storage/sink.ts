// A staged write to a TileDB array as a sink of the array engine. Each write of a slab makes one fragment, and its
// receipt is the fragment's name.
import type { Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, product, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { type Sink, tileShapeOf } from "../../core/storage.js";
import type { StagedWrite, WriteResult } from "../writing/staged-write.js";
import type { StagedSubarray } from "../writing/writer.js";

/** Each fragment costs several syncs, so a slab should be large. libtiledb holds a copy of it, so not too large. */
const slabBytes = { least: 32 * MiB, most: 128 * MiB };
/** What libtiledb keeps for each tile of each attribute that it writes, besides the cells. */
const bytesPerWrittenTile = 1024;
/** A nullable attribute has a byte of validity for each cell, both in our buffer and in libtiledb's tile. */
const validityBytes = 2;

/**
 * What libtiledb holds while it writes a box: every tile as it will be stored, and the one in hand. A box of whole
 * tiles takes less, but a shape does not tell whether a box is one.
 */
function writingBytes(target: StagedSubarray, shape: Shape): number {
  const tileShape = tileShapeOf(target);
  const tileCount = product(shape.map((length, axis) => Math.ceil(length / at(tileShape, axis))));
  const tileSizes = target.attributes.map(
    ({ dtype, isNullable }) =>
      product(tileShape) * (itemSize(dtype) + (isNullable ? validityBytes : 0)) + bytesPerWrittenTile,
  );
  return (tileCount + 1) * sum(tileSizes);
}

export function tiledbSink(write: StagedWrite, target: StagedSubarray): Sink<WriteResult> {
  const { shape, tiles, cellOrder, tileOrder } = target;
  return {
    ...{ shape, tiles, cellOrder, tileOrder, slabBytes },
    name: "toTileDB",
    memoryFor: (slab) => writingBytes(target, slab),
    serialize: () => ({ format: "tiledb", data: target }),
    commit: async (fragments, signal) => ({
      ...(await write.commit(fragments as readonly string[], signal)),
      uri: target.finalUri,
    }),
    abandon: () => write.abandon(),
  };
}
