// Exact order statistics. Only the ranks that are needed are put in order.
import type { Shape } from "../../../core/boxes.js";
import { type DType, isDatetime, isTime } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { at, largest, omit, pick, product, range } from "../../../core/lists.js";
import { checkFlag } from "../../../core/options.js";
import { meanDType } from "../../../core/promotion.js";
import { castBits } from "../../expr/casts.js";
import { constant } from "../../expr/constants.js";
import { hasFewTerms, sortTerms, termsOf } from "../../expr/few-terms.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { noAxis } from "../../expr/transform.js";
import { broadcast, moveAxis, pickAxes, sliceAxis } from "../../expr/views.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import { concatNodes } from "../../routines/concatenate.js";
import { takeAlongNode, takeNode } from "../../routines/gather.js";
import { keysAtRanks, suitsSelection } from "../../routines/ranks.js";
import { reshapeNode } from "../../routines/reshape.js";
import { routineBlockCells } from "../../routines/routine.js";
import { sortByKeys } from "../../routines/sort.js";
import { longestNetworkLane } from "../../routines/sort-tasks.js";
import { checkSortedAxes } from "../support/axes.js";
import { refuseDType } from "../support/casting.js";
import { chunked, withChunksOf } from "../support/results.js";
import { integersNode, toLazyArray, toNode } from "../support/to-array.js";
import { canBeMissing, isMissing } from "./missing.js";
import { applyOperation, type OperationName } from "./operations.js";
import { fromKeys, toKeys } from "./order-keys.js";
import { overAxes } from "./reducing.js";
import { reduceNode, type ReduceOptions } from "./reductions.js";

export const quantileMethods = ["linear", "lower", "higher", "nearest", "midpoint"] as const;
export type QuantileMethod = (typeof quantileMethods)[number];

/** Which order statistic to take. */
interface OrderStatistic {
  /** The quantiles, from 0 to 1, and the shape that they were given in. */
  readonly q: { readonly numbers: Float64Array; readonly shape: Shape };
  readonly method: QuantileMethod | "median";
  readonly skipsMissing: boolean;
}

export const medianStatistic: OrderStatistic = {
  q: { numbers: Float64Array.of(0.5), shape: [] },
  method: "median",
  skipsMissing: false,
};

/** The values on each side of some quantiles, and how far those lie between them. The last axis is the quantiles'. */
interface Neighbours {
  readonly below: Node;
  readonly above: Node;
  /** Its whole part is the rank of `below`. */
  readonly rank: Node;
}

/** The fractions as a node that runs along the last of the lanes' axes. */
function fractionsAlong(operation: string, lanes: Node, fractions: Float64Array): Node {
  return pickAxes(toNode(operation, fractions), [...lanes.shape.slice(1).map(() => noAxis), 0]);
}

/** The neighbours among each lane's cells that are not missing. Their ranks depend on the data. */
function neighboursAmongPresent(operation: string, lanes: Node, fractions: Float64Array): Neighbours {
  const last = lanes.shape.length - 1;
  const shape = lanes.shape.with(last, fractions.length);
  const keys = sortByKeys(toKeys(lanes));
  const present = reduceNode("countNonzero", overAxes(operation, [last]), ops.not(isMissing(lanes)));
  const top = broadcast(ops.maximum(ops.subtract(present, 1), 0), shape);
  const rank = ops.multiply(
    castBits(top, "float64"),
    broadcast(fractionsAlong(operation, lanes, fractions), shape),
  );
  const places = castBits(rank, "int64");
  const bothPlaces = concatNodes([places, ops.minimum(ops.add(places, 1), top)], last);
  const both = fromKeys(takeAlongNode(keys, last, bothPlaces), lanes.dtype);
  return {
    below: sliceAxis(both, last, 0, fractions.length),
    above: sliceAxis(both, last, fractions.length, fractions.length),
    rank,
  };
}

/** The keys on each side of some quantiles, and whether each lane has a missing cell, along a last axis. */
type RankedKeys = Readonly<Record<"below" | "above" | "hasMissing", Node>>;

function keysBySorting(
  operation: string,
  lanes: Node,
  below: readonly number[],
  above: readonly number[],
): RankedKeys {
  const last = lanes.shape.length - 1;
  const length = at(lanes.shape, last);
  const keys = sortByKeys(toKeys(lanes));
  const first = below.reduce((least, place) => Math.min(least, place));
  const window = sliceAxis(keys, last, first, largest(above) + 1 - first);
  const keysAt = (ranks: readonly number[]): Node => {
    const places = ranks.map((rank) => rank - first);
    return places.length === 1
      ? sliceAxis(window, last, at(places, 0), 1)
      : takeNode(window, last, integersNode(places));
  };
  // NaN sorts last. That rank is cheap to have of a lane that is very long or very short, but would spoil the partial
  // sort of any other.
  const hasMissing =
    length > routineBlockCells || length <= longestNetworkLane
      ? isMissing(fromKeys(sliceAxis(keys, last, length - 1, 1), lanes.dtype))
      : reduceNode("any", overAxes(operation, [last]), isMissing(lanes));
  return { below: keysAt(below), above: keysAt(above), hasMissing };
}

/** @param ranks Those below the quantiles, as many above them, and the last. */
function keysBySelection(cells: Node, firstAxis: number, ranks: readonly number[]): RankedKeys {
  const keys = keysAtRanks(toKeys(cells), firstAxis, ranks);
  const count = (ranks.length - 1) / 2;
  return {
    below: sliceAxis(keys, firstAxis, 0, count),
    above: sliceAxis(keys, firstAxis, count, count),
    hasMissing: isMissing(fromKeys(sliceAxis(keys, firstAxis, 2 * count, 1), cells.dtype)),
  };
}

/**
 * The neighbours among all of each lane's cells, whose ranks are known beforehand. A missing cell spreads.
 * @param cells The same cells as `lanes`, before the axes of a lane were merged into one.
 */
function neighboursAmongAll(
  operation: string,
  lanes: Node,
  cells: Node,
  fractions: Float64Array,
): Neighbours {
  const last = lanes.shape.length - 1;
  const length = at(lanes.shape, last);
  const shape = lanes.shape.with(last, fractions.length);
  const below = Array.from(fractions, (fraction) => Math.floor((length - 1) * fraction));
  const above = below.map((rank) => Math.min(rank + 1, length - 1));
  const ranks = [...below, ...above, length - 1];
  const keys = suitsSelection(product(lanes.shape) / length, length, ranks)
    ? keysBySelection(cells, last, ranks)
    : keysBySorting(operation, lanes, below, above);
  const valuesOf = (own: Node): Node => {
    const values = fromKeys(own, lanes.dtype);
    return canBeMissing(lanes.dtype) ? ops.where(broadcast(keys.hasMissing, shape), NaN, values) : values;
  };
  return {
    below: valuesOf(keys.below),
    above: valuesOf(keys.above),
    rank: broadcast(ops.multiply(fractionsAlong(operation, lanes, fractions), length - 1), shape),
  };
}

/** The neighbours among a few terms, each of which has one cell of every lane, and a last axis of length 1. */
function neighboursAmongTerms(
  operation: string,
  terms: readonly Node[],
  fractions: Float64Array,
): Neighbours {
  const inOrder = sortTerms(terms);
  const top = terms.length - 1;
  const valuesAfter = (step: number): Node =>
    concatNodes(
      Array.from(fractions, (fraction) => at(inOrder, Math.min(Math.floor(top * fraction) + step, top))),
      at(terms, 0).shape.length - 1,
    );
  const below = valuesAfter(0);
  const rank = broadcast(ops.multiply(fractionsAlong(operation, below, fractions), top), below.shape);
  return { below, above: valuesAfter(1), rank };
}

/** The value between two neighbours. They may be times, so the arithmetic on them goes through `applyOperation`. */
function interpolate(
  { below, above, rank }: Neighbours,
  method: OrderStatistic["method"],
  dtype: DType,
): Node {
  const whole = ops.floor(rank);
  const isBetween = ops.less(whole, rank);
  if (method === "lower") return below;
  if (method === "higher") return ops.where(isBetween, above, below);
  if (method === "nearest") return ops.where(ops.less(whole, ops.round(rank)), above, below);
  const apply = (name: OperationName, first: Node, second: Node | number): Node =>
    nodeOf(applyOperation(name, chunked(first), typeof second === "number" ? second : chunked(second)));
  const working = isTime(dtype) || method !== "median" ? dtype : "float64";
  const low = castBits(below, working);
  const high = castBits(above, working);
  if (method === "median")
    return castBits(ops.where(isBetween, apply("divide", apply("add", low, high), 2), low), dtype);
  const weight =
    method === "linear" ? ops.subtract(rank, whole) : ops.multiply(castBits(isBetween, "float64"), 0.5);
  const share = (part: Node): Node =>
    apply("multiply", apply("subtract", high, low), castBits(part, isTime(dtype) ? "float64" : dtype));
  // Going from the nearer end keeps the result from passing either.
  const mixed = ops.where(
    ops.less(weight, 0.5),
    apply("add", low, share(weight)),
    apply("subtract", high, share(ops.subtract(1, weight))),
  );
  // An infinite neighbour that has no weight is ignored, where NumPy gives NaN.
  return ops.where(ops.and(isBetween, ops.notEqual(low, high)), mixed, low);
}

function dtypeOfStatistic({ q, method }: OrderStatistic, dtype: DType): DType {
  if (method === "lower" || method === "higher" || method === "nearest") return dtype;
  // A list of quantiles is an array of float64, which takes part in the promotion.
  return q.shape.length > 0 && !isTime(dtype) ? "float64" : meanDType(dtype);
}

/** Quantiles or the median of an array along some axes. The axes of the quantiles come first. */
export function orderStatistic(
  operation: string,
  x: unknown,
  statistic: OrderStatistic,
  options: ReduceOptions,
): LazyArray {
  const { q, method, skipsMissing } = statistic;
  const array = toLazyArray(operation, x);
  if (method === "median" && isDatetime(array.dtype)) refuseDType(operation, array.dtype);
  const axes = checkSortedAxes(operation, options.axis, array.ndim);
  const others = omit(range(array.ndim), axes);
  const outer = pick(array.shape, others);
  const cells = pickAxes(nodeOf(array), [...others, ...axes]);
  const lanes = reshapeNode(cells, [...outer, product(pick(array.shape, axes))]);
  const dtype = dtypeOfStatistic(statistic, array.dtype);
  if (lanes.shape.at(-1) === 0 && !canBeMissing(dtype))
    throw new TilewiseError("INVALID_VALUE", operation, "it has no value over an empty axis", {
      received: array.shape,
    });
  function neighbours(): Neighbours {
    if (skipsMissing && canBeMissing(array.dtype)) return neighboursAmongPresent(operation, lanes, q.numbers);
    // NaT would not spread through the terms, as NaN does.
    if (isTime(array.dtype) || !hasFewTerms(nodeOf(array), axes))
      return neighboursAmongAll(operation, lanes, cells, q.numbers);
    const terms = termsOf(nodeOf(array), axes).map((term) => pickAxes(term, [...others, noAxis]));
    return neighboursAmongTerms(operation, terms, q.numbers);
  }
  const values =
    hasCells(lanes) && hasCells(q)
      ? interpolate(neighbours(), method, dtype)
      : constant(operation, canBeMissing(dtype) ? NaN : 0, dtype, [...outer, q.numbers.length]);
  const remaining = checkFlag(operation, "keepdims", options.keepdims, false) ? range(array.ndim) : others;
  const shape = [...q.shape, ...remaining.map((axis) => (axes.includes(axis) ? 1 : at(array.shape, axis)))];
  return withChunksOf(
    reshapeNode(moveAxis(values, outer.length, 0), shape),
    array,
    (axis) => remaining[axis - q.shape.length],
  );
}
