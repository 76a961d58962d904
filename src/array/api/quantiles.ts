// Exact order statistics. Only the ranks that are needed are put in order.
import type { Shape } from "../../core/boxes.js";
import { type DType, isDatetime, isTime, type TimeDType } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, largest, omit, pick, product, range } from "../../core/lists.js";
import { checkChoice, checkFlag, checkOptions } from "../../core/options.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { constant, constantLike } from "../expr/constants.js";
import { hasCells, type Node } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { noAxis } from "../expr/transform.js";
import { broadcast, moveAxis, pickAxes, sliceAxis } from "../expr/views.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { MeanOf } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { takeAlongNode, takeNode } from "../routines/gather.js";
import { reshapeNode } from "../routines/reshape.js";
import { routineBlockCells } from "../routines/routine.js";
import { sortByKeys } from "../routines/sort.js";
import { chunked, derived } from "./arguments.js";
import { cellsAtHand, toLazyArray, toNode, wholeNumbers } from "./asarray.js";
import { checkSortedAxes } from "./axes.js";
import { fractional, refuseDType } from "./casting.js";
import { canBeMissing, fromKeys, isMissing, toKeys } from "./order-keys.js";
import { overAxes, reduceNode } from "./reducing.js";
import type { ReduceOptions } from "./statistics.js";

const methods = ["linear", "lower", "higher", "nearest", "midpoint"] as const;
type Method = (typeof methods)[number];

export interface QuantileOptions<M extends Method = Method> extends ReduceOptions {
  /** What to give between two ranks. Default: `"linear"`. */
  readonly method?: M | undefined;
}

type Fractions = number | readonly number[] | Float64Array;
type QuantileOf<D extends DType, Q, M> = M extends "lower" | "higher" | "nearest"
  ? D
  : Q extends number
    ? MeanOf<D>
    : D extends TimeDType
      ? D
      : "float64";
type Quantiles = <D extends DType, const Q extends Fractions, M extends Method = "linear">(
  x: LazyArray<D>,
  q: Q,
  options?: QuantileOptions<M>,
) => LazyArray<QuantileOf<D, Q, M>>;
type Medians = <D extends DType>(x: LazyArray<D>, options?: ReduceOptions) => LazyArray<MeanOf<D>>;

/** The values on each side of some quantiles, and how far those lie between them. The last axis is the quantiles'. */
interface Neighbours {
  readonly below: Node;
  readonly above: Node;
  /** Its whole part is the rank of `below`. */
  readonly rank: Node;
}

function neighboursOf(
  operation: string,
  lanes: Node,
  fractions: Float64Array,
  skipsMissing: boolean,
): Neighbours {
  const last = lanes.shape.length - 1;
  const [length, shape] = [at(lanes.shape, last), lanes.shape.with(last, fractions.length)];
  const [folding, keys] = [overAxes(operation, [last]), sortByKeys(toKeys(lanes))];
  const given = pickAxes(toNode(operation, fractions), [...range(last).map(() => noAxis), 0]);
  if (skipsMissing) {
    const top = broadcast(
      ops.maximum(ops.subtract(reduceNode("countNonzero", folding, ops.not(isMissing(lanes))), 1), 0),
      shape,
    );
    const rank = ops.multiply(castBits(top, "float64"), broadcast(given, shape));
    const places = castBits(rank, "int64");
    const both = fromKeys(
      takeAlongNode(keys, last, concatNodes([places, ops.minimum(ops.add(places, 1), top)], last)),
      lanes.dtype,
    );
    return {
      below: sliceAxis(both, last, 0, fractions.length),
      above: sliceAxis(both, last, fractions.length, fractions.length),
      rank,
    };
  }
  const places = Array.from(fractions, (fraction) => Math.floor((length - 1) * fraction));
  const first = -largest(
    places.map((place) => -place),
    1 - length,
  );
  const window = sliceAxis(keys, last, first, Math.min(length, largest(places) + 2) - first);
  // NaN sorts last. That rank is cheap to have of a long lane, but would spoil the partial sort of a short one.
  const hasMissing =
    length > routineBlockCells
      ? isMissing(fromKeys(sliceAxis(keys, last, length - 1, 1), lanes.dtype))
      : reduceNode("any", folding, isMissing(lanes));
  const valuesAfter = (step: number): Node => {
    const own = places.map((place) => Math.min(place + step, length - 1) - first);
    const values = fromKeys(
      own.length === 1 ? sliceAxis(window, last, at(own, 0), 1) : takeNode(window, last, wholeNumbers(own)),
      lanes.dtype,
    );
    if (!canBeMissing(lanes.dtype)) return values;
    return ops.where(broadcast(hasMissing, shape), constantLike(values, NaN), values);
  };
  return {
    below: valuesAfter(0),
    above: valuesAfter(1),
    rank: broadcast(ops.multiply(given, length - 1), shape),
  };
}

function interpolate({ below, above, rank }: Neighbours, method: Method | "median", dtype: DType): Node {
  const whole = ops.floor(rank);
  const isBetween = ops.less(whole, rank);
  if (method === "lower") return below;
  if (method === "higher") return ops.where(isBetween, above, below);
  if (method === "nearest") return ops.where(ops.less(whole, ops.round(rank)), above, below);
  // Times go through the public functions, which know of NaT.
  const working = isTime(dtype) || method !== "median" ? dtype : "float64";
  const [low, high] = [chunked<DType>(castBits(below, working)), chunked<DType>(castBits(above, working))];
  if (method === "median")
    return castBits(ops.where(isBetween, nodeOf(low.add(high).div(2)), nodeOf(low)), dtype);
  const weight =
    method === "linear" ? ops.subtract(rank, whole) : ops.multiply(castBits(isBetween, "float64"), 0.5);
  const share = (part: Node): LazyArray =>
    high.sub(low).mul(chunked<DType>(castBits(part, isTime(dtype) ? "float64" : dtype)));
  // From the nearer end, so that the result never passes either.
  const mixed = ops.where(
    ops.less(weight, 0.5),
    nodeOf(low.add(share(weight))),
    nodeOf(high.sub(share(ops.subtract(constantLike(weight, 1), weight)))),
  );
  // NumPy makes NaN here of an infinite neighbour that has no weight.
  return ops.where(ops.and(isBetween, ops.notEqual(nodeOf(low), nodeOf(high))), mixed, nodeOf(low));
}

function orderStatistic(
  operation: string,
  x: unknown,
  q: { numbers: Float64Array; shape: Shape },
  method: Method | "median",
  options: ReduceOptions,
): LazyArray<never> {
  const array = toLazyArray(operation, x);
  if (method === "median" && isDatetime(array.dtype)) refuseDType(operation, array.dtype);
  const axes = checkSortedAxes(operation, options.axis, array.ndim);
  const others = omit(range(array.ndim), axes);
  const outer = pick(array.shape, others);
  const lanes = reshapeNode(pickAxes(nodeOf(array), [...others, ...axes]), [
    ...outer,
    product(pick(array.shape, axes)),
  ]);
  const picksOne = ["lower", "higher", "nearest"].includes(method);
  const dtype = picksOne
    ? array.dtype
    : q.shape.length > 0 && !isTime(array.dtype)
      ? "float64"
      : fractional(array.dtype);
  if (lanes.shape.at(-1) === 0 && !canBeMissing(dtype))
    throw new TilewiseError("INVALID_VALUE", operation, "it has no value over an empty axis", {
      received: array.shape,
    });
  const values =
    hasCells(lanes) && hasCells(q)
      ? interpolate(
          neighboursOf(operation, lanes, q.numbers, operation.startsWith("nan") && canBeMissing(array.dtype)),
          method,
          dtype,
        )
      : constant(operation, canBeMissing(dtype) ? NaN : 0, dtype, [...outer, q.numbers.length]);
  const kept = checkFlag(operation, "keepdims", options.keepdims, false) ? range(array.ndim) : others;
  const shape = [...q.shape, ...kept.map((axis) => (axes.includes(axis) ? 1 : at(array.shape, axis)))];
  return derived(
    reshapeNode(moveAxis(values, outer.length, 0), shape),
    array,
    (axis) => kept[axis - q.shape.length],
  );
}

function quantiles(name: string, whole: number): Quantiles {
  return arrayFunction(name, (x: unknown, q: unknown, options?: QuantileOptions): LazyArray<never> => {
    const { method = "linear", ...rest } = checkOptions(name, options, ["axis", "keepdims", "method"]);
    const given = cellsAtHand(name, q);
    if (!given?.numbers.every((number) => number >= 0 && number <= whole))
      throw invalid(name, "q", `a number from 0 to ${whole}, or a list of them`, q);
    const fractions = { shape: given.shape, numbers: given.numbers.map((number) => number / whole) };
    return orderStatistic(name, x, fractions, checkChoice(name, "method", method, methods), rest);
  });
}

function medians(name: string): Medians {
  return arrayFunction(name, (x: unknown, options?: ReduceOptions): LazyArray<never> =>
    orderStatistic(
      name,
      x,
      { numbers: Float64Array.of(0.5), shape: [] },
      "median",
      checkOptions(name, options, ["axis", "keepdims"]),
    ),
  );
}

export const median = medians("median");
export const nanmedian = medians("nanmedian");
/**
 * Exact quantiles, from 0 to 1. The axes of `q` come first.
 * @differs It has the five classic methods, and no weights. An infinite neighbour with no weight does not make NaN.
 */
export const quantile = quantiles("quantile", 1);
export const nanquantile = quantiles("nanquantile", 1);
/** As `quantile`, from 0 to 100. */
export const percentile = quantiles("percentile", 100);
export const nanpercentile = quantiles("nanpercentile", 100);
