// Reductions and cumulative totals. Those named nan... skip NaN; in the others it spreads.
import { wholeBox } from "../../core/boxes.js";
import { publicFunction, variadic } from "../../core/calls.js";
import { checkDType, type DType, type TimeDType } from "../../core/dtypes.js";
import { invalid, TaskError, TilewiseError } from "../../core/errors.js";
import { at, pick, range, sameItems } from "../../core/lists.js";
import { checkChoice, checkFlag, checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { meanDType, sumDType } from "../../core/promotion.js";
import { formatShape } from "../../core/sizes.js";
import { arrayFunction } from "../deferred/array-function.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { castBits } from "../expr/casts.js";
import { constant } from "../expr/constants.js";
import { guard } from "../expr/ops.js";
import { boxTransform } from "../expr/transform.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor, MeanOf, Operand, Result, SumOf } from "../result-types.js";
import { concatNodes } from "../routines/concatenate.js";
import { joinArrays } from "./compositions/concatenation.js";
import { type GroupBy, groupMethods, type GroupOptions } from "./compositions/groups.js";
import { withoutNaN } from "./compositions/missing.js";
import { applyOperation } from "./compositions/operations.js";
import {
  medianStatistic,
  orderStatistic,
  type QuantileMethod,
  quantileMethods,
} from "./compositions/quantiles.js";
import { cumulativeTotals } from "./compositions/reducing.js";
import { reduceArray, type ReduceOptions, reductionFunction } from "./compositions/reductions.js";
import { astype } from "./data-types.js";
import { clip } from "./elementwise.js";
import { diagonal, matmul } from "./linear-algebra.js";
import { expandDims, permuteDims, reshape, squeeze } from "./manipulation.js";
import { alongOrFlat, type AxisOptions, perAxis, readArguments } from "./support/arguments.js";
import { checkAxes, checkRank, shapeError } from "./support/axes.js";
import { commonDType, refuseTimes } from "./support/casting.js";
import { asDeclared, chunked, ofDType, viewOf, withAxes, withChunksOf } from "./support/results.js";
import { cellsInMemory, toAnyLazyArray, toLazyArray } from "./support/to-array.js";

export type { GroupBy } from "./compositions/groups.js";
export type { AccumulateOptions, ReduceOptions, SpreadOptions } from "./compositions/reductions.js";

/** @differs Sums of float32 are accumulated in float64. */
export const sum = reductionFunction("sum");
export const prod = reductionFunction("prod");
/** @differs Means of float32 are accumulated in float64. */
export const mean = reductionFunction("mean");
/** @differs `ddof` is called `correction`. */
const variance = reductionFunction("var");
export { variance as var };
/** @differs `ddof` is called `correction`. */
export const std = reductionFunction("std");
export const min = reductionFunction("min");
export const max = reductionFunction("max");
export const any = reductionFunction("any");
export const all = reductionFunction("all");

export const nansum = reductionFunction("nansum");
export const nanprod = reductionFunction("nanprod");
export const nanmean = reductionFunction("nanmean");
export const nanvar = reductionFunction("nanvar");
export const nanstd = reductionFunction("nanstd");
export const nanmin = reductionFunction("nanmin");
export const nanmax = reductionFunction("nanmax");

interface CumulativeOptions<D extends DType = DType> extends AxisOptions {
  /** The dtype of the result. */
  readonly dtype?: D | undefined;
  /** Whether the result begins with the total of no cells. */
  readonly includeInitial?: boolean | undefined;
}

type Cumulative = <D extends DType, To extends DType = SumOf<D>>(
  x: LazyArray<D>,
  options?: CumulativeOptions<To>,
) => LazyArray<NoInfer<To>>;

/** The standard's cumulative functions need an axis, where NumPy's older ones flatten the array. */
function cumulativeFunction(
  name: string,
  reducer: "sum" | "prod",
  { needsAxis = false, skipsNaN = false } = {},
): Cumulative {
  const identity = reducer === "sum" ? 0 : 1;
  return arrayFunction<Cumulative>(name, (x, options) => {
    const given = checkOptions(name, options, ["axis", "dtype", "includeInitial"]);
    if (needsAxis && isAbsent(given.axis) && toLazyArray(name, x).ndim > 1)
      throw new TilewiseError("INVALID_AXIS", name, "an array of several axes needs the option axis");
    const [array, axis] = alongOrFlat(name, x, given.axis);
    const terms = skipsNaN ? withoutNaN(nodeOf(array), identity) : nodeOf(array);
    const dtype = checkDType(name, given.dtype ?? sumDType(array.dtype));
    let totals = cumulativeTotals(name, reducer, terms, axis, dtype);
    if (checkFlag(name, "includeInitial", given.includeInitial, false))
      totals = concatNodes([constant(name, identity, dtype, totals.shape.with(axis, 1)), totals], axis);
    return asDeclared(withChunksOf(totals, array));
  });
}

/** @differs Totals of float32 are accumulated in float64. */
export const cumulativeSum = cumulativeFunction("cumulativeSum", "sum", { needsAxis: true });
/** @differs Totals of float32 are accumulated in float64. */
export const cumulativeProd = cumulativeFunction("cumulativeProd", "prod", { needsAxis: true });
/** As `cumulativeSum`, but without an axis the array is taken as flat. */
export const cumsum = cumulativeFunction("cumsum", "sum");
/** As `cumulativeProd`, but without an axis the array is taken as flat. */
export const cumprod = cumulativeFunction("cumprod", "prod");
export const nancumsum = cumulativeFunction("nancumsum", "sum", { skipsNaN: true });
export const nancumprod = cumulativeFunction("nancumprod", "prod", { skipsNaN: true });

/** The highest value less the lowest. */
export const ptp = arrayFunction(
  "ptp",
  <D extends DType>(x: LazyArray<D>, options?: ReduceOptions): LazyArray<Result<"difference", D, D>> => {
    const array = toLazyArray("ptp", x);
    checkOptions("ptp", options, ["axis", "keepdims"]);
    return asDeclared(
      applyOperation("subtract", reduceArray("max", array, options), reduceArray("min", array, options)),
    );
  },
);

type AverageOf<D extends DType, Weights> = Weights extends Operand
  ? Result<"common", MeanOf<D>, DTypeFor<Weights>>
  : MeanOf<D>;

/** Weights with the array's axes. They may have its shape, or if `axes` were given the lengths of those. */
function alignWeights(
  weights: LazyArray,
  { shape, ndim }: LazyArray,
  axes: readonly number[],
  hasAxes: boolean,
): LazyArray {
  if (sameItems(weights.shape, shape)) return weights;
  if (hasAxes && sameItems(weights.shape, pick(shape, axes)))
    return withAxes(
      weights,
      range(ndim).map((axis) => axes.indexOf(axis)),
    );
  const problem = `weights of shape ${formatShape(weights.shape)} fit neither shape ${formatShape(shape)} nor the axes given`;
  const wanted = weights.ndim === ndim ? shape : pick(shape, axes);
  throw unlessSameShapes([weights.shape, wanted], shapeError("average", problem, weights.shape));
}

/**
 * The mean, with weights of the array's shape or of that of the axes to reduce.
 * @differs There is no `returned`.
 */
export const average = arrayFunction(
  "average",
  <D extends DType, const Weights extends Operand | undefined = undefined>(
    x: LazyArray<D>,
    options?: ReduceOptions & { readonly weights?: Weights },
  ): LazyArray<AverageOf<D, Weights>> => {
    const { weights, ...along } = checkOptions("average", options, ["axis", "weights", "keepdims"]);
    const array = toLazyArray("average", x);
    if (isAbsent(weights)) return asDeclared(reduceArray("mean", array, along));
    refuseTimes("average", array);
    const axes = checkAxes("average", along.axis, array.ndim);
    const given = alignWeights(toLazyArray("average", weights), array, axes, !isAbsent(along.axis));
    const factors = astype(given, "float64");
    const dtype = commonDType("average", [meanDType(array.dtype), given.dtype]);
    const total = nodeOf(reduceArray("sum", factors, along));
    const divisor = chunked(guard(total, castBits(total, "bool"), "the weights add up to zero"));
    const weighted = reduceArray("sum", applyOperation("multiply", array, factors), along);
    return asDeclared(astype(applyOperation("divide", weighted, divisor), dtype));
  },
);

interface CorrelationOptions {
  /** More variables, with as many observations. */
  readonly y?: Operand | undefined;
  /** Whether each row is a variable, which is the default, rather than each column. */
  readonly rowvar?: boolean | undefined;
}

interface CovarianceOptions extends CorrelationOptions {
  /** Whether to divide by the number of observations, rather than one less. */
  readonly bias?: boolean | undefined;
  /** What to take from the number of observations, in place of what `bias` says. */
  readonly ddof?: number | undefined;
}

/** For each pair of variables, the sum of the products of their deviations; and the number of observations. */
function comoments(
  operation: string,
  x: unknown,
  { y, rowvar }: { y?: unknown; rowvar?: unknown },
): [products: LazyArray, observations: number] {
  const parts = (isAbsent(y) ? [x] : [x, y]).map((given) => {
    const array = toLazyArray(operation, given);
    refuseTimes(operation, array);
    checkRank(operation, "each array", array, 0, 2);
    if (array.ndim < 2) return reshape(array, [1, array.size]);
    return checkFlag(operation, "rowvar", rowvar, true) ? array : permuteDims(array);
  });
  const variables = joinArrays(
    operation,
    parts.map((part) => astype(part, "float64")),
    0,
  );
  const deviations = applyOperation(
    "subtract",
    variables,
    reduceArray("mean", variables, { axis: 1, keepdims: true }),
  );
  return [matmul(deviations, permuteDims(deviations)), at(variables.shape, 1)];
}

/**
 * The covariance of each pair of variables.
 * @differs There are no weights, and no `dtype`.
 */
export const cov = arrayFunction(
  "cov",
  (
    x: Operand,
    ...rest: [options?: CovarianceOptions] | [y: Operand, options?: CovarianceOptions]
  ): LazyArray<"float64"> => {
    const given = readArguments("cov", rest, ["y"], ["rowvar", "bias", "ddof"]);
    const [products, count] = comoments("cov", x, given);
    const lost = checkInteger(
      "cov",
      "ddof",
      given.ddof ?? (checkFlag("cov", "bias", given.bias, false) ? 0 : 1),
    );
    return ofDType("float64", squeeze(applyOperation("divide", products, Math.max(0, count - lost))));
  },
  variadic,
);

/** Pearson's correlation of each pair of variables. */
export const corrcoef = arrayFunction(
  "corrcoef",
  (
    x: Operand,
    ...rest: [options?: CorrelationOptions] | [y: Operand, options?: CorrelationOptions]
  ): LazyArray<"float64"> => {
    const [products] = comoments("corrcoef", x, readArguments("corrcoef", rest, ["y"], ["rowvar"]));
    const spreads = applyOperation("sqrt", diagonal(products));
    const scaled = applyOperation(
      "divide",
      applyOperation("divide", products, expandDims(spreads, 1)),
      spreads,
    );
    return squeeze(clip(ofDType("float64", scaled), -1, 1));
  },
  variadic,
);

interface QuantileOptions<M extends QuantileMethod = QuantileMethod> extends ReduceOptions {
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

type Quantiles = <D extends DType, const Q extends Fractions, M extends QuantileMethod = "linear">(
  x: LazyArray<D>,
  q: Q,
  options?: QuantileOptions<M>,
) => LazyArray<QuantileOf<D, Q, M>>;

type Medians = <D extends DType>(x: LazyArray<D>, options?: ReduceOptions) => LazyArray<MeanOf<D>>;

function medianFunction(name: string, { skipsMissing = false } = {}): Medians {
  return arrayFunction<Medians>(name, (x, options) => {
    const given = checkOptions(name, options, ["axis", "keepdims"]);
    return asDeclared(orderStatistic(name, x, { ...medianStatistic, skipsMissing }, given));
  });
}

/** `whole` is the `q` of the highest value. */
function quantileFunction(name: string, whole: number, { skipsMissing = false } = {}): Quantiles {
  return arrayFunction<Quantiles>(name, (x, q, options) => {
    const { method = "linear", ...rest } = checkOptions(name, options, ["axis", "keepdims", "method"]);
    const given = cellsInMemory(name, q);
    if (!given?.numbers.every((number) => number >= 0 && number <= whole))
      throw invalid(name, "q", `a number from 0 to ${whole}, or a list of them`, q);
    const statistic = {
      q: { shape: given.shape, numbers: given.numbers.map((number) => number / whole) },
      method: checkChoice(name, "method", method, quantileMethods),
      skipsMissing,
    };
    return asDeclared(orderStatistic(name, x, statistic, rest));
  });
}

export const median = medianFunction("median");
export const nanmedian = medianFunction("nanmedian", { skipsMissing: true });
/**
 * Exact quantiles, from 0 to 1. The axes of `q` come first.
 * @differs It has the five classic methods, and no weights. An infinite neighbour with no weight does not make NaN.
 */
export const quantile = quantileFunction("quantile", 1);

export const nanquantile = quantileFunction("nanquantile", 1, { skipsMissing: true });

/** As `quantile`, from 0 to 100. */
export const percentile = quantileFunction("percentile", 100);

export const nanpercentile = quantileFunction("nanpercentile", 100, { skipsMissing: true });

/** The number of groups that labels in memory call for. That of lazy labels is not known. */
function countGroups(labels: unknown): number | undefined {
  const numbers = cellsInMemory("groupBy", labels)?.numbers;
  if (!numbers) return undefined;
  let highest = -1;
  for (const label of numbers) {
    if (Number.isNaN(label)) continue;
    highest = Math.max(
      highest,
      Number.isSafeInteger(label) ? label : checkInteger("groupBy", "each label", label),
    );
  }
  return highest + 1;
}

/** Groups cells by labels from 0, for `mean()` and its siblings. Cells with a negative or NaN label are left out. */
export const groupBy = publicFunction(
  "groupBy",
  <D extends DType>(x: LazyArray<D>, labels: Operand, options?: GroupOptions): GroupBy<D> => {
    const given = checkOptions("groupBy", options, ["axis", "groups"]);
    const array = toAnyLazyArray("groupBy", x);
    const keys = toAnyLazyArray("groupBy", labels);
    refuseTimes("groupBy", keys);
    const axes = checkAxes("groupBy", given.axis ?? range(keys.ndim), array.ndim);
    const counted = countGroups(labels);
    const groups = given.groups === undefined ? counted : checkInteger("groupBy", "groups", given.groups, 0);
    return groupMethods(array, keys, axes, groups);
  },
);

/** Runs a user's function while an expression is being built. */
function asUserCode<T>(operation: string, call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw error instanceof TilewiseError ? error : new TaskError(operation, error);
  }
}

interface CoarsenOptions {
  /** Whether to drop the cells that fill no neighbourhood. */
  readonly trimExcess?: boolean | undefined;
}

const checkTrimming = (options: CoarsenOptions | undefined): boolean =>
  checkFlag("coarsen", "trimExcess", checkOptions("coarsen", options, ["trimExcess"]).trimExcess, false);

function reduceNeighbourhoods<D extends DType, To extends DType>(
  reduction: (x: LazyArray<D>, options: { axis: number[] }) => LazyArray<To>,
  x: LazyArray<D>,
  factors: readonly number[] | Readonly<Record<number, number>>,
  options?: CoarsenOptions,
): LazyArray<To> {
  if (typeof reduction !== "function")
    throw invalid("coarsen", "the first argument", "a reduction such as tw.mean", reduction);
  const array = toLazyArray("coarsen", x);
  const trims = checkTrimming(options);
  const lengths = perAxis("coarsen", "the factors", factors, array.ndim).map((factor) =>
    checkInteger("coarsen", "each factor", factor ?? 1, 1),
  );
  const counts = array.shape.map((length, axis) => Math.floor(length / at(lengths, axis)));
  const shape = counts.map((count, axis) => count * at(lengths, axis));
  if (!trims && !sameItems(shape, array.shape)) {
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      "coarsen",
      `factors ${formatShape(lengths)} do not divide shape ${formatShape(array.shape)}`,
      { received: lengths, remedy: "Give trimExcess: true to drop the rest." },
    );
  }
  const split = reshape(
    viewOf(array, boxTransform(wholeBox(shape))),
    counts.flatMap((count, axis) => [count, at(lengths, axis)]),
  );
  const reduced: unknown = asUserCode("coarsen", () =>
    reduction(split, { axis: counts.map((_, axis) => 2 * axis + 1) }),
  );
  if (reduced instanceof LazyArray) return reduced as LazyArray<To>;
  throw invalid("coarsen", "what the reduction gives", "a lazy array", reduced);
}

/** Reduces each neighbourhood of cells with a function such as `mean`. `factors` has its length on each axis. */
export const coarsen = arrayFunction("coarsen", reduceNeighbourhoods, {
  forStandIns(...[reduction, x, factors, options]: Parameters<typeof reduceNeighbourhoods>) {
    checkTrimming(options);
    return reduceNeighbourhoods(reduction, x, factors, { trimExcess: true });
  },
});
