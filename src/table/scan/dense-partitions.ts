// Partitions a scan of a dense array, splitting between tiles where it can.
//
// For example, rows 0 to 99 in tiles of 30 rows would split evenly at row 50. They are split at row 60, the nearest
// tile boundary, so that no tile is decoded twice.
import { at, maxBy, product, sum } from "../../core/lists.js";
import { type SortKey, integerKey } from "../filter/keys.js";
import type { Interval } from "../filter/value-sets.js";
import {
  boxesIntersecting,
  narrowed,
  type Partition,
  partitionsForShare,
  type SortLevel,
  sortLevels,
  tileLevel,
} from "./partitions.js";
import type { CellBox, StoredTable } from "./stored-table.js";

/** A box of a dense array: for each dimension, its first coordinate and the one after its last. */
type DenseBox = readonly (readonly [low: bigint, stop: bigint])[];

/**
 * The number of cells that libtiledb decodes for a region. Each fragment stores whole tiles, and all are decoded unless
 * one newer fragment hides all that the fragment wrote in the region.
 */
function denseCellsDecoded(
  tiles: readonly (SortLevel | undefined)[],
  region: readonly Interval[],
  fragments: readonly CellBox[],
): number {
  const padded = (box: DenseBox): DenseBox =>
    box.map(([low, stop], axis) => [
      BigInt(tiles[axis]?.around(low)[0] ?? low),
      BigInt(tiles[axis]?.around(stop - 1n)[1] ?? stop),
    ]);
  const touched = padded(region.map(([low = 0, stop = 0]) => [BigInt(low), BigInt(stop)]));
  const visible: DenseBox[] = [];
  for (const { box } of fragments.toReversed()) {
    const part: DenseBox = touched.map(([low, stop], axis) => {
      const [first, last] = at(box, axis);
      return [BigInt(first) > low ? BigInt(first) : low, BigInt(last) < stop ? BigInt(last) + 1n : stop];
    });
    const isHidden = visible.some((newer) =>
      newer.every(([low, stop], axis) => low <= at(part, axis)[0] && stop >= at(part, axis)[1]),
    );
    if (!isHidden) visible.push(part);
  }
  return sum(visible.map((part) => product(padded(part).map(([low, stop]) => Number(stop - low)))));
}

const lengthOf = ([low = 0, stop = 0]: Interval): bigint => BigInt(stop) - BigInt(low);

/** The cells of a region of a dense array. */
export const cellsInRegion = (region: readonly Interval[]): number =>
  product(region.map((interval) => Number(lengthOf(interval))));

/** Splits a box into at most `count` partitions. `stored` are the fragments that reading them would decode. */
export function densePartitions(
  table: StoredTable,
  box: readonly Interval[],
  count: number,
  stored: readonly CellBox[] = [],
): Partition[] {
  const levels = sortLevels(table, table.order === "unordered" ? "global" : table.order);
  const tiles = box.map((_, axis) => tileLevel(table, axis));
  const divide = (region: readonly Interval[], parts: number, nearby: readonly CellBox[]): Partition[] => {
    const fragments = boxesIntersecting(nearby, region);
    for (const level of parts > 1 ? levels : []) {
      const [low = 0, stop = 0] = at(region, level.axis);
      const wanted = integerKey(BigInt(low) + (lengthOf([low, stop]) * BigInt(parts >> 1)) / BigInt(parts));
      const distance = (key: SortKey): number => Math.abs(Number(BigInt(key) - BigInt(wanted)));
      const nearest = (keys: readonly SortKey[] = []): SortKey | undefined =>
        maxBy(
          keys.filter((key) => key > low && key < stop),
          (key) => -distance(key),
        );
      const split = nearest(tiles[level.axis]?.around(wanted)) ?? nearest(level.around(wanted));
      if (split === undefined) continue;
      const before = narrowed(region, level.axis, [low, split]);
      const after = narrowed(region, level.axis, [split, stop]);
      const share = partitionsForShare(parts, cellsInRegion(before) / cellsInRegion(region));
      return [...divide(before, share, fragments), ...divide(after, parts - share, fragments)];
    }
    return [
      { region, cells: cellsInRegion(region), cellsDecoded: denseCellsDecoded(tiles, region, fragments) },
    ];
  };
  return divide(box, count, stored);
}
