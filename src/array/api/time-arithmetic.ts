// The elementwise functions that NumPy defines on datetimes and timedeltas. NaT spreads as NaN does.
import { type DType, isDatetime, isFloat, isTime, type TimeDType, unitOf } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { promote } from "../../core/promotion.js";
import { kindOfScalar, type Scalar } from "../../core/scalars.js";
import { NaT } from "../../core/times.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { constantLike } from "../expr/constants.js";
import type { Node } from "../expr/nodes.js";
import { type KernelName, ops, type Relation } from "../expr/ops.js";
import { type Argument, type Operands, ownDType } from "./operands.js";
import { isNaT, ticksOf } from "./time-units.js";

/** D is a datetime, T a timedelta, I an integer or boolean, and F a float. */
function letterOf(item: Argument): string {
  const dtype = ownDType(item) ?? (kindOfScalar(item as Scalar) === "float" ? "float64" : "int64");
  return isTime(dtype) ? (isDatetime(dtype) ? "D" : "T") : isFloat(dtype) ? "F" : "I";
}

interface Times {
  /** Times as counts of the common unit; other operands as int64 or float64. */
  readonly values: readonly Node[];
  readonly anyNaT: Node;
  readonly dtype: TimeDType;
  readonly span: TimeDType;
}

function align(operands: Operands): Times {
  const timeTypes = operands.items.flatMap((item) => ownDType(item) ?? []).filter(isTime);
  const dtype = timeTypes.reduce<DType>(
    (joined, next) =>
      promote(joined, next) ?? operands.refuse("Months and years have no fixed length in days."),
    at(timeTypes, 0),
  ) as TimeDType;
  const span = `timedelta64[${unitOf(dtype)}]` as const;
  const targets: Record<string, DType> = { D: dtype, T: span, I: "int64", F: "float64" };
  const nodes = operands.items.map((item) => operands.nodeAs(item, targets[letterOf(item)] as DType));
  const anyNaT = nodes
    .filter((node) => isTime(node.dtype))
    .map(isNaT)
    .reduce((any, flags) => ops.or(any, flags));
  return { values: nodes.map((node) => (isTime(node.dtype) ? ticksOf(node) : node)), anyNaT, dtype, span };
}

const unless = (condition: Node, substitute: Scalar, node: Node): Node =>
  ops.where(condition, constantLike(node, substitute), node);
const asTime = (counts: Node, isMissing: Node, dtype: DType): Node =>
  reinterpret(unless(isMissing, NaT, counts), dtype);
const asFloats = ({ values }: Times): Node[] => values.map((value) => castBits(value, "float64"));
const lacksQuotient = ({ values, anyNaT }: Times): Node =>
  ops.or(anyNaT, ops.equal(at(values, 1), constantLike(at(values, 1), 0)));

type Build = (times: Times) => Node;

const onCounts =
  (loop: KernelName): Build =>
  ({ values, anyNaT, dtype }) =>
    asTime(ops[loop](...values), anyNaT, dtype);
// A float that does not fit casts to the lowest int64, which is NaT.
const onFloats =
  (loop: KernelName): Build =>
  (times) =>
    asTime(castBits(ops[loop](...asFloats(times)), "int64"), times.anyNaT, times.dtype);

/** Divides as C does, towards zero. */
export function truncatedQuotient(dividend: Node, divisor: Node): Node {
  const size = ops.floorDivide(ops.abs(dividend), ops.abs(divisor));
  return ops.multiply(size, ops.multiply(ops.sign(dividend), ops.sign(divisor)));
}

const byInteger: Build = (times) =>
  asTime(truncatedQuotient(at(times.values, 0), at(times.values, 1)), lacksQuotient(times), times.dtype);

function comparing(relation: Relation, isSwapped = false): Record<string, Build> {
  const build: Build = ({ values, anyNaT }) => {
    const holds = ops[relation](...(isSwapped ? values.toReversed() : values));
    return relation === "notEqual" ? ops.or(anyNaT, holds) : ops.and(ops.not(anyNaT), holds);
  };
  return { "DD TT TI IT": build };
}

/** For each function, how it treats each combination of operands. */
const definitions: Readonly<Record<string, Record<string, Build> | undefined>> = {
  add: { "DT TD TT DI ID TI IT": onCounts("add") },
  subtract: {
    "DT TT DI TI IT": onCounts("subtract"),
    DD: (times) => reinterpret(onCounts("subtract")(times), times.span),
  },
  multiply: { "TI IT": onCounts("multiply"), "TF FT": onFloats("multiply") },
  divide: {
    TI: byInteger,
    TF: onFloats("divide"),
    TT: (times) => unless(times.anyNaT, NaN, ops.divide(...asFloats(times))),
  },
  floorDivide: {
    TI: byInteger,
    TF: onFloats("divide"),
    TT: (times) => unless(lacksQuotient(times), 0, ops.floorDivide(...times.values)),
  },
  remainder: {
    TT: (times) => asTime(ops.remainder(...times.values), lacksQuotient(times), times.dtype),
  },
  maximum: { "DD TT TI IT": onCounts("maximum") },
  minimum: { "DD TT TI IT": onCounts("minimum") },
  negative: { T: onCounts("negative") },
  abs: { T: onCounts("abs") },
  sign: { T: ({ values, dtype }) => reinterpret(ops.sign(...values), dtype) },
  positive: { T: ({ values, dtype }) => reinterpret(at(values, 0), dtype) },
  isnan: { "D T": ({ anyNaT }) => anyNaT },
  isfinite: { "D T": ({ anyNaT }) => ops.not(anyNaT) },
  isinf: { "D T": ({ anyNaT }) => constantLike(anyNaT, false) },
  equal: comparing("equal"),
  notEqual: comparing("notEqual"),
  less: comparing("less"),
  lessEqual: comparing("lessEqual"),
  greater: comparing("less", true),
  greaterEqual: comparing("lessEqual", true),
};

export function applyToTimes(name: string, operands: Operands): Node {
  const letters = operands.items.map(letterOf).join("");
  const [, build] =
    Object.entries(definitions[name] ?? {}).find(([cases]) => cases.split(" ").includes(letters)) ?? [];
  return build ? build(align(operands)) : operands.refuse('For the plain counts, use astype("int64").');
}
