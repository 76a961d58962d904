// Conversions between time units, as integer arithmetic on the counts.
import { isDatetime, type TimeDType, type TimeUnit, unitOf } from "../../../core/dtypes.js";
import { TilewiseError } from "../../../core/errors.js";
import { attoseconds, isCalendarUnit, NaT } from "../../../core/times.js";
import { reinterpret } from "../../expr/casts.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { isNaT } from "./missing.js";

/** Times as their int64 counts of units. */
export const ticksOf = (node: Node): Node => reinterpret(node, "int64");

// The calendar functions count years from March of the year 0, which puts the leap day last. From March, the months
// repeat their lengths every 5 months, which have 153 days. 400 years have 146097 days.

const daysBefore1970 = 719468;

const monthsBefore1970 = 1970 * 12 - 2;

const daysBeforeYear = (year: Node): Node =>
  ops.add(
    ops.subtract(ops.add(ops.multiply(year, 365), ops.floorDivide(year, 4)), ops.floorDivide(year, 100)),
    ops.floorDivide(year, 400),
  );

function daysFromMonths(months: Node): Node {
  const fromMarch = ops.add(months, monthsBefore1970);
  const daysIntoYear = ops.floorDivide(ops.add(ops.multiply(ops.remainder(fromMarch, 12), 153), 2), 5);
  return ops.subtract(ops.add(daysBeforeYear(ops.floorDivide(fromMarch, 12)), daysIntoYear), daysBefore1970);
}

function monthsFromDays(days: Node): Node {
  const day = ops.add(days, daysBefore1970);
  // Going by the mean length of a year is right, or one too many.
  const guess = ops.floorDivide(ops.multiply(ops.add(day, 2), 400), 146097);
  const year = ops.where(ops.less(day, daysBeforeYear(guess)), ops.subtract(guess, 1), guess);
  const month = ops.floorDivide(ops.add(ops.multiply(ops.subtract(day, daysBeforeYear(year)), 5), 2), 153);
  return ops.subtract(ops.add(ops.multiply(year, 12), month), monthsBefore1970);
}

const greatestCommonDivisor = (first: bigint, second: bigint): bigint =>
  second === 0n ? first : greatestCommonDivisor(second, first % second);

/** Counts of one unit as counts of another, rounded down, going by the units' mean lengths. */
function rescale(operation: string, counts: Node, from: TimeUnit, to: TimeUnit): Node {
  const common = greatestCommonDivisor(attoseconds[from], attoseconds[to]);
  const factor = attoseconds[from] / common;
  const divisor = attoseconds[to] / common;
  if (factor >= -NaT || divisor >= -NaT)
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      operation,
      `the time units ${from} and ${to} are too far apart for 64 bits`,
    );
  const scaled = factor === 1n ? counts : ops.multiply(counts, factor);
  return divisor === 1n ? scaled : ops.floorDivide(scaled, divisor);
}

/** The same times in another unit, rounded down. */
export function convertUnit(operation: string, node: Node, dtype: TimeDType): Node {
  const from = unitOf(node.dtype as TimeDType);
  const to = unitOf(dtype);
  if (from === to) return reinterpret(node, dtype);
  const scale = (counts: Node, source: TimeUnit, target: TimeUnit): Node =>
    rescale(operation, counts, source, target);
  const counts = ticksOf(node);
  let converted: Node;
  if (!isDatetime(node.dtype) || isCalendarUnit(from) === isCalendarUnit(to))
    converted = scale(counts, from, to);
  else if (isCalendarUnit(from)) converted = scale(daysFromMonths(scale(counts, from, "M")), "D", to);
  else converted = scale(monthsFromDays(scale(counts, from, "D")), "M", to);
  return reinterpret(ops.where(isNaT(node), counts, converted), dtype);
}
