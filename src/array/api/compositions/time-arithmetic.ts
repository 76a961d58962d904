// The parts from which operations.ts says what the elementwise functions do with datetimes and timedeltas.
// The arithmetic is on int64 counts of the operands' finest unit, and NaT spreads as NaN does.
import { type DType, isTime, type Kind, kindOfDType, type TimeDType, unitOf } from "../../../core/dtypes.js";
import { at } from "../../../core/lists.js";
import { promote } from "../../../core/promotion.js";
import { kindOfScalar, type Scalar } from "../../../core/scalars.js";
import { NaT } from "../../../core/times.js";
import { castBits, reinterpret } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { type NodeFunction, ops } from "../../expr/ops.js";
import { useCounts } from "../support/casting.js";
import { type ArrayOrScalar, type Operands, ownDType } from "../support/operands.js";
import type { Comparison } from "./comparisons.js";
import { isNaT } from "./missing.js";
import { ticksOf } from "./time-units.js";

/** What an operand counts as in arithmetic with times. */
type Role = "datetime" | "timedelta" | "integer" | "float";

const roles: Record<Kind, Role> = {
  bool: "integer",
  signed: "integer",
  unsigned: "integer",
  float: "float",
  datetime: "datetime",
  timedelta: "timedelta",
};

function roleOf(item: ArrayOrScalar): Role {
  const dtype = ownDType(item) ?? (kindOfScalar(item as Scalar) === "float" ? "float64" : "int64");
  return roles[kindOfDType(dtype)];
}

/** The operands of one call, in one unit. */
export interface AlignedTimes {
  /** Times as counts of the common unit; other operands as int64 or float64. */
  readonly values: readonly Node[];
  readonly anyNaT: Node;
  /** The operands' common time dtype, and the timedelta that has its unit. */
  readonly dtype: TimeDType;
  readonly span: TimeDType;
}

type Signature = Role | `${Role}, ${Role}`;
type Build = (times: AlignedTimes) => Node;

/** What a function does with each combination of operands that it accepts. */
export type TimeRules = Partial<Record<Signature, Build>>;

/** The rules that treat several combinations of operands alike. */
export const forEachOf = (signatures: readonly Signature[], build: Build): TimeRules =>
  Object.fromEntries(signatures.map((signature) => [signature, build]));

/** The combinations that have a common unit to add or compare in. An integer counts as a timedelta of that unit. */
export const twoTimedeltas = ["timedelta, timedelta", "timedelta, integer", "integer, timedelta"] as const;
export const twoOfAKind = ["datetime, datetime", ...twoTimedeltas] as const;

function align(operands: Operands): AlignedTimes {
  const timeTypes = operands.items.flatMap((item) => ownDType(item) ?? []).filter(isTime);
  const dtype = timeTypes.reduce<DType>(
    (joined, next) =>
      promote(joined, next) ?? operands.refuse("Months and years have no fixed length in days."),
    at(timeTypes, 0),
  ) as TimeDType;
  const span = `timedelta64[${unitOf(dtype)}]` as const;
  const targets: Record<Role, DType> = {
    datetime: dtype,
    timedelta: span,
    integer: "int64",
    float: "float64",
  };
  const nodes = operands.items.map((item) => operands.nodeAs(item, targets[roleOf(item)]));
  const anyNaT = nodes
    .filter((node) => isTime(node.dtype))
    .map(isNaT)
    .reduce((any, flags) => ops.or(any, flags));
  return { values: nodes.map((node) => (isTime(node.dtype) ? ticksOf(node) : node)), anyNaT, dtype, span };
}

/** Applies a function to operands of which at least one is a time, or refuses them if it has no rule for them. */
export function applyToTimes(rules: TimeRules | undefined, operands: Operands): Node {
  const build = rules?.[operands.items.map(roleOf).join(", ") as Signature];
  return build ? build(align(operands)) : operands.refuse(useCounts);
}

const asTime = (counts: Node, isInvalid: Node, dtype: DType): Node =>
  reinterpret(ops.where(isInvalid, NaT, counts), dtype);
const asFloats = ({ values }: AlignedTimes): Node[] => values.map((value) => castBits(value, "float64"));
const lacksQuotient = ({ values, anyNaT }: AlignedTimes): Node => ops.or(anyNaT, ops.equal(at(values, 1), 0));

/** Calculates with the counts, and gives a time. */
export function onCounts(calculate: NodeFunction): Build {
  return ({ values, anyNaT, dtype }) => asTime(calculate(...values), anyNaT, dtype);
}

/** Calculates in float64, and gives a time. A float that does not fit casts to the lowest int64, which is NaT. */
export function onFloats(calculate: NodeFunction): Build {
  return (times) => asTime(castBits(calculate(...asFloats(times)), "int64"), times.anyNaT, times.dtype);
}

/** Divides as C does, towards zero. */
export function truncatedQuotient(dividend: Node, divisor: Node): Node {
  const size = ops.floorDivide(ops.abs(dividend), ops.abs(divisor));
  return ops.multiply(size, ops.multiply(ops.sign(dividend), ops.sign(divisor)));
}

/** The timedelta from one datetime to another. */
export const timeBetween: Build = (times) => reinterpret(onCounts(ops.subtract)(times), times.span);

/** A timedelta divided by a number, which is the same for `divide` and `floorDivide`. */
export const timedeltaByNumber: TimeRules = {
  "timedelta, integer": (times) =>
    asTime(truncatedQuotient(at(times.values, 0), at(times.values, 1)), lacksQuotient(times), times.dtype),
  "timedelta, float": onFloats(ops.divide),
};

export const ratioOfTimedeltas: Build = (times) =>
  ops.where(times.anyNaT, NaN, ops.divide(...asFloats(times)));

export const wholeRatioOfTimedeltas: Build = (times) =>
  ops.where(lacksQuotient(times), 0, ops.floorDivide(...times.values));

export const remainderOfTimedeltas: Build = (times) =>
  asTime(ops.remainder(...times.values), lacksQuotient(times), times.dtype);

/** The rules of a comparison. NaT is unequal to everything, and has no other relation to anything. */
export function comparingTimes({ relation, isSwapped }: Comparison): TimeRules {
  return forEachOf(twoOfAKind, ({ values, anyNaT }) => {
    const isRelated = ops[relation](...(isSwapped ? values.toReversed() : values));
    return relation === "notEqual" ? ops.or(anyNaT, isRelated) : ops.and(ops.not(anyNaT), isRelated);
  });
}
