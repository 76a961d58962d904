// `x.slice` and `x.at`: NumPy's `x[index]`.
import type { DType } from "../../../core/dtypes.js";
import { range, sameItems } from "../../../core/lists.js";
import { checkInteger } from "../../../core/options.js";
import { arrayFunction } from "../../deferred/array-function.js";
import { noAxis } from "../../expr/transform.js";
import { pickAxes } from "../../expr/views.js";
import { LazyArray, nodeOf } from "../../lazy-array.js";
import { gather } from "../../routines/gather.js";
import { whereTrue } from "../compositions/where-true.js";
import { arrayLike, ofDType, viewOf } from "../support/results.js";
import { checkMasks, soleMask, withoutMasks } from "./masks.js";
import { type Index, type IndexEntry, indexError, parseIndex } from "./parse.js";
import { axesInResult, selectionOf } from "./selection.js";

/** The cells that an index without masks picks. */
function pickEntries<D extends DType>(
  operation: string,
  array: LazyArray<D>,
  entries: readonly IndexEntry[],
): LazyArray<D> {
  const selection = selectionOf(operation, entries, array.shape);
  const viewed = viewOf(array, selection.transform);
  const { shape, lookups, lookupAxis, lookupShape } = selection;
  if (lookups.length === 0) return viewed;
  const trailing = shape.slice(lookupAxis + lookupShape.length).map(() => noAxis);
  const placed = lookups.map(({ places }) => pickAxes(places, [...range(places.shape.length), ...trailing]));
  const follows = axesInResult(selection);
  return arrayLike(gather(nodeOf(viewed), shape, follows, placed), viewed, (axis) => follows.indexOf(axis));
}

/** `pickEntries`, for the positions of a mask's true cells, whose number may be unknown. */
const pickByPositions = arrayFunction(
  "slice (by positions)",
  (array: LazyArray, entries: readonly IndexEntry[]) => pickEntries("slice", array, entries),
);

export const slice = arrayFunction(
  "slice",
  <D extends DType>(array: LazyArray<D>, indices: readonly Index[]): LazyArray<D> => {
    const [first, second] = indices;
    if (indices.length === 2 && typeof first === "number" && typeof second === "number") {
      const remedy = `Write x.slice("${first}:${second}") for a range, or x.at(${first}, ${second}) for one position on each of two axes.`;
      throw indexError("slice", `slice(${first}, ${second}) is ambiguous`, indices, remedy);
    }
    const entries = indices.flatMap((index) => parseIndex("slice", index));
    checkMasks("slice", entries, array.shape);
    const mask = soleMask(entries);
    if (mask instanceof LazyArray && sameItems(mask.shape, array.shape))
      return ofDType(array.dtype, whereTrue(nodeOf(array), nodeOf(mask as LazyArray)));
    return ofDType(array.dtype, pickByPositions(...withoutMasks("slice", array, entries)));
  },
);

export const pickCells = arrayFunction(
  "at",
  <D extends DType>(array: LazyArray<D>, indices: readonly unknown[]): LazyArray<D> =>
    pickEntries(
      "at",
      array,
      indices.map((index) => checkInteger("at", "an index", index)),
    ),
);
