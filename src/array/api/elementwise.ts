// The elementwise functions, with NumPy 2's promotion and special values. Most are rows of compositions/operations.ts.
import { type DType, integerRange, isInteger } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { isRecord } from "../../core/ndarrays.js";
import { checkFlag, checkNumber, checkOptions, checkReach, isAbsent } from "../../core/options.js";
import { meanDType } from "../../core/promotion.js";
import { isScalar, kindOfScalar } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/array-function.js";
import { constantLike } from "../expr/constants.js";
import { ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { KeyOf, Operand, Result } from "../result-types.js";
import { roundNode } from "./compositions/arithmetic.js";
import { hasNaN, isMissing } from "./compositions/missing.js";
import { applyOperation, type Binary, elementwiseFunction } from "./compositions/operations.js";
import { reduceArray } from "./compositions/reductions.js";
import { finfo } from "./data-types.js";
import { readArguments } from "./support/arguments.js";
import { refuseTimes, useCounts } from "./support/casting.js";
import { Operands } from "./support/operands.js";
import { arrayLike, asDeclared, ofDType } from "./support/results.js";
import { toLazyArray } from "./support/to-array.js";

export type { Binary, Unary } from "./compositions/operations.js";

export const add = elementwiseFunction("add");
export const subtract = elementwiseFunction("subtract");
export const multiply = elementwiseFunction("multiply");
export const divide = elementwiseFunction("divide");
export const floorDivide = elementwiseFunction("floorDivide");
/** Takes the sign of the divisor, as Python's `%` does and JavaScript's does not. */
export const remainder = elementwiseFunction("remainder");
export const pow = elementwiseFunction("pow");
export const maximum = elementwiseFunction("maximum");
export const minimum = elementwiseFunction("minimum");
export const abs = elementwiseFunction("abs");
export const negative = elementwiseFunction("negative");
export const positive = elementwiseFunction("positive");
export const sign = elementwiseFunction("sign");
export const square = elementwiseFunction("square");
export const reciprocal = elementwiseFunction("reciprocal");

export const sqrt = elementwiseFunction("sqrt");
export const exp = elementwiseFunction("exp");
export const expm1 = elementwiseFunction("expm1");
export const log = elementwiseFunction("log");
export const log1p = elementwiseFunction("log1p");
export const log2 = elementwiseFunction("log2");
export const log10 = elementwiseFunction("log10");
export const sin = elementwiseFunction("sin");
export const cos = elementwiseFunction("cos");
export const tan = elementwiseFunction("tan");
export const asin = elementwiseFunction("asin");
export const acos = elementwiseFunction("acos");
export const atan = elementwiseFunction("atan");
export const sinh = elementwiseFunction("sinh");
export const cosh = elementwiseFunction("cosh");
export const tanh = elementwiseFunction("tanh");
export const asinh = elementwiseFunction("asinh");
export const acosh = elementwiseFunction("acosh");
export const atanh = elementwiseFunction("atanh");
export const atan2 = elementwiseFunction("atan2");
export const hypot = elementwiseFunction("hypot");
export const copysign = elementwiseFunction("copysign");
export const nextafter = elementwiseFunction("nextafter");
export const logaddexp = elementwiseFunction("logaddexp");

export const ceil = elementwiseFunction("ceil");
export const floor = elementwiseFunction("floor");
export const trunc = elementwiseFunction("trunc");
export const isfinite = elementwiseFunction("isfinite");
export const isinf = elementwiseFunction("isinf");
export const isnan = elementwiseFunction("isnan");
export const signbit = elementwiseFunction("signbit");

export const equal = elementwiseFunction("equal");
export const notEqual = elementwiseFunction("notEqual");
export const less = elementwiseFunction("less");
export const lessEqual = elementwiseFunction("lessEqual");
export const greater = elementwiseFunction("greater");
export const greaterEqual = elementwiseFunction("greaterEqual");
export const logicalAnd = elementwiseFunction("logicalAnd");
export const logicalOr = elementwiseFunction("logicalOr");
export const logicalXor = elementwiseFunction("logicalXor");
export const logicalNot = elementwiseFunction("logicalNot");

export const bitwiseAnd = elementwiseFunction("bitwiseAnd");
export const bitwiseOr = elementwiseFunction("bitwiseOr");
export const bitwiseXor = elementwiseFunction("bitwiseXor");
export const bitwiseInvert = elementwiseFunction("bitwiseInvert");
export const bitwiseLeftShift = elementwiseFunction("bitwiseLeftShift");
export const bitwiseRightShift = elementwiseFunction("bitwiseRightShift");

export const real = elementwiseFunction("real");
export const imag = elementwiseFunction("imag");
export const conj = elementwiseFunction("conj");

/**
 * Rounds to `decimals` places, by default 0; -1 gives tens. Halves go to the even neighbour, unlike in `Math.round`.
 */
export const round = arrayFunction(
  "round",
  <const A extends Operand>(
    x: A,
    decimals?: number | { readonly decimals?: number | undefined },
  ): LazyArray<Result<"rounded", KeyOf<A>>> => {
    const given = readArguments("round", [decimals], ["decimals"]);
    const operands = new Operands("round", [x]);
    const node = operands.nodeAs(at(operands.items, 0), operands.commonDType());
    refuseTimes("round", node);
    return asDeclared(operands.wrap(roundNode(node, checkReach("round", "decimals", given.decimals ?? 0))));
  },
);

type Limit = Operand | null | undefined;

type Clipped<A, Low, High> = Result<
  "common",
  Result<"common", KeyOf<A>, KeyOf<Low extends Operand ? Low : A>>,
  KeyOf<High extends Operand ? High : A>
>;

function clipCells<
  const A extends Operand,
  const Low extends Limit = undefined,
  const High extends Limit = undefined,
>(x: A, limits: { readonly min?: Low; readonly max?: High }): LazyArray<Clipped<A, Low, High>>;
function clipCells<
  const A extends Operand,
  const Low extends Limit = undefined,
  const High extends Limit = undefined,
>(x: A, min?: Low, max?: High): LazyArray<Clipped<A, Low, High>>;
function clipCells(x: Operand, first?: unknown, second?: unknown): LazyArray {
  const isNamed = isRecord(first);
  if (isNamed && second !== undefined)
    throw new TilewiseError("INVALID_ARGUMENT", "clip", "the limits go either by position or by name");
  const { min, max } = isNamed
    ? checkOptions<{ min?: unknown; max?: unknown }>("clip", first, ["min", "max"])
    : { min: first, max: second };
  const array = toLazyArray("clip", x);
  const [lowest, highest] = isInteger(array.dtype) ? integerRange(array.dtype) : [-Infinity, Infinity];
  const isWhole = (limit: unknown): limit is number | bigint =>
    isScalar(limit) && kindOfScalar(limit) === "integer";
  // A limit that the dtype cannot reach limits nothing.
  const limits = [
    { limit: isWhole(min) && min <= lowest ? null : min, impose: "maximum" as const },
    { limit: isWhole(max) && max >= highest ? null : max, impose: "minimum" as const },
  ].filter(({ limit }) => !isAbsent(limit));
  const operands = new Operands("clip", [array, ...limits.map(({ limit }) => limit)]);
  const nodes = operands.nodesAs(operands.commonDType());
  let result = operands.wrap(at(nodes, 0));
  for (const [place, { impose }] of limits.entries())
    result = applyOperation(impose, result, operands.wrap(at(nodes, place + 1)));
  return result;
}

/** Limits each cell to a range. Either end may be left out. */
export const clip = arrayFunction("clip", clipCells, { thirdMayBeList: true });

/** `maximum` or `minimum`, where a missing value gives way to the other operand. */
function skippingNaN(name: string, operation: "maximum" | "minimum"): Binary<"common"> {
  return arrayFunction<Binary<"common">>(name, (x, y) => {
    const operands = new Operands(name, [x, y]);
    const nodes = operands.nodesAs(operands.commonDType());
    const first = at(nodes, 0);
    const second = at(nodes, 1);
    const chosen = nodeOf(applyOperation(operation, x, y));
    return asDeclared(
      operands.wrap(ops.where(isMissing(first), second, ops.where(isMissing(second), first, chosen))),
    );
  });
}

/** The larger of each pair, passing over NaN. */
export const fmax = skippingNaN("fmax", "maximum");
/** The smaller of each pair, passing over NaN. */
export const fmin = skippingNaN("fmin", "minimum");

/** Replaces NaN, by default with 0, and infinities, by default with the largest finite values. */
export const nanToNum = arrayFunction(
  "nanToNum",
  <D extends DType>(
    x: LazyArray<D>,
    options?: Readonly<Partial<Record<"nan" | "posinf" | "neginf", number | undefined>>>,
  ): LazyArray<D> => {
    const array = toLazyArray("nanToNum", x);
    const given = checkOptions("nanToNum", options, ["nan", "posinf", "neginf"]);
    const node = nodeOf(array);
    if (!hasNaN(node.dtype)) return arrayLike(node, array);
    const { min, max } = finfo(node.dtype);
    const instead = ops.where(
      ops.less(node, 0),
      constantLike(node, given.neginf ?? min),
      constantLike(node, given.posinf ?? max),
    );
    return arrayLike(
      ops.where(
        ops.isfinite(node),
        node,
        ops.where(isMissing(node), constantLike(node, given.nan ?? 0), instead),
      ),
      array,
    );
  },
);

interface CloseOptions {
  /** The gap that is allowed, as a share of `y`. Default: 1e-5. */
  readonly rtol?: number | undefined;
  /** The gap that is allowed besides. Default: 1e-8. */
  readonly atol?: number | undefined;
  readonly equalNan?: boolean | undefined;
}

function closeCells(
  operation: string,
  x: unknown,
  y: unknown,
  options: CloseOptions | undefined,
): LazyArray<"bool"> {
  const {
    rtol = 1e-5,
    atol = 1e-8,
    equalNan,
  } = checkOptions(operation, options, ["rtol", "atol", "equalNan"]);
  const operands = new Operands(operation, [x, y]);
  if (operands.hasTimes) operands.refuse(useCounts);
  const dtype = meanDType(operands.commonDType());
  const first = operands.nodeAs(at(operands.items, 0), dtype);
  const second = operands.nodeAs(at(operands.items, 1), dtype);
  const allowed = ops.add(
    ops.multiply(ops.abs(second), checkNumber(operation, "rtol", rtol)),
    checkNumber(operation, "atol", atol),
  );
  const isNear = ops.and(ops.lessEqual(ops.abs(ops.subtract(first, second)), allowed), ops.isfinite(second));
  const isClose = ops.or(isNear, ops.equal(first, second));
  const equatesNaN = checkFlag(operation, "equalNan", equalNan, false);
  const result = equatesNaN ? ops.or(isClose, ops.and(isMissing(first), isMissing(second))) : isClose;
  return ofDType("bool", operands.wrap(result));
}

export const isclose = arrayFunction(
  "isclose",
  (x: Operand, y: Operand, options?: CloseOptions): LazyArray<"bool"> => closeCells("isclose", x, y, options),
);

/** Whether all cells are close, as an array with no axes. */
export const allclose = arrayFunction(
  "allclose",
  (x: Operand, y: Operand, options?: CloseOptions): LazyArray<"bool"> =>
    ofDType("bool", reduceArray("all", closeCells("allclose", x, y, options))),
);
