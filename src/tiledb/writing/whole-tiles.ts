// Hands libtiledb a box of whole tiles in global order, which is tile after tile. It then neither clears each tile nor
// keeps it until the end, so it works in the cache, on memory that it has used before.
//
// The box is seen as an array of twice as many axes: first those that count its tiles, in the tile order, and then
// those within a tile, in the cell order. A box of 4 x 9 row-major cells in tiles of 2 x 3 has the shape [2, 3, 2, 3]
// and the strides [18, 3, 9, 1]. A dense copy of that array is in global order.
import { addon } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { BlockScope } from "../../core/blocks.js";
import { type Box, cellsIn, denseStrides, type Shape } from "../../core/boxes.js";
import { boxesOf, offsetInFirstPart, rowMajorGrid } from "../../core/grid.js";
import { at, pick, product, sum } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { type StorageLayout, tileShapeOf } from "../../core/storage.js";
import type { Subarray } from "../geometry.js";

/** The cells of one attribute. */
export interface AttributeCells {
  readonly memory: Memory;
  readonly itemSize: number;
}

/** Up to so many bytes of tiles are submitted at once, unless one tile is larger. */
const batchBytes = 256 * KiB;
/** A batch is held three times: by us, and by libtiledb before and after its filters. */
const copiesOfBatch = 3;
/** With narrower coordinates than this, libtiledb 2.30 can misjudge where tiles begin, and refuse a box of whole ones. */
const leastCoordinateBytes = 4;

/**
 * Whether a box is to be written in global order. libtiledb takes only whole tiles in that order, and a single tile
 * gains nothing by it.
 */
export function suitsGlobalOrder(target: Subarray, box: Box): boolean {
  const tileShape = tileShapeOf(target);
  const isAligned = target.tiles.every((tiles, axis) => {
    const extent = at(tileShape, axis);
    return (
      (at(box.start, axis) + offsetInFirstPart(tiles)) % extent === 0 && at(box.shape, axis) % extent === 0
    );
  });
  return target.coordinateBytes >= leastCoordinateBytes && isAligned && cellsIn(box) > product(tileShape);
}

/**
 * Copies a box of whole tiles into buffers, a batch of tiles at a time, and gives each batch before the next overwrites
 * it. The copies of a batch take no more memory than the box and one tile, which is what a write is charged.
 * @param attributes The cells of the box, in the layout's cell order.
 */
export function* batchesInGlobalOrder(
  layout: StorageLayout,
  shape: Shape,
  attributes: readonly AttributeCells[],
): Generator<{ cells: number; memories: readonly Memory[] }> {
  const { tileOrder, cellOrder } = layout;
  const tileShape = tileShapeOf(layout);
  const cellStrides = denseStrides(shape, cellOrder);
  const tileStrides = tileOrder.map((axis) => at(cellStrides, axis) * at(tileShape, axis));
  const tileCounts = tileOrder.map((axis) => at(shape, axis) / at(tileShape, axis));
  const strides = [...tileStrides, ...pick(cellStrides, cellOrder)];

  const tileBytes = product(tileShape) * sum(attributes.map(({ itemSize }) => itemSize));
  const batchTiles = Math.max(
    1,
    Math.floor(Math.min(batchBytes / tileBytes, product(tileCounts) / copiesOfBatch)),
  );

  const scope = new BlockScope();
  try {
    const memories = attributes.map(
      ({ itemSize }) => scope.allocate(batchTiles * product(tileShape) * itemSize).id,
    );
    for (const batch of boxesOf(rowMajorGrid(tileCounts, batchTiles))) {
      const batchShape = [...batch.shape, ...pick(tileShape, cellOrder)];
      const offset = sum(batch.start.map((tile, axis) => tile * at(tileStrides, axis)));
      for (const [index, { memory, itemSize }] of attributes.entries())
        addon().copyCells(
          batchShape,
          itemSize,
          [at(memories, index), 0, denseStrides(batchShape)],
          [memory, offset, strides],
        );
      yield { cells: product(batchShape), memories };
    }
  } finally {
    scope.release();
  }
}
