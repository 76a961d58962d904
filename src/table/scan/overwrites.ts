// Finds and drops the overwritten cells of a sparse array.
//
// Where fragments interleave, libtiledb merges them a cell at a time so as to drop overwritten cells, which takes ten
// times as long as reading them. Most arrays have none to drop. So a partition is first read as if the array allowed
// duplicates, and read again, merged, only if two of its rows then turn out to have the same coordinates.
//
// These reads drop the overwritten cells themselves, by their timestamps, instead of having libtiledb merge:
//
// - One with too many fragments to merge within its memory.
// - One with text coordinates. libtiledb sorts a fragment's text as signed bytes but merges it as unsigned ones, so
//   with text beyond ASCII its merge lets overwritten cells through.
// - One of a consolidated fragment. If two versions of a cell lie on either side of a tile's end, and the first is not
//   the newer, libtiledb's merge can drop the whole first tile. Two writes with one timestamp can leave them so.
import { addon } from "../../core/addon.js";
import type { RawSchema } from "../../core/addon-types.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { layouts } from "../../tiledb/codes.js";
import { cellsOver, cellsType, type RowBatch } from "../columns.js";
import { compareKeys, keyReader } from "../filter/keys.js";
import { gatherBatch } from "../rows.js";
import type { StoredField } from "../stored-fields.js";
import type { CellBox, KeyRange } from "./stored-table.js";

/**
 * Whether the cells of two fragments may alternate in the order of storage, as they can even if their boxes do not
 * meet.
 */
export function mayInterleave(
  { dimensions, cellOrder, tileOrder }: RawSchema,
  fragments: readonly (readonly CellBox[])[],
): boolean {
  const written = fragments.filter((tiles) => tiles.length > 0);
  if (dimensions.length > 1 && cellOrder !== tileOrder) return written.length > 1;
  const slowest = cellOrder === layouts["col-major"] ? dimensions.length - 1 : 0;
  const spans = written
    .map((tiles) =>
      tiles
        .map(({ box }) => at(box, slowest))
        .reduce(([low, high], [first, last]): KeyRange => [
          low < first ? low : first,
          high > last ? high : last,
        ]),
    )
    .sort(([first], [second]) => compareKeys(first, second));
  return spans.some(([low], place) => place > 0 && low <= at(spans, place - 1)[1]);
}

function hashCoordinates({ length, columns }: RowBatch, dimensionCount: number): BigUint64Array {
  const hashes = new BigUint64Array(length);
  for (const { data, offsets } of columns.slice(0, dimensionCount))
    addon().hashColumn(length, hashes, data, offsets ?? data.length / length);
  return hashes;
}

/** The bytes of discarded hashes that may pile up before a garbage collection. */
const hashGarbageAllowance = 16 * MiB;

/** The hashes of the coordinates of the rows read so far. */
export class CoordinateLog {
  readonly #dimensionCount: number;
  readonly #hashes: BigUint64Array[] = [];

  constructor(dimensionCount: number) {
    this.#dimensionCount = dimensionCount;
  }

  /** Logs a record batch, whose first columns must be the dimensions. */
  add(batch: RowBatch): void {
    this.#hashes.push(hashCoordinates(batch, this.#dimensionCount));
  }

  /** Empties the log, and says whether any coordinates repeated. A hash collision only costs a needless second read. */
  takeRepeats(): boolean {
    const bytes = sum(this.#hashes.map(({ byteLength }) => byteLength));
    const hasRepeats = addon().hasRepeats(this.#hashes.splice(0));
    noteGarbage(bytes, hashGarbageAllowance);
    return hasRepeats;
  }
}

/** The field that says when each cell of a sparse array was written. libtiledb reads it like an attribute. */
export const timestampField: StoredField = {
  name: "__timestamps",
  type: cellsType("uint64"),
  isNullable: false,
  stored: { dtype: "uint64", valuesPerCell: 1, isNullable: false },
};

const emptySlot = -1;

/**
 * Keeps only the newest row of each cell, in the batch's order. Its first columns must be the dimensions, and its last
 * the timestamps.
 */
export function newestRows(batch: RowBatch, dimensionCount: number): RowBatch {
  const { length, fields, columns } = batch;
  const readers = fields.slice(0, dimensionCount).map(({ type }, axis) => keyReader(type, at(columns, axis)));
  const times = cellsOver("uint64", at(columns, columns.length - 1).data);
  const hashWords = new Uint32Array(hashCoordinates(batch, dimensionCount).buffer);
  const hashOf = (row: number): number => at(hashWords, 2 * row + 1);
  const isSameCell = (first: number, second: number): boolean =>
    hashOf(first) === hashOf(second) && readers.every((keyOf) => keyOf(first) === keyOf(second));
  // A hash table with linear probing, at most half full, holds the newest row so far of each cell.
  const slots = new Int32Array(2 * length).fill(emptySlot);
  for (let row = 0; row < length; row++) {
    let slot = hashOf(row) % slots.length;
    while (slots[slot] !== emptySlot && !isSameCell(at(slots, slot), row)) slot = (slot + 1) % slots.length;
    const earlier = at(slots, slot);
    if (earlier === emptySlot || at(times, row) >= at(times, earlier)) slots[slot] = row;
  }
  slots.sort();
  return gatherBatch(batch, slots.subarray(slots.lastIndexOf(emptySlot) + 1));
}
