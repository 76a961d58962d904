import type { Shape } from "../../core/boxes.js";
import { at, largest, product, range } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { balancedExtent } from "../chunk-choice.js";
import { type Chunking, longestChunk } from "../chunking.js";

// One huge tile reads five times slower than these, and tiny ones slower still.
const tileBytes = { least: MiB, most: 4 * MiB };
/** So few tiles cost little, whatever their size. */
const fewTiles = 64;

/** A shorter length that divides this one, or failing that leaves little over. */
function shorten(length: number): number {
  return Math.ceil(length / (range(8).find((parts) => parts > 1 && length % parts === 0) ?? 2));
}

/** Tile extents for a new array: the chunks, as Dask would choose, or else a part or a multiple of them. */
export function inferTiles(shape: Shape, chunking: Chunking, cellBytes: number): number[] {
  const tile = chunking.map(longestChunk);
  while (product(tile) * cellBytes > tileBytes.most && largest(tile) > 1) {
    const axis = tile.indexOf(largest(tile));
    tile[axis] = shorten(at(tile, axis));
  }
  const count = product(shape.map((length, axis) => Math.ceil(length / at(tile, axis))));
  if (product(tile) * cellBytes >= tileBytes.least || count <= fewTiles) return tile;

  // Every tile is stored whole, so even them out rather than leave the last one nearly empty.
  return balancedExtent(shape, tile, (2 * tileBytes.least) / cellBytes).map((extent, axis) => {
    const [length, unit] = [at(shape, axis), at(tile, axis)];
    return Math.min(length, Math.ceil(length / Math.ceil(length / extent) / unit) * unit);
  });
}
