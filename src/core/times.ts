// NumPy's time units. A time is a count of units, since 1970 for a datetime.
import type { TimeUnit } from "./dtypes.js";

/** The count that stands for "not a time": the lowest int64. */
export const NaT = -(1n << 63n);

const second = 10n ** 18n;
const day = 86400n * second;
// A year is the mean of the Gregorian calendar's 400-year cycle, which is what NumPy converts spans by.
const year = (146097n * day) / 400n;

/** The length of each unit, in attoseconds. */
export const attoseconds: Readonly<Record<TimeUnit, bigint>> = {
  Y: year,
  M: year / 12n,
  W: 7n * day,
  D: day,
  h: 3600n * second,
  m: 60n * second,
  s: second,
  ms: 10n ** 15n,
  us: 10n ** 12n,
  ns: 10n ** 9n,
  ps: 10n ** 6n,
  fs: 10n ** 3n,
  as: 1n,
};

/** Whether a unit's length depends on the date. */
export const isCalendarUnit = (unit: TimeUnit): boolean => unit === "Y" || unit === "M";

/** The units from 1970 to a date, rounded down. */
export function countUnits(date: Date, unit: TimeUnit): bigint {
  if (Number.isNaN(date.getTime())) return NaT;
  const years = date.getUTCFullYear() - 1970;
  if (isCalendarUnit(unit)) return BigInt(unit === "Y" ? years : years * 12 + date.getUTCMonth());
  const instant = BigInt(date.getTime()) * attoseconds.ms;
  const length = attoseconds[unit];
  return instant / length - (instant % length < 0n ? 1n : 0n);
}
