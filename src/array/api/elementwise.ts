// The elementwise functions of the Array API standard, with NumPy 2's promotion and special values.
import { type DType, integerRange, isFloat, isInteger } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { isRecord } from "../../core/ndarrays.js";
import { checkOptions } from "../../core/options.js";
import { isScalar, kindOfScalar } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/lifting.js";
import { constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { type KernelName, ops, type Relation } from "../expr/ops.js";
import type { LazyArray } from "../lazy-array.js";
import type { KeyOf, Operand, Result, Rule } from "../result-types.js";
import { toLazyArray } from "./asarray.js";
import { compare } from "./comparing.js";
import {
  common,
  dividing,
  floating,
  logAddExp,
  logical,
  type LoopRule,
  power,
  reciprocal as invert,
  refusingBool,
  refusingFloat,
  withoutBool,
} from "./elementwise-rules.js";
import { Operands } from "./operands.js";
import { applyToTimes } from "./time-arithmetic.js";

export type Unary<R extends Rule> = <const A extends Operand>(x: A) => LazyArray<Result<R, KeyOf<A>>>;
export type Binary<R extends Rule> = <const A extends Operand, const B extends Operand>(
  x: A,
  y: B,
) => LazyArray<Result<R, KeyOf<A>, KeyOf<B>>>;

type Build = (...inputs: Node[]) => Node;

function define(
  name: string,
  arity: number,
  make: (values: readonly unknown[]) => LazyArray<never>,
): (...values: unknown[]) => LazyArray<never> {
  const call = (...values: unknown[]): LazyArray<never> => {
    if (values.length >= arity) return make(values.slice(0, arity));
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      name,
      `it takes ${arity === 1 ? "one operand" : "two operands"}`,
    );
  };
  return arrayFunction(name, call, { most: arity });
}

/** Casts the operands to the dtype that `rule` picks, then builds on them: by default the loop of that name. */
function looping(
  name: string,
  rule: LoopRule,
  build: Build | undefined,
): (values: readonly unknown[]) => LazyArray<never> {
  return (values) => {
    const operands = new Operands(name, values);
    if (operands.hasTimes) return operands.wrap(applyToTimes(name, operands));
    const dtype = rule(operands);
    const inputs = operands.items.map((item) => operands.nodeAs(item, dtype));
    return operands.wrap(build ? build(...inputs) : ops[name as KernelName](...inputs));
  };
}

const unary = <R extends Rule>(name: string, rule: LoopRule, build?: Build): Unary<R> =>
  define(name, 1, looping(name, rule, build));
const binary = <R extends Rule>(name: string, rule: LoopRule, build?: Build): Binary<R> =>
  define(name, 2, looping(name, rule, build));
const comparison = (name: string, relation: Relation, isSwapped = false): Binary<"bool"> =>
  define(name, 2, (values) => compare(name, relation, isSwapped, values));

const loop =
  (name: KernelName): Build =>
  (...inputs) =>
    ops[name](...inputs);
const itself: Build = (x) => x;
const forBool =
  (special: Build, general: Build): Build =>
  (...inputs) =>
    (at(inputs, 0).dtype === "bool" ? special : general)(...inputs);
const forFloats =
  (special: Build, general: Build): Build =>
  (...inputs) =>
    (isFloat(at(inputs, 0).dtype) ? special : general)(...inputs);
const classify = (name: KernelName, otherwise: boolean): Build =>
  forFloats(
    (x) => ops[name](x),
    (x) => constantLike(x, otherwise, "bool"),
  );

export const add = binary<"common">("add", common, forBool(loop("bitwiseOr"), loop("add")));
export const subtract = binary<"difference">("subtract", refusingBool("Use logicalXor."));
export const multiply = binary<"common">("multiply", common);
export const divide = binary<"quotient">("divide", dividing);
export const floorDivide = binary<"floorQuotient">("floorDivide", withoutBool);
/** Takes the sign of the divisor, as Python's `%` does and JavaScript's does not. */
export const remainder = binary<"integral">("remainder", withoutBool);
export const pow = binary<"integral">("pow", withoutBool, power);
export const maximum = binary<"common">("maximum", common);
export const minimum = binary<"common">("minimum", common);
export const abs = unary<"common">("abs", common);
export const negative = unary<"common">("negative", refusingBool("Use logicalNot."));
export const positive = unary<"common">("positive", refusingBool("Convert it with astype."), itself);
export const sign = unary<"common">("sign", refusingBool("Convert it with astype."));
export const square = unary<"integral">("square", withoutBool);
export const reciprocal = unary<"integral">("reciprocal", withoutBool, invert);

export const sqrt = unary<"floating">("sqrt", floating);
export const exp = unary<"floating">("exp", floating);
export const expm1 = unary<"floating">("expm1", floating);
export const log = unary<"floating">("log", floating);
export const log1p = unary<"floating">("log1p", floating);
export const log2 = unary<"floating">("log2", floating);
export const log10 = unary<"floating">("log10", floating);
export const sin = unary<"floating">("sin", floating);
export const cos = unary<"floating">("cos", floating);
export const tan = unary<"floating">("tan", floating);
export const asin = unary<"floating">("asin", floating);
export const acos = unary<"floating">("acos", floating);
export const atan = unary<"floating">("atan", floating);
export const sinh = unary<"floating">("sinh", floating);
export const cosh = unary<"floating">("cosh", floating);
export const tanh = unary<"floating">("tanh", floating);
export const asinh = unary<"floating">("asinh", floating);
export const acosh = unary<"floating">("acosh", floating);
export const atanh = unary<"floating">("atanh", floating);
export const atan2 = binary<"floating">("atan2", floating);
export const hypot = binary<"floating">("hypot", floating);
export const copysign = binary<"floating">("copysign", floating);
export const nextafter = binary<"floating">("nextafter", floating);
export const logaddexp = binary<"floating">("logaddexp", floating, logAddExp);

export const ceil = unary<"common">("ceil", common, forFloats(loop("ceil"), itself));
export const floor = unary<"common">("floor", common, forFloats(loop("floor"), itself));
export const trunc = unary<"common">("trunc", common, forFloats(loop("trunc"), itself));
export const isfinite = unary<"bool">("isfinite", common, classify("isfinite", true));
export const isinf = unary<"bool">("isinf", common, classify("isinf", false));
export const isnan = unary<"bool">("isnan", common, classify("isnan", false));
export const signbit = unary<"bool">("signbit", floating, (x) => ops.signbit(x));

export const equal = comparison("equal", "equal");
export const notEqual = comparison("notEqual", "notEqual");
export const less = comparison("less", "less");
export const lessEqual = comparison("lessEqual", "lessEqual");
export const greater = comparison("greater", "less", true);
export const greaterEqual = comparison("greaterEqual", "lessEqual", true);
export const logicalAnd = binary<"bool">("logicalAnd", logical, loop("bitwiseAnd"));
export const logicalOr = binary<"bool">("logicalOr", logical, loop("bitwiseOr"));
export const logicalXor = binary<"bool">("logicalXor", logical, loop("bitwiseXor"));
export const logicalNot = unary<"bool">("logicalNot", logical, ops.not);

export const bitwiseAnd = binary<"common">("bitwiseAnd", refusingFloat(common));
export const bitwiseOr = binary<"common">("bitwiseOr", refusingFloat(common));
export const bitwiseXor = binary<"common">("bitwiseXor", refusingFloat(common));
export const bitwiseInvert = unary<"common">(
  "bitwiseInvert",
  refusingFloat(common),
  forBool(ops.not, loop("bitwiseInvert")),
);
export const bitwiseLeftShift = binary<"integral">("bitwiseLeftShift", refusingFloat(withoutBool));
export const bitwiseRightShift = binary<"integral">("bitwiseRightShift", refusingFloat(withoutBool));

export const real = unary<"common">("real", common, itself);
export const imag = unary<"common">("imag", common, (x) => constantLike(x, 0));
export const conj = unary<"integral">("conj", withoutBool, itself);

/** `x` where the condition is true, and `y` elsewhere. */
export const where = arrayFunction(
  "where",
  <const A extends Operand, const B extends Operand>(
    condition: Operand,
    x: A,
    y: B,
  ): LazyArray<Result<"common", KeyOf<A>, KeyOf<B>>> => {
    const operands = new Operands("where", [condition, x, y]);
    const dtype = operands.commonDType(operands.items.slice(1));
    const node = (place: number, wanted: DType): Node => operands.nodeAs(at(operands.items, place), wanted);
    return operands.wrap<never>(ops.where(node(0, "bool"), node(1, dtype), node(2, dtype)));
  },
  { thirdMayBeList: true },
);

type Limit = Operand | null | undefined;
type Clipped<A, Low, High> = Result<
  "common",
  Result<"common", KeyOf<A>, KeyOf<Low extends Operand ? Low : A>>,
  KeyOf<High extends Operand ? High : A>
>;

function clipping<
  const A extends Operand,
  const Low extends Limit = undefined,
  const High extends Limit = undefined,
>(x: A, limits: { readonly min?: Low; readonly max?: High }): LazyArray<Clipped<A, Low, High>>;
function clipping<
  const A extends Operand,
  const Low extends Limit = undefined,
  const High extends Limit = undefined,
>(x: A, min?: Low, max?: High): LazyArray<Clipped<A, Low, High>>;
function clipping(x: Operand, first?: unknown, second?: unknown): LazyArray {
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
    { limit: isWhole(min) && min <= lowest ? null : min, impose: maximum },
    { limit: isWhole(max) && max >= highest ? null : max, impose: minimum },
  ].filter(({ limit }) => limit !== undefined && limit !== null);
  const operands = new Operands("clip", [array, ...limits.map(({ limit }) => limit)]);
  const dtype = operands.commonDType();
  const [cells, ...bounds] = operands.items.map((item): LazyArray =>
    operands.wrap(operands.nodeAs(item, dtype)),
  );
  return limits.reduce(
    (result, { impose }, index): LazyArray => impose(result, at(bounds, index)),
    cells as LazyArray,
  );
}

/** Limits each cell to a range. Either end may be left out. */
export const clip = arrayFunction("clip", clipping, { thirdMayBeList: true });
