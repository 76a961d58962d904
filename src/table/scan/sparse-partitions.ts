// A sparse array is cut where its cells are. Each tile stands in as a few points spread through its box.
import { isFloat } from "../../core/dtypes.js";
import { at, maxBy, range, sum } from "../../core/lists.js";
import type { ColumnType } from "../columns.js";
import { compareKeys, type SortKey, wholeKey } from "../filter/keys.js";
import { hasValue, type Interval, meetsRange, type ValueSet } from "../filter/value-sets.js";
import {
  groupsMeeting,
  narrowed,
  type Partition,
  shareOfParts,
  type SortLevel,
  sortLevels,
  tileLevel,
} from "./partitions.js";
import type { CellGroup, KeyRange, TableSource } from "./table-source.js";

export interface SamplePoint {
  readonly keys: readonly SortKey[];
  readonly cells: number;
  readonly group: CellGroup;
}

const leastPoints = 4096;

/** Steps through [0, 1) that do not line up between dimensions. */
const spread = (index: number, axis: number): number => ((index + 0.5) * Math.SQRT2 ** (1 / (axis + 1))) % 1;

function keyBetween(type: ColumnType, [low, high]: KeyRange, fraction: number): SortKey {
  if (type.kind !== "cells") return fraction < 0.5 ? low : high;
  if (!isFloat(type.dtype))
    return wholeKey(BigInt(low) + BigInt(Math.floor((Number(BigInt(high) - BigInt(low)) + 1) * fraction)));
  const key = Math.min(
    Math.max(Number(low) * (1 - fraction) + Number(high) * fraction, Number(low)),
    Number(high),
  );
  return type.dtype === "float32" ? Math.fround(key) : key;
}

const groupsInSets = (groups: readonly CellGroup[], sets: readonly ValueSet[]): CellGroup[] =>
  groups.filter(({ box }) => box.every(([low, high], axis) => meetsRange(at(sets, axis), low, high)));

/** Points for the cells whose coordinates are in some sets. */
export function samplePoints({ groups, fields }: TableSource, sets: readonly ValueSet[]): SamplePoint[] {
  const touched = groupsInSets(groups, sets);
  const each = Math.ceil(leastPoints / touched.length);
  const points = touched.flatMap((group, place) => {
    const count = group.box.some(([low, high]) => low < high) ? Math.min(each, group.cells) : 1;
    return range(count).map((index) => ({
      group,
      cells: group.cells / count,
      keys: group.box.map((bounds, axis) =>
        keyBetween(at(fields, axis).type, bounds, spread(place * each + index, axis)),
      ),
    }));
  });
  const inside = points.filter(({ keys }) => keys.every((key, axis) => hasValue(at(sets, axis), key)));
  // A set of a few values may hold any share of its tiles' cells, though it holds none of their points.
  return inside.length * 64 < points.length ? points : inside;
}

export const cellsOfPoints = (points: readonly SamplePoint[]): number =>
  sum(points.map(({ cells }) => cells));

interface Cut {
  readonly axis: number;
  readonly key: SortKey;
  readonly fraction: number;
  /** How far it is from the fraction wanted, and how much it has read twice. */
  readonly cost: number;
}

function cutsAlong(
  source: TableSource,
  level: SortLevel,
  points: readonly SamplePoint[],
  wanted: number,
): Cut[] {
  const { axis } = level;
  const keyOf = (point: SamplePoint): SortKey => point.keys[axis] as SortKey;
  const total = cellsOfPoints(points);
  let seen = 0;
  const sorted = points.toSorted((first, second) => compareKeys(keyOf(first), keyOf(second)));
  const middle = sorted.find(({ cells }) => (seen += cells) > wanted * total) ?? at(sorted, 0);
  const [low, high] = at(middle.group.box, axis);
  return [
    ...level.around(keyOf(middle)),
    level.around(low)[0],
    level.around(high)[1],
    ...(tileLevel(source, axis)?.around(keyOf(middle)) ?? []),
  ].flatMap((key) => {
    const before = points.filter((point) => keyOf(point) < key);
    if (before.length === 0 || before.length === points.length) return [];
    const fraction = cellsOfPoints(before) / total;
    const split = cellsOfPoints(
      points.filter(({ group: { box } }) => at(box, axis)[0] < key && at(box, axis)[1] >= key),
    );
    return {
      axis,
      key,
      fraction,
      cost: Math.abs(fraction - wanted) + (split / total) * (source.partitionCount ? 0.25 : 1),
    };
  });
}

/** `ranges` are the coordinates that libtiledb will be asked for. */
export function sparsePartitions(
  source: TableSource,
  ranges: readonly ValueSet[],
  sample: readonly SamplePoint[],
  count: number,
): Partition[] {
  const divide = (
    region: readonly Interval[],
    points: readonly SamplePoint[],
    parts: number,
    levels: readonly SortLevel[],
    nearby: readonly CellGroup[],
  ): Partition[] => {
    const tiles = groupsMeeting(nearby, region);
    const [first, ...later] = levels;
    if (parts < 2 || points.length < 2 || !first)
      return [{ region, cells: cellsOfPoints(points), cellsDecoded: sum(tiles.map(({ cells }) => cells)) }];
    const allowed = source.order === "unordered" ? levels : [first];
    const cut = maxBy(
      allowed.flatMap((level) => cutsAlong(source, level, points, (parts >> 1) / parts)),
      ({ cost }) => -cost,
    );
    if (cut) {
      const { axis, key } = cut;
      const share = shareOfParts(parts, cut.fraction);
      return [
        ...divide(
          narrowed(region, axis, [undefined, key]),
          points.filter(({ keys }) => at(keys, axis) < key),
          share,
          levels,
          tiles,
        ),
        ...divide(
          narrowed(region, axis, [key, undefined]),
          points.filter(({ keys }) => at(keys, axis) >= key),
          parts - share,
          levels,
          tiles,
        ),
      ];
    }
    if (source.order === "unordered") return divide(region, points, 1, [], tiles);
    // The order survives a cut at the next level only among rows that rank equal at this one.
    const [low, stop] = first.around(at(at(points, 0).keys, first.axis));
    return [
      ...divide(narrowed(region, first.axis, [undefined, low]), [], 1, [], tiles),
      ...divide(narrowed(region, first.axis, [low, stop]), points, parts, later, tiles),
      ...divide(narrowed(region, first.axis, [stop, undefined]), [], 1, [], tiles),
    ];
  };
  return divide(
    source.schema.dimensions.map(() => [undefined, undefined]),
    sample,
    count,
    sortLevels(source, source.order),
    groupsInSets(source.stored, ranges),
  );
}
