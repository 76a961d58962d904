// The table of elementwise operations. A row says how many operands one takes, by which rule it finds its dtype, at run
// time and for the compiler, and what it does with times. By default it calls the native loop of its own name.
//
// To add an operation, write its loop in native/kernels/loops, give it a row here, and export it from
// ../elementwise.ts.
import { type DType, kindOfDType, unhandledKind } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { at } from "../../../core/lists.js";
import { arrayFunction } from "../../deferred/array-function.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import { constantLike } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { kernel, ops, type Relation } from "../../expr/ops.js";
import type { LazyArray } from "../../lazy-array.js";
import type { KeyOf, Operand, Result, Rule } from "../../result-types.js";
import { Operands } from "../support/operands.js";
import { logAddExp, power, reciprocalOf } from "./arithmetic.js";
import { compare, type Comparison } from "./comparisons.js";
import { type DeclaredRule, dtypeRuleNamed, type LoopRule } from "./dtype-rules.js";
import {
  applyToTimes,
  comparingTimes,
  forEachOf,
  onCounts,
  onFloats,
  ratioOfTimedeltas,
  remainderOfTimedeltas,
  timeBetween,
  timedeltaByNumber,
  type TimeRules,
  twoOfAKind,
  twoTimedeltas,
  wholeRatioOfTimedeltas,
} from "./time-arithmetic.js";

type Build = (...inputs: Node[]) => Node;

/** An operation that casts its operands to one dtype. */
interface LoopRow {
  readonly arity: 1 | 2;
  readonly rule: LoopRule;
  /** Makes the result from the cast operands, in place of the native loop. */
  readonly build?: Build;
  /** Takes the place of `build` for integers and booleans. */
  readonly forIntegers?: Build;
  /** Takes the place of both for booleans. */
  readonly forBool?: Build;
  /** If the operation refuses booleans, the remedy that its error offers. */
  readonly refusesBool?: string;
  /** Without these, the operation refuses times. */
  readonly times?: TimeRules;
}

/** A comparison, which does not cast integers to a dtype that would round them. */
interface ComparisonRow extends Comparison {
  readonly arity: 2;
  readonly rule: "comparison";
  readonly times: TimeRules;
}

function comparison(relation: Relation, { isSwapped = false } = {}): ComparisonRow {
  return {
    arity: 2,
    rule: "comparison",
    relation,
    isSwapped,
    times: comparingTimes({ relation, isSwapped }),
  };
}

const itself: Build = (x) => x;
const always =
  (value: boolean): Build =>
  (x) =>
    constantLike(x, value, "bool");
const anyTime = ["datetime", "timedelta"] as const;

const rows = {
  add: {
    arity: 2,
    rule: "common",
    forBool: ops.or,
    times: forEachOf(
      [
        "datetime, timedelta",
        "timedelta, datetime",
        "datetime, integer",
        "integer, datetime",
        ...twoTimedeltas,
      ],
      onCounts(ops.add),
    ),
  },
  subtract: {
    arity: 2,
    rule: "difference",
    refusesBool: "Use logicalXor.",
    times: {
      ...forEachOf(["datetime, timedelta", "datetime, integer", ...twoTimedeltas], onCounts(ops.subtract)),
      "datetime, datetime": timeBetween,
    },
  },
  multiply: {
    arity: 2,
    rule: "common",
    times: {
      ...forEachOf(["timedelta, integer", "integer, timedelta"], onCounts(ops.multiply)),
      ...forEachOf(["timedelta, float", "float, timedelta"], onFloats(ops.multiply)),
    },
  },
  divide: {
    arity: 2,
    rule: "quotient",
    times: { ...timedeltaByNumber, "timedelta, timedelta": ratioOfTimedeltas },
  },
  floorDivide: {
    arity: 2,
    rule: "floorQuotient",
    times: { ...timedeltaByNumber, "timedelta, timedelta": wholeRatioOfTimedeltas },
  },
  remainder: { arity: 2, rule: "integral", times: { "timedelta, timedelta": remainderOfTimedeltas } },
  pow: { arity: 2, rule: "integral", build: power },
  maximum: { arity: 2, rule: "common", times: forEachOf(twoOfAKind, onCounts(ops.maximum)) },
  minimum: { arity: 2, rule: "common", times: forEachOf(twoOfAKind, onCounts(ops.minimum)) },
  abs: { arity: 1, rule: "common", times: { timedelta: onCounts(ops.abs) } },
  negative: {
    arity: 1,
    rule: "common",
    refusesBool: "Use logicalNot.",
    times: { timedelta: onCounts(ops.negative) },
  },
  positive: {
    arity: 1,
    rule: "common",
    refusesBool: "Convert it with astype.",
    build: itself,
    times: { timedelta: ({ values, dtype }) => reinterpret(at(values, 0), dtype) },
  },
  sign: {
    arity: 1,
    rule: "common",
    refusesBool: "Convert it with astype.",
    times: { timedelta: ({ values, dtype }) => reinterpret(ops.sign(...values), dtype) },
  },
  square: { arity: 1, rule: "integral" },
  reciprocal: {
    arity: 1,
    rule: "integral",
    build: reciprocalOf,
    forIntegers: (x) => castBits(reciprocalOf(castBits(x, "float64")), x.dtype),
  },

  sqrt: { arity: 1, rule: "floating" },
  exp: { arity: 1, rule: "floating" },
  expm1: { arity: 1, rule: "floating" },
  log: { arity: 1, rule: "floating" },
  log1p: { arity: 1, rule: "floating" },
  log2: { arity: 1, rule: "floating" },
  log10: { arity: 1, rule: "floating" },
  sin: { arity: 1, rule: "floating" },
  cos: { arity: 1, rule: "floating" },
  tan: { arity: 1, rule: "floating" },
  asin: { arity: 1, rule: "floating" },
  acos: { arity: 1, rule: "floating" },
  atan: { arity: 1, rule: "floating" },
  sinh: { arity: 1, rule: "floating" },
  cosh: { arity: 1, rule: "floating" },
  tanh: { arity: 1, rule: "floating" },
  asinh: { arity: 1, rule: "floating" },
  acosh: { arity: 1, rule: "floating" },
  atanh: { arity: 1, rule: "floating" },
  atan2: { arity: 2, rule: "floating" },
  hypot: { arity: 2, rule: "floating" },
  copysign: { arity: 2, rule: "floating" },
  nextafter: { arity: 2, rule: "floating" },
  logaddexp: { arity: 2, rule: "floating", build: logAddExp },

  ceil: { arity: 1, rule: "common", forIntegers: itself },
  floor: { arity: 1, rule: "common", forIntegers: itself },
  trunc: { arity: 1, rule: "common", forIntegers: itself },
  isfinite: {
    arity: 1,
    rule: "predicate",
    forIntegers: always(true),
    times: forEachOf(anyTime, ({ anyNaT }) => ops.not(anyNaT)),
  },
  isinf: {
    arity: 1,
    rule: "predicate",
    forIntegers: always(false),
    times: forEachOf(anyTime, ({ anyNaT }) => constantLike(anyNaT, false)),
  },
  isnan: {
    arity: 1,
    rule: "predicate",
    forIntegers: always(false),
    times: forEachOf(anyTime, ({ anyNaT }) => anyNaT),
  },
  signbit: { arity: 1, rule: "floatPredicate" },

  equal: comparison("equal"),
  notEqual: comparison("notEqual"),
  less: comparison("less"),
  lessEqual: comparison("lessEqual"),
  greater: comparison("less", { isSwapped: true }),
  greaterEqual: comparison("lessEqual", { isSwapped: true }),
  logicalAnd: { arity: 2, rule: "logical", build: ops.and },
  logicalOr: { arity: 2, rule: "logical", build: ops.or },
  logicalXor: { arity: 2, rule: "logical", build: ops.bitwiseXor },
  logicalNot: { arity: 1, rule: "logical", build: ops.not },

  bitwiseAnd: { arity: 2, rule: "bitwise" },
  bitwiseOr: { arity: 2, rule: "bitwise" },
  bitwiseXor: { arity: 2, rule: "bitwise" },
  bitwiseInvert: { arity: 1, rule: "bitwise", forBool: ops.not },
  bitwiseLeftShift: { arity: 2, rule: "shift" },
  bitwiseRightShift: { arity: 2, rule: "shift" },

  real: { arity: 1, rule: "common", build: itself },
  imag: { arity: 1, rule: "common", build: (x) => constantLike(x, 0) },
  conj: { arity: 1, rule: "integral", build: itself },
} satisfies Record<string, LoopRow | ComparisonRow>;

export type OperationName = keyof typeof rows;

/** The rule of result-types.ts that gives an operation's dtype. */
export type RuleOf<Name extends OperationName> = (typeof rows)[Name]["rule"] extends infer Own extends
  LoopRule
  ? DeclaredRule<Own>
  : "bool";

/** The rows, without the literal types that only signatures need. */
export const elementwiseOperations: Readonly<Record<OperationName, LoopRow | ComparisonRow>> = rows;

/** What a row does in place of its usual `build` for cells of a dtype, if anything. */
function specialCase(row: LoopRow, dtype: DType): Build | undefined {
  const kind = kindOfDType(dtype);
  switch (kind) {
    case "bool":
      return row.forBool ?? row.forIntegers;
    case "signed":
    case "unsigned":
      return row.forIntegers;
    case "float":
      return undefined;
    case "datetime":
    case "timedelta":
      throw new Error("times have rules of their own");
    default:
      return unhandledKind(kind);
  }
}

/**
 * Applies an operation to arrays of known shape and to scalars, with promotion, broadcasting and the rules for times.
 */
export function applyOperation(name: OperationName, ...values: readonly unknown[]): LazyArray {
  const row = elementwiseOperations[name];
  if (row.rule === "comparison") return compare(name, row, row.times, values);
  const operands = new Operands(name, values);
  if (operands.hasTimes) return operands.wrap(applyToTimes(row.times, operands));
  const { loopDType, resultDType } = dtypeRuleNamed(row.rule);
  const dtype = loopDType(operands);
  if (dtype === "bool" && row.refusesBool !== undefined) operands.refuse(row.refusesBool);
  const build = specialCase(row, dtype) ?? row.build ?? kernel(name, resultDType);
  return operands.wrap(build(...operands.nodesAs(dtype)));
}

/** An elementwise function of one operand, whose dtype follows a rule. */
export type Unary<R extends Rule> = <const A extends Operand>(x: A) => LazyArray<Result<R, KeyOf<A>>>;

/** An elementwise function of two operands, whose dtype follows a rule. */
export type Binary<R extends Rule> = <const A extends Operand, const B extends Operand>(
  x: A,
  y: B,
) => LazyArray<Result<R, KeyOf<A>, KeyOf<B>>>;

/** The signature that follows from an operation's row. */
type SignatureOf<Name extends OperationName> = (typeof rows)[Name]["arity"] extends 1
  ? Unary<RuleOf<Name>>
  : Binary<RuleOf<Name>>;

/** The public function of an operation. */
export function elementwiseFunction<Name extends OperationName>(name: Name): SignatureOf<Name> {
  const { arity } = elementwiseOperations[name];
  const call = (...values: unknown[]): LazyArray => {
    if (values.length >= arity) return applyOperation(name, ...values.slice(0, arity));
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      name,
      `it takes ${arity === 1 ? "one operand" : "two operands"}`,
    );
  };
  return arrayFunction(name, call, { most: arity }) as SignatureOf<Name>;
}
