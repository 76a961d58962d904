// Sorts, whole and partial.
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { checkFlag, checkOptions, checkReach } from "../../core/options.js";
import { arrayFunction } from "../deferred/array-function.js";
import { positions } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { moveAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import { argsortKeys, sortByKeys } from "../routines/sort.js";
import { equalityKeys, fromKeys, lowestKeys, reversedIf, toKeys } from "./compositions/order-keys.js";
import { alongOrFlat, type AxisOptions, readArguments } from "./support/arguments.js";
import { ofDType, withChunksOf } from "./support/results.js";
import { toLazyArray } from "./support/to-array.js";

interface SortOptions {
  /** Default: the last. With null, the array is taken as flat. */
  readonly axis?: number | null | undefined;
  readonly descending?: boolean | undefined;
  /** Sorts are stable in any case. */
  readonly stable?: boolean | undefined;
}

/** Applies `build`, which works along the last axis, to the axis that the user gave. */
function overLanes(
  operation: string,
  array: LazyArray,
  given: unknown,
  build: (lanes: Node) => Node,
): LazyArray {
  const [cells, axis] = alongOrFlat(operation, array, given === undefined ? -1 : given);
  const last = cells.ndim - 1;
  return withChunksOf(moveAxis(build(moveAxis(nodeOf(cells), axis, last)), last, axis), cells);
}

function checkSortOptions(
  operation: string,
  options: SortOptions | undefined,
): [axis: unknown, isDescending: boolean] {
  const { axis, descending, stable } = checkOptions(operation, options, ["axis", "descending", "stable"]);
  checkFlag(operation, "stable", stable, true);
  return [axis, checkFlag(operation, "descending", descending, false)];
}

/**
 * The values in order along an axis, with NaN as the largest.
 * @differs -0 comes before +0.
 */
export const sort = arrayFunction(
  "sort",
  <D extends DType>(x: LazyArray<D>, options?: SortOptions): LazyArray<D> => {
    const [axis, isDescending] = checkSortOptions("sort", options);
    const array = toLazyArray("sort", x);
    const sorted = overLanes("sort", array, axis, (lanes) =>
      fromKeys(reversedIf(isDescending, sortByKeys(reversedIf(isDescending, toKeys(lanes)))), lanes.dtype),
    );
    return ofDType(array.dtype, sorted);
  },
);

/** The positions that put the values in order. Equal values keep theirs, in either direction. */
export const argsort = arrayFunction("argsort", (x: LazyArray, options?: SortOptions): LazyArray<"int64"> => {
  const [axis, isDescending] = checkSortOptions("argsort", options);
  const order = overLanes("argsort", x, axis, (lanes) =>
    argsortKeys(reversedIf(isDescending, equalityKeys(lanes))),
  );
  return ofDType("int64", order);
});

/** The `k` largest values along an axis, largest first; for a negative `k`, the smallest, smallest first. */
export const topk = arrayFunction(
  "topk",
  <D extends DType>(x: LazyArray<D>, k: number, ...rest: [axis?: number | AxisOptions]): LazyArray<D> => {
    const count = Math.abs(checkReach("topk", "k", k));
    const { axis } = readArguments("topk", rest, ["axis"]);
    const array = toLazyArray("topk", x);
    const top = overLanes("topk", array, axis, (lanes) =>
      fromKeys(reversedIf(k > 0, lowestKeys(count, reversedIf(k > 0, toKeys(lanes)))), lanes.dtype),
    );
    return ofDType(array.dtype, top);
  },
  variadic,
);

/** The positions of the values that `topk` gives. */
export const argtopk = arrayFunction(
  "argtopk",
  (x: LazyArray, k: number, ...rest: [axis?: number | AxisOptions]): LazyArray<"int64"> => {
    const count = Math.abs(checkReach("argtopk", "k", k));
    const places = overLanes("argtopk", x, readArguments("argtopk", rest, ["axis"]).axis, (lanes) =>
      lowestKeys(
        count,
        reversedIf(k > 0, equalityKeys(lanes)),
        positions(lanes.shape, [lanes.shape.length - 1]),
      ),
    );
    return ofDType("int64", places);
  },
  variadic,
);
