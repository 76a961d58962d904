// Boolean masks in an index, which are checked and then replaced by the positions of their true cells.
import { denseStrides, type Shape } from "../../../core/boxes.js";
import { at, range } from "../../../core/lists.js";
import { formatShape } from "../../../core/sizes.js";
import { unlessEqual } from "../../deferred/length-conflicts.js";
import type { LazyArray } from "../../lazy-array.js";
import { expandDims, ravel } from "../manipulation.js";
import { nonzero } from "../searching.js";
import { cellsInMemory, toLazyArray } from "../support/to-array.js";
import { axesOfEntries, type IndexEntry, indexError, isArrayEntry } from "./parse.js";

/** For each axis of a mask, the positions of its true cells. */
function positionsInMask(operation: string, mask: unknown): unknown[] {
  const inMemory = cellsInMemory(operation, mask);
  if (!inMemory) return nonzero(mask as LazyArray);
  const flat = range(inMemory.numbers.length).filter((place) => inMemory.numbers[place] !== 0);
  return denseStrides(inMemory.shape).map((stride, axis) =>
    Float64Array.from(flat, (place) => Math.floor(place / stride) % at(inMemory.shape, axis)),
  );
}

/** Refuses a mask whose shape is not that of the axes it applies to. */
export function checkMasks(operation: string, entries: readonly IndexEntry[], shape: Shape): void {
  for (const [place, axis] of axesOfEntries(operation, entries, shape).entries()) {
    const entry = at(entries, place);
    if (!isArrayEntry(entry) || entry.maskRank === undefined) continue;
    const own = toLazyArray(operation, entry.array).shape;
    const wanted = shape.slice(axis, axis + entry.maskRank);
    // As in NumPy, an axis of the mask that is empty matches any.
    const pairs = own.map((length, place) => (length === 0 ? [] : [length, at(wanted, place)]));
    if (pairs.some(([first, second]) => first !== second))
      throw unlessEqual(
        pairs,
        indexError(
          operation,
          `a mask of shape ${formatShape(own)} does not match ${formatShape(wanted)}, the shape from axis ${axis} on`,
          own,
        ),
      );
  }
}

/** The same index with positions in place of masks. A mask with no axes is given one, and so is the array. */
export function withoutMasks(
  operation: string,
  array: LazyArray,
  entries: readonly IndexEntry[],
): [LazyArray, IndexEntry[]] {
  const sources = axesOfEntries(operation, entries, array.shape);
  const added = sources.filter((_, place) => {
    const entry = at(entries, place);
    return isArrayEntry(entry) && entry.maskRank === 0;
  });
  const replaced = entries.flatMap((entry): IndexEntry[] => {
    if (!isArrayEntry(entry) || entry.maskRank === undefined) return [entry];
    const mask = entry.maskRank === 0 ? ravel(entry.array as LazyArray) : entry.array;
    return positionsInMask(operation, mask).map((places) => ({ array: places, maskRank: undefined }));
  });
  return [
    added.length === 0
      ? array
      : expandDims(
          array,
          added.map((axis, earlier) => axis + earlier),
        ),
    replaced,
  ];
}

/** The mask of an index that is nothing else, and so applies to the first axes. */
export function soleMask(entries: readonly IndexEntry[]): unknown {
  const [entry = null, ...others] = entries;
  return isArrayEntry(entry) && entry.maskRank !== undefined && others.every((other) => other === "...")
    ? entry.array
    : undefined;
}
