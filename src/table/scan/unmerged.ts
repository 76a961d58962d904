// Where fragments interleave, libtiledb merges them a cell at a time so as to drop overwritten cells, which takes ten
// times as long as reading them. Most arrays have none to drop. So a partition is first read as if the array allowed
// duplicates, and read again, merged, only if two of its rows then turn out to have the same coordinates.
import { addon } from "../../core/addon.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import type { RowBatch } from "../columns.js";
import { compareKeys } from "../filter/keys.js";
import type { CellGroup, KeyRange } from "./table-source.js";

/** Whether the boxes round any two fragments overlap. */
export function interleave(fragments: readonly (readonly CellGroup[])[]): boolean {
  const boxes = fragments
    .filter((groups) => groups.length > 0)
    .map((groups) =>
      groups
        .map(({ box }) => box)
        .reduce((whole, box) =>
          whole.map(([low, high], axis): KeyRange => [
            low < at(box, axis)[0] ? low : at(box, axis)[0],
            high > at(box, axis)[1] ? high : at(box, axis)[1],
          ]),
        ),
    )
    .sort((first, second) => compareKeys(at(first, 0)[0], at(second, 0)[0]));
  return boxes.some((box, place) => {
    for (let next = place + 1, other; (other = boxes[next]) && at(other, 0)[0] <= at(box, 0)[1]; next++)
      if (other.every(([low, high], axis) => low <= at(box, axis)[1] && high >= at(box, axis)[0]))
        return true;
    return false;
  });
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
