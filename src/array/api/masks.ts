// What a mask picks, whose number is known only once the mask has been computed.
import { denseStrides, type Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { at, range } from "../../core/lists.js";
import { formatShape } from "../../core/sizes.js";
import { unlessEqual } from "../deferred/length-conflicts.js";
import { afterComputing, arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { emptyNode, positions } from "../expr/constants.js";
import { hasCells, type Node, unknownLength } from "../expr/nodes.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import { unravelPositions } from "../routines/gather.js";
import { segmentCounts, selectByMask } from "../routines/select.js";
import { chunked, derived } from "./arguments.js";
import { cellsAtHand, toLazyArray, toNode } from "./asarray.js";
import { checkRank } from "./axes.js";
import { axesOfEntries, type Entry, indexError, isArrayEntry } from "./indices.js";
import { stack } from "./joining.js";
import { expandDims, ravel } from "./manipulation.js";

const selectOnceCounted = afterComputing("select (counted)", (counts, values: LazyArray, mask: LazyArray) =>
  chunked(selectByMask(nodeOf(values), nodeOf(mask), Array.from(counts as ArrayLike<unknown>, Number))),
);

/** The cells of `values` where a mask of the same shape is true. */
export function whereTrue<D extends DType = never>(values: Node, mask: Node): LazyArray<D> {
  if (!hasCells(mask)) return chunked(emptyNode(values.dtype, [0]));
  const result = { shape: [unknownLength], dtype: values.dtype };
  return selectOnceCounted(
    result,
    chunked(segmentCounts(mask)),
    chunked(values),
    chunked(mask),
  ) as LazyArray<D>;
}

/** The row-major positions of the cells that are not zero. */
export const flatnonzero = arrayFunction("flatnonzero", (x: LazyArray): LazyArray<"int64"> => {
  const mask = castBits(toNode("flatnonzero", x), "bool");
  return whereTrue(positions(mask.shape, range(mask.shape.length)), mask);
});

const unravelArray = arrayFunction(
  "nonzero (unravel)",
  (flat: LazyArray, shape: Shape): LazyArray<"int64">[] =>
    unravelPositions(nodeOf(flat), shape).map((places) => derived(places, flat)),
);

/** For each axis, the positions of the cells that are not zero. */
export const nonzero = arrayFunction("nonzero", (x: LazyArray): LazyArray<"int64">[] => {
  const array = toLazyArray("nonzero", x);
  checkRank("nonzero", "the array", array, 1);
  return unravelArray(flatnonzero(array), array.shape);
});

/** The positions of the cells that are not zero, a row for each. */
export const argwhere = arrayFunction("argwhere", (x: LazyArray): LazyArray<"int64"> => stack(nonzero(x), 1));

function positionsInMask(operation: string, mask: unknown): unknown[] {
  const atHand = cellsAtHand(operation, mask);
  if (!atHand) return nonzero(mask as LazyArray);
  const flat = range(atHand.numbers.length).filter((place) => atHand.numbers[place] !== 0);
  return denseStrides(atHand.shape).map((stride, axis) =>
    Float64Array.from(flat, (place) => Math.floor(place / stride) % at(atHand.shape, axis)),
  );
}

/** Refuses a mask whose shape is not that of the axes it applies to. */
export function checkMasks(operation: string, entries: readonly Entry[], shape: Shape): void {
  for (const [place, axis] of axesOfEntries(operation, entries, shape).entries()) {
    const entry = entries[place] as Entry;
    if (!isArrayEntry(entry) || entry.maskRank === undefined) continue;
    const [own, wanted] = [
      toLazyArray(operation, entry.array).shape,
      shape.slice(axis, axis + entry.maskRank),
    ];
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
  entries: readonly Entry[],
): [LazyArray, Entry[]] {
  const sources = axesOfEntries(operation, entries, array.shape);
  const added = sources.filter(
    (_, place) =>
      isArrayEntry(entries[place] as Entry) && (entries[place] as { maskRank?: number }).maskRank === 0,
  );
  const replaced = entries.flatMap((entry): Entry[] => {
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
export function soleMask(entries: readonly Entry[]): unknown {
  const [entry = null, ...others] = entries;
  return isArrayEntry(entry) && entry.maskRank !== undefined && others.every((other) => other === "...")
    ? entry.array
    : undefined;
}
