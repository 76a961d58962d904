// Cuts a read into parts with similar numbers of cells. The parts cover every coordinate, so a poor estimate
// makes them uneven, and never loses a cell.
import { isFloat } from "../../core/dtypes.js";
import { at, maxBy, product, range, sum } from "../../core/lists.js";
import { layouts } from "../../tiledb/codes.js";
import { decodeKey, keyAfter, type SortKey, wholeKey } from "../filter/keys.js";
import type { Interval } from "../filter/value-sets.js";
import type { CellGroup, RowOrder, TableSource } from "./table-source.js";

export interface Partition {
  /** For each dimension. */
  readonly region: readonly Interval[];
  readonly cells: number;
  /** The cells of the tiles that it touches, in all fragments. */
  readonly cellsDecoded: number;
}

/** One of the things that rows are sorted by: a coordinate, or the tile that it is in. */
export interface SortLevel {
  readonly axis: number;
  /** The interval of the coordinates that rank with this one. */
  around(key: SortKey): readonly [low: SortKey, stop: SortKey];
}

export const narrowed = (region: readonly Interval[], axis: number, [low, stop]: Interval): Interval[] =>
  region.with(axis, [low ?? at(region, axis)[0], stop ?? at(region, axis)[1]]);

/** The groups whose boxes meet a region. */
export const groupsMeeting = (groups: readonly CellGroup[], region: readonly Interval[]): CellGroup[] =>
  groups.filter(({ box }) =>
    region.every(([low, stop], axis) => {
      const [first, last] = at(box, axis);
      return (low === undefined || last >= low) && (stop === undefined || first < stop);
    }),
  );

export function tileLevel({ schema, fields }: TableSource, axis: number): SortLevel | undefined {
  const [{ domain, tile }, { type }] = [at(schema.dimensions, axis), at(fields, axis)];
  if (!domain || !tile || type.kind !== "cells" || isFloat(type.dtype)) return undefined;
  const [origin, extent] = [BigInt(decodeKey(type, domain)), BigInt(decodeKey(type, tile))];
  return {
    axis,
    around(key) {
      const low = BigInt(key) - ((BigInt(key) - origin) % extent);
      return [wholeKey(low), wholeKey(low + extent)];
    },
  };
}

/** What the rows of a read in some order are sorted by, first to last, as far as a cut can follow it. */
export function sortLevels(source: TableSource, order: RowOrder): SortLevel[] {
  const { schema, fields } = source;
  const axesIn = (layout: number): number[] =>
    layout === layouts["col-major"]
      ? range(schema.dimensions.length).reverse()
      : range(schema.dimensions.length);
  const byCell = (layout: number): SortLevel[] =>
    axesIn(layout).map((axis) => ({ axis, around: (key) => [key, keyAfter(at(fields, axis).type, key)] }));
  if (order !== "global") return byCell(layouts[order]);
  if (schema.cellOrder === layouts.hilbert) return [];
  const levels: SortLevel[] = [];
  for (const axis of axesIn(schema.tileOrder).filter((place) => at(schema.dimensions, place).tile)) {
    const level = tileLevel(source, axis);
    // Where a tile of floats ends depends on libtiledb's rounding.
    if (!level) return levels;
    levels.push(level);
  }
  return [...levels, ...byCell(schema.cellOrder)];
}

/** A box of a dense array: for each dimension, its first coordinate and the one after its last. */
type DenseBox = readonly (readonly [low: bigint, stop: bigint])[];

/**
 * The cells that libtiledb decodes for a region of a dense array. Each fragment stores whole tiles, and all are
 * decoded but those where a newer fragment covers what the fragment wrote.
 */
function denseCellsDecoded(
  tiles: readonly (SortLevel | undefined)[],
  region: readonly Interval[],
  fragments: readonly CellGroup[],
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
    const isCovered = visible.some((newer) =>
      newer.every(([low, stop], axis) => low <= at(part, axis)[0] && stop >= at(part, axis)[1]),
    );
    if (!isCovered) visible.push(part);
  }
  return sum(visible.map((part) => product(padded(part).map(([low, stop]) => Number(stop - low)))));
}

const lengthOf = ([low = 0, stop = 0]: Interval): bigint => BigInt(stop) - BigInt(low);

/** The cells of a region of a dense array. */
export const cellsInRegion = (region: readonly Interval[]): number =>
  product(region.map((interval) => Number(lengthOf(interval))));

/** `stored` are the fragments that a read of the partitions would decode. */
export function densePartitions(
  source: TableSource,
  box: readonly Interval[],
  count: number,
  stored: readonly CellGroup[] = [],
): Partition[] {
  const levels = sortLevels(source, source.order === "unordered" ? "global" : source.order);
  const tiles = box.map((_, axis) => tileLevel(source, axis));
  const divide = (region: readonly Interval[], parts: number, nearby: readonly CellGroup[]): Partition[] => {
    const fragments = groupsMeeting(nearby, region);
    for (const level of parts > 1 ? levels : []) {
      const [low = 0, stop = 0] = at(region, level.axis);
      const wanted = wholeKey(BigInt(low) + (lengthOf([low, stop]) * BigInt(parts >> 1)) / BigInt(parts));
      const distance = (key: SortKey): number => Math.abs(Number(BigInt(key) - BigInt(wanted)));
      const nearest = (keys: readonly SortKey[] = []): SortKey | undefined =>
        maxBy(
          keys.filter((key) => key > low && key < stop),
          (key) => -distance(key),
        );
      const cut = nearest(tiles[level.axis]?.around(wanted)) ?? nearest(level.around(wanted));
      if (cut === undefined) continue;
      const [before, after] = [
        narrowed(region, level.axis, [low, cut]),
        narrowed(region, level.axis, [cut, stop]),
      ];
      const share = shareOfParts(parts, cellsInRegion(before) / cellsInRegion(region));
      return [...divide(before, share, fragments), ...divide(after, parts - share, fragments)];
    }
    return [
      { region, cells: cellsInRegion(region), cellsDecoded: denseCellsDecoded(tiles, region, fragments) },
    ];
  };
  return divide(box, count, stored);
}

/** How many of some parts go to the side of a cut that has this fraction of the cells. */
export const shareOfParts = (parts: number, fraction: number): number =>
  Math.min(Math.max(Math.round(parts * fraction), 1), parts - 1);
