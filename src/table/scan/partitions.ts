// What the partitioning of dense and of sparse arrays have in common. A scan is split in two again and again, into
// partitions with similar numbers of cells.
//
// The partitions cover every coordinate, so a poor estimate makes them uneven but never loses a cell. In an ordered
// scan, every row of a partition sorts before every row of the next.
import { holdsWholeNumbers } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { layouts } from "../../tiledb/codes.js";
import { tileExtentOf } from "../../tiledb/geometry.js";
import { decodeKey, keyAfter, type SortKey, integerKey } from "../filter/keys.js";
import type { Interval } from "../filter/value-sets.js";
import { axesInOrder } from "./ordering.js";
import type { CellBox, RowOrder, StoredTable } from "./stored-table.js";

/** The part of a scan that one task reads. */
export interface Partition {
  /** The coordinates that it covers along each dimension. */
  readonly region: readonly Interval[];
  /** Its number of cells, which for a sparse array is an estimate. */
  readonly cells: number;
  /** The cells of the tiles that it touches, in all fragments. */
  readonly cellsDecoded: number;
}

/** One of the keys that rows are sorted by: a coordinate, or the tile that the coordinate is in. */
export interface SortLevel {
  readonly axis: number;
  /** The interval of the coordinates that sort equal to this one at this level. */
  around(key: SortKey): readonly [low: SortKey, stop: SortKey];
}

/** A region with new ends along one axis. An undefined end stays as it was. */
export const narrowed = (region: readonly Interval[], axis: number, [low, stop]: Interval): Interval[] =>
  region.with(axis, [low ?? at(region, axis)[0], stop ?? at(region, axis)[1]]);

/** The boxes that intersect a region. */
export const boxesIntersecting = (boxes: readonly CellBox[], region: readonly Interval[]): CellBox[] =>
  boxes.filter(({ box }) =>
    region.every(([low, stop], axis) => {
      const [first, last] = at(box, axis);
      return (low === undefined || last >= low) && (stop === undefined || first < stop);
    }),
  );

/** The level that sorts by the tiles of an axis. It is undefined unless the tiles' boundaries are known exactly. */
export function tileLevel({ schema, fields }: StoredTable, axis: number): SortLevel | undefined {
  const { domain } = at(schema.dimensions, axis);
  const { type } = at(fields, axis);
  // Where the tiles of a float dimension end depends on libtiledb's rounding.
  if (!domain || type.kind !== "cells" || !holdsWholeNumbers(type.dtype)) return undefined;
  const origin = BigInt(decodeKey(type, domain));
  const extent = tileExtentOf(schema, axis);
  if (extent === undefined) return undefined;
  return {
    axis,
    around(key) {
      const low = BigInt(key) - ((BigInt(key) - origin) % extent);
      return [integerKey(low), integerKey(low + extent)];
    },
  };
}

/** The keys that a scan's rows are sorted by, first to last, as far as a split can follow them. */
export function sortLevels(table: StoredTable, order: RowOrder): SortLevel[] {
  const { schema, fields } = table;
  const axesIn = (layout: number): number[] => axesInOrder(schema.dimensions.length, layout);
  const byCell = (layout: number): SortLevel[] =>
    axesIn(layout).map((axis) => ({ axis, around: (key) => [key, keyAfter(at(fields, axis).type, key)] }));
  if (order !== "global") return byCell(layouts[order]);
  if (schema.cellOrder === layouts.hilbert) return [];
  const levels: SortLevel[] = [];
  for (const axis of axesIn(schema.tileOrder).filter((place) => at(schema.dimensions, place).tile)) {
    const level = tileLevel(table, axis);
    if (!level) return levels;
    levels.push(level);
  }
  return [...levels, ...byCell(schema.cellOrder)];
}

/** How many of `parts` partitions go to the side of a split that has this fraction of the cells. */
export const partitionsForShare = (parts: number, fraction: number): number =>
  Math.min(Math.max(Math.round(parts * fraction), 1), parts - 1);
