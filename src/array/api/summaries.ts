// Statistics that are made of several reductions.
import { wholeBox } from "../../core/boxes.js";
import { variadic } from "../../core/calls.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, pick, range, sameItems } from "../../core/lists.js";
import { checkFlag, checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { unlessSameShapes } from "../deferred/length-conflicts.js";
import { arrayFunction } from "../deferred/lifting.js";
import { castBits } from "../expr/casts.js";
import { guard } from "../expr/ops.js";
import { boxTransform } from "../expr/transform.js";
import { LazyArray, nodeOf } from "../lazy-array.js";
import type { DTypeFor, MeanOf, Operand, Result } from "../result-types.js";
import { asUserCode, chunked, perAxis, readArguments } from "./arguments.js";
import { toLazyArray } from "./asarray.js";
import { checkAxes, checkRank, shapeError } from "./axes.js";
import { commonDType, fractional, refuseTimes } from "./casting.js";
import { diagonal } from "./diagonals.js";
import { clip } from "./elementwise.js";
import { joinArrays } from "./joining.js";
import { expandDims, squeeze, viewOf, withAxes } from "./manipulation.js";
import type { ReduceOptions } from "./statistics.js";

/** The highest value less the lowest. */
export const ptp = arrayFunction(
  "ptp",
  <D extends DType>(x: LazyArray<D>, options?: ReduceOptions): LazyArray<Result<"difference", D, D>> => {
    const array = toLazyArray("ptp", x);
    checkOptions("ptp", options, ["axis", "keepdims"]);
    return array.max(options).sub(array.min(options)) as LazyArray<never>;
  },
);

type AverageOf<D extends DType, Weights> = Weights extends Operand
  ? Result<"common", MeanOf<D>, DTypeFor<Weights>>
  : MeanOf<D>;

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
    if (isAbsent(weights)) return array.mean(along) as LazyArray<never>;
    refuseTimes("average", array);
    const axes = checkAxes("average", along.axis, array.ndim);
    let given = toLazyArray("average", weights);
    if (!sameItems(given.shape, array.shape)) {
      if (isAbsent(along.axis) || !sameItems(given.shape, pick(array.shape, axes)))
        throw unlessSameShapes(
          [given.shape, given.ndim === array.ndim ? array.shape : pick(array.shape, axes)],
          shapeError(
            "average",
            `weights of shape ${formatShape(given.shape)} fit neither shape ${formatShape(array.shape)} nor the axes given`,
            given.shape,
          ),
        );
      given = withAxes(
        given,
        range(array.ndim).map((axis) => axes.indexOf(axis)),
      );
    }
    const [factors, dtype] = [
      given.astype("float64"),
      commonDType("average", [fractional(array.dtype), given.dtype]),
    ];
    const total = nodeOf(factors.sum(along));
    const divisor = chunked<"float64">(guard(total, castBits(total, "bool"), "the weights add up to zero"));
    return array.mul(factors).sum(along).div(divisor).astype(dtype) as LazyArray<never>;
  },
);

export interface CorrelationOptions {
  /** More variables, with as many observations. */
  readonly y?: Operand | undefined;
  /** Whether each row is a variable, which is the default, rather than each column. */
  readonly rowvar?: boolean | undefined;
}

export interface CovarianceOptions extends CorrelationOptions {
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
): [LazyArray<"float64">, number] {
  const parts = (isAbsent(y) ? [x] : [x, y]).map((given) => {
    const array = toLazyArray(operation, given);
    refuseTimes(operation, array);
    checkRank(operation, "each array", array, 0, 2);
    if (array.ndim < 2) return array.reshape([1, array.size]);
    return checkFlag(operation, "rowvar", rowvar, true) ? array : array.T;
  });
  const variables = joinArrays(
    operation,
    parts.map((part) => part.astype("float64")),
    0,
  ) as LazyArray<"float64">;
  const deviations = variables.sub(variables.mean({ axis: 1, keepdims: true }));
  return [deviations.matmul(deviations.T), at(variables.shape, 1)];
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
    return squeeze(products.div(Math.max(0, count - lost)));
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
    const spreads = diagonal(products).sqrt();
    return squeeze(clip(products.div(expandDims(spreads, 1)).div(spreads), -1, 1));
  },
  variadic,
);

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
  const array = toLazyArray("coarsen", x) as LazyArray<D>;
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
  const split = viewOf<D>(array, boxTransform(wholeBox(shape))).reshape(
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
  outline(...[reduction, x, factors, options]: Parameters<typeof reduceNeighbourhoods>) {
    checkTrimming(options);
    return reduceNeighbourhoods(reduction, x, factors, { trimExcess: true });
  },
});
