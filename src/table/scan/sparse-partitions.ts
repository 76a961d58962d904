// Partitions a scan of a sparse array by where its cells are. Each tile is represented by a few sample points spread
// through its bounding box, and the points are split as in a k-d tree.
//
// A split is judged by how evenly it divides the points, and by how many tiles it crosses, since those are read twice.
import { kindOfDType } from "../../core/dtypes.js";
import { at, maxBy, range, sum } from "../../core/lists.js";
import type { ColumnType } from "../columns.js";
import { compareKeys, type SortKey, integerKey } from "../filter/keys.js";
import { hasValue, type Interval, intersectsRange, type ValueSet } from "../filter/value-sets.js";
import {
  boxesIntersecting,
  narrowed,
  type Partition,
  partitionsForShare,
  type SortLevel,
  sortLevels,
  tileLevel,
} from "./partitions.js";
import type { CellBox, KeyRange, StoredTable } from "./stored-table.js";

/** A point that stands for some of the cells of a box. */
export interface SamplePoint {
  readonly keys: readonly SortKey[];
  readonly cells: number;
  readonly origin: CellBox;
}

/** The least number of sample points. Where there are fewer tiles, each gets several. */
const leastPoints = 4096;
/** If fewer than one point in this many is inside the sets, those points say too little, and all are used. */
const sparsestSample = 64;
/** The weight of the cells read twice in the cost of a split. Whoever sets `partitionCount` cares more for balance. */
const rereadWeight = { usual: 1, withPartitionCount: 0.25 };

/**
 * The `index`th fraction of a sequence that fills [0, 1) evenly. Each axis has its own irrational step, so that the
 * points do not line up.
 */
const spread = (index: number, axis: number): number => ((index + 0.5) * Math.SQRT2 ** (1 / (axis + 1))) % 1;

/** The key at a fraction of the way through a range. For text it is the nearer end. */
function keyBetween(type: ColumnType, [low, high]: KeyRange, fraction: number): SortKey {
  if (type.kind !== "cells") return fraction < 0.5 ? low : high;
  switch (kindOfDType(type.dtype)) {
    case "float": {
      const between = Number(low) * (1 - fraction) + Number(high) * fraction;
      const key = Math.min(Math.max(between, Number(low)), Number(high));
      return type.dtype === "float32" ? Math.fround(key) : key;
    }
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta": {
      const length = Number(BigInt(high) - BigInt(low)) + 1;
      return integerKey(BigInt(low) + BigInt(Math.floor(length * fraction)));
    }
  }
}

const boxesInSets = (boxes: readonly CellBox[], sets: readonly ValueSet[]): CellBox[] =>
  boxes.filter(({ box }) => box.every(([low, high], axis) => intersectsRange(at(sets, axis), low, high)));

/** Sample points for the cells whose coordinates are in some sets. */
export function samplePoints(
  { distribution, fields }: StoredTable,
  sets: readonly ValueSet[],
): SamplePoint[] {
  const touched = boxesInSets(distribution, sets);
  const each = Math.ceil(leastPoints / touched.length);
  const points = touched.flatMap((origin, place) => {
    const count = origin.box.some(([low, high]) => low < high) ? Math.min(each, origin.cells) : 1;
    return range(count).map((index) => ({
      origin,
      cells: origin.cells / count,
      keys: origin.box.map((bounds, axis) =>
        keyBetween(at(fields, axis).type, bounds, spread(place * each + index, axis)),
      ),
    }));
  });
  const inside = points.filter(({ keys }) => keys.every((key, axis) => hasValue(at(sets, axis), key)));
  // A set of a few values may hold any share of its tiles' cells, though it holds none of their points.
  return inside.length * sparsestSample < points.length ? points : inside;
}

export const cellsOfPoints = (points: readonly SamplePoint[]): number =>
  sum(points.map(({ cells }) => cells));

/** A candidate split of a region: the coordinates below `key` on one axis, and the rest. */
interface Split {
  readonly axis: number;
  readonly key: SortKey;
  /** The fraction of the cells that lie below the key. */
  readonly fraction: number;
  /** The distance from the fraction wanted, plus a penalty for the cells that are read twice. */
  readonly cost: number;
}

/** The first point at which the cumulative number of cells exceeds `cells`. */
function pointAfter(sorted: readonly SamplePoint[], cells: number): SamplePoint {
  let seen = 0;
  for (const point of sorted) {
    seen += point.cells;
    if (seen > cells) return point;
  }
  return at(sorted, 0);
}

/** The candidate splits at one sort level that put about the fraction `wanted` of the cells first. */
function splitsAlong(
  table: StoredTable,
  level: SortLevel,
  points: readonly SamplePoint[],
  wanted: number,
): Split[] {
  const { axis } = level;
  const keyOf = (point: SamplePoint): SortKey => point.keys[axis] as SortKey;
  const total = cellsOfPoints(points);
  const weight = table.partitionCount ? rereadWeight.withPartitionCount : rereadWeight.usual;
  const sorted = points.toSorted((first, second) => compareKeys(keyOf(first), keyOf(second)));
  const middle = pointAfter(sorted, wanted * total);
  const [low, high] = at(middle.origin.box, axis);
  return [
    ...level.around(keyOf(middle)),
    level.around(low)[0],
    level.around(high)[1],
    ...(tileLevel(table, axis)?.around(keyOf(middle)) ?? []),
  ].flatMap((key) => {
    const before = points.filter((point) => keyOf(point) < key);
    if (before.length === 0 || before.length === points.length) return [];
    const fraction = cellsOfPoints(before) / total;
    const reread = cellsOfPoints(
      points.filter(({ origin: { box } }) => at(box, axis)[0] < key && at(box, axis)[1] >= key),
    );
    return {
      axis,
      key,
      fraction,
      cost: Math.abs(fraction - wanted) + (reread / total) * weight,
    };
  });
}

/** Splits a scan into about `count` partitions. `ranges` are the coordinates that libtiledb will be asked for. */
export function sparsePartitions(
  table: StoredTable,
  ranges: readonly ValueSet[],
  sample: readonly SamplePoint[],
  count: number,
): Partition[] {
  const divide = (
    region: readonly Interval[],
    points: readonly SamplePoint[],
    parts: number,
    levels: readonly SortLevel[],
    nearby: readonly CellBox[],
  ): Partition[] => {
    const tiles = boxesIntersecting(nearby, region);
    const [first, ...later] = levels;
    if (parts < 2 || points.length < 2 || !first)
      return [{ region, cells: cellsOfPoints(points), cellsDecoded: sum(tiles.map(({ cells }) => cells)) }];
    const allowed = table.order === "unordered" ? levels : [first];
    const split = maxBy(
      allowed.flatMap((level) => splitsAlong(table, level, points, (parts >> 1) / parts)),
      ({ cost }) => -cost,
    );
    if (split) {
      const { axis, key } = split;
      const share = partitionsForShare(parts, split.fraction);
      const below = points.filter(({ keys }) => at(keys, axis) < key);
      const above = points.filter(({ keys }) => at(keys, axis) >= key);
      return [
        ...divide(narrowed(region, axis, [undefined, key]), below, share, levels, tiles),
        ...divide(narrowed(region, axis, [key, undefined]), above, parts - share, levels, tiles),
      ];
    }
    if (table.order === "unordered") return divide(region, points, 1, [], tiles);
    // The order survives a split at the next level only among rows that rank equal at this one.
    const [low, stop] = first.around(at(at(points, 0).keys, first.axis));
    return [
      ...divide(narrowed(region, first.axis, [undefined, low]), [], 1, [], tiles),
      ...divide(narrowed(region, first.axis, [low, stop]), points, parts, later, tiles),
      ...divide(narrowed(region, first.axis, [stop, undefined]), [], 1, [], tiles),
    ];
  };
  return divide(
    table.schema.dimensions.map(() => [undefined, undefined]),
    sample,
    count,
    sortLevels(table, table.order),
    boxesInSets(table.storedBoxes, ranges),
  );
}
