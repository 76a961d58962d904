// Picking cells.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { at, range, sameItems } from "../../core/lists.js";
import { checkInteger } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, pickAxes } from "../expr/views.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import { gather, takeAlongNode, takeNode } from "../routines/gather.js";
import { alongOrFlat, type AxisOptions, derived, readArguments } from "./arguments.js";
import { checkRank, jointShape } from "./axes.js";
import {
  axesInResult,
  checkPositions,
  type Entry,
  type Index,
  type IndexArray,
  indexError,
  parseIndex,
  selectionOf,
} from "./indices.js";
import { viewOf } from "./manipulation.js";
import { checkMasks, soleMask, whereTrue, withoutMasks } from "./masks.js";

function pickEntries(operation: string, array: LazyArray, entries: readonly Entry[]): LazyArray<never> {
  const selection = selectionOf(operation, entries, array.shape);
  const viewed = viewOf(array, selection.transform);
  const { shape, lookups, lookupAxis, lookupShape } = selection;
  if (lookups.length === 0) return viewed;
  const trailing = shape.slice(lookupAxis + lookupShape.length).map(() => noAxis);
  const placed = lookups.map(({ places }) => pickAxes(places, [...range(places.shape.length), ...trailing]));
  const follows = axesInResult(selection);
  return derived(gather(nodeOf(viewed), shape, follows, placed), viewed, (axis) => follows.indexOf(axis));
}

const pickByPositions = arrayFunction("slice (by positions)", (array: LazyArray, entries: readonly Entry[]) =>
  pickEntries("slice", array, entries),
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
      return whereTrue(nodeOf(array), nodeOf(mask as LazyArray));
    return pickByPositions(...withoutMasks("slice", array, entries));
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

/** The cells at some positions along an axis. Without one, the array is taken as flat. */
export const take = arrayFunction(
  "take",
  <D extends DType>(
    x: LazyArray<D>,
    indices: IndexArray | number,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<D> => {
    const [array, axis] = alongOrFlat("take", x, readArguments("take", rest, ["axis"]).axis);
    const places = checkPositions("take", indices, axis, at(array.shape, axis));
    const added = places.shape.length;
    return derived(takeNode(nodeOf(array), axis, places), array, (own) =>
      own < axis ? own : own < axis + added ? undefined : own - added + 1,
    );
  },
  variadic,
);

/** For each lane along an axis, by default the last, the cells at that lane's own positions. */
export const takeAlongAxis = arrayFunction(
  "takeAlongAxis",
  <D extends DType>(
    x: LazyArray<D>,
    indices: IndexArray,
    ...rest: [axis?: number | AxisOptions]
  ): LazyArray<D> => {
    const operation = "takeAlongAxis";
    const { axis: given = -1 } = readArguments(operation, rest, ["axis"]);
    const [array, axis] = alongOrFlat(operation, x, given);
    const places = checkPositions(operation, indices, axis, at(array.shape, axis));
    checkRank(operation, "the array of indices", places, array.ndim, array.ndim);
    const shape = jointShape(operation, [array.shape.with(axis, 1), places.shape]);
    return derived(
      takeAlongNode(broadcast(nodeOf(array), shape.with(axis, at(array.shape, axis))), axis, places),
      array,
    );
  },
  variadic,
);
