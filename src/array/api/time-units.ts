// Conversions between time units, as integer arithmetic on the counts.
import { isDatetime, type TimeDType, type TimeUnit, unitOf } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { attoseconds, isCalendarUnit, NaT } from "../../core/times.js";
import { choose, like, minus, modulo, plus, reinterpret, test, times, wholeOver } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";

export const ticksOf = (node: Node): Node => reinterpret(node, "int64");
export const isNaT = (node: Node): Node => test("equal", node, like(node, NaT));

// Both calendar functions count years from March, which puts the leap day last.
const daysBefore1970 = 719468;
const monthsBefore1970 = 1970 * 12 - 2;
const daysBeforeYear = (year: Node): Node =>
  plus(minus(plus(times(year, 365), wholeOver(year, 4)), wholeOver(year, 100)), wholeOver(year, 400));

function daysFromMonths(months: Node): Node {
  const fromMarch = plus(months, monthsBefore1970);
  const daysIntoYear = wholeOver(plus(times(modulo(fromMarch, 12), 153), 2), 5);
  return minus(plus(daysBeforeYear(wholeOver(fromMarch, 12)), daysIntoYear), daysBefore1970);
}

function monthsFromDays(days: Node): Node {
  const day = plus(days, daysBefore1970);
  // Going by the mean length of a year is right, or one too many.
  const guess = wholeOver(times(plus(day, 2), 400), 146097);
  const year = choose(test("less", day, daysBeforeYear(guess)), minus(guess, 1), guess);
  const month = wholeOver(plus(times(minus(day, daysBeforeYear(year)), 5), 2), 153);
  return minus(plus(times(year, 12), month), monthsBefore1970);
}

function rescale(operation: string, counts: Node, from: TimeUnit, to: TimeUnit): Node {
  let [common, rest] = [attoseconds[from], attoseconds[to]];
  while (rest !== 0n) [common, rest] = [rest, common % rest];
  const [factor, divisor] = [attoseconds[from] / common, attoseconds[to] / common];
  if (factor >= -NaT || divisor >= -NaT)
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      operation,
      `the time units ${from} and ${to} are too far apart for 64 bits`,
    );
  const scaled = factor === 1n ? counts : times(counts, factor);
  return divisor === 1n ? scaled : wholeOver(scaled, divisor);
}

/** The same times in another unit, rounded down. */
export function convertUnit(operation: string, node: Node, dtype: TimeDType): Node {
  const [from, to] = [unitOf(node.dtype as TimeDType), unitOf(dtype)];
  if (from === to) return reinterpret(node, dtype);
  const scale = (counts: Node, source: TimeUnit, target: TimeUnit): Node =>
    rescale(operation, counts, source, target);
  const counts = ticksOf(node);
  let converted: Node;
  if (!isDatetime(node.dtype) || isCalendarUnit(from) === isCalendarUnit(to))
    converted = scale(counts, from, to);
  else if (isCalendarUnit(from)) converted = scale(daysFromMonths(scale(counts, from, "M")), "D", to);
  else converted = scale(monthsFromDays(scale(counts, from, "D")), "M", to);
  return reinterpret(choose(isNaT(node), counts, converted), dtype);
}
