// Where fragments interleave, libtiledb merges them a cell at a time so as to drop overwritten cells, which takes ten
// times as long as reading them. Most arrays have none to drop. So a partition is first read as if the array allowed
// duplicates, and read again, merged, only if two of its rows then turn out to have the same coordinates.
import { addon } from "../../core/addon.js";
import type { RawSchema } from "../../core/addon-types.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { layouts } from "../../tiledb/codes.js";
import type { RowBatch } from "../columns.js";
import { compareKeys } from "../filter/keys.js";
import type { CellGroup, KeyRange } from "./table-source.js";

/** Whether the cells of two fragments may alternate in the order of storage, as they can even if their boxes do not meet. */
export function interleave(
  { dimensions, cellOrder, tileOrder }: RawSchema,
  fragments: readonly (readonly CellGroup[])[],
): boolean {
  const written = fragments.filter((groups) => groups.length > 0);
  if (dimensions.length > 1 && cellOrder !== tileOrder) return written.length > 1;
  const slowest = cellOrder === layouts["col-major"] ? dimensions.length - 1 : 0;
  const spans = written
    .map((groups) =>
      groups
        .map(({ box }) => at(box, slowest))
        .reduce(([low, high], [first, last]): KeyRange => [
          low < first ? low : first,
          high > last ? high : last,
        ]),
    )
    .sort(([first], [second]) => compareKeys(first, second));
  return spans.some(([low], place) => place > 0 && low <= at(spans, place - 1)[1]);
}

/** The coordinates of the rows read so far. */
export class CoordinateLog {
  readonly #dimensionCount: number;
  readonly #hashes: BigUint64Array[] = [];

  constructor(dimensionCount: number) {
    this.#dimensionCount = dimensionCount;
  }

  /** The batch's first columns are the dimensions. */
  add({ length, columns }: RowBatch): void {
    const hashes = new BigUint64Array(length);
    for (const { data, offsets } of columns.slice(0, this.#dimensionCount))
      addon().hashColumn(length, hashes, data, offsets ?? data.length / length);
    this.#hashes.push(hashes);
  }

  /** It may say yes by chance, which only costs the second read. */
  takeRepeats(): boolean {
    const bytes = sum(this.#hashes.map(({ byteLength }) => byteLength));
    const hasRepeats = addon().hasRepeats(this.#hashes.splice(0));
    noteGarbage(bytes, 16 * MiB);
    return hasRepeats;
  }
}
