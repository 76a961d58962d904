// Converts times between units. TileDB has thirteen units, and Arrow and SQL have five.
import { type DType, isDatetime, isTime, type TimeUnit, unitOf } from "../core/dtypes.js";
import { attoseconds, isCalendarUnit } from "../core/times.js";
import { allValid, cellsOver, type Column } from "./columns.js";

const floorDivide = (top: bigint, bottom: bigint): bigint => top / bottom - (top % bottom < 0n ? 1n : 0n);

/**
 * The Gregorian calendar repeats every 400 years. `Date` is used only within one such era, where it cannot overflow.
 */
const era = { days: 146097n, months: 4800n };
const dayMilliseconds = 86_400_000;

function toAttoseconds(count: bigint, unit: TimeUnit): bigint {
  if (!isCalendarUnit(unit)) return count * attoseconds[unit];
  const months = unit === "Y" ? count * 12n : count;
  const days =
    (months / era.months) * era.days + BigInt(Date.UTC(1970, Number(months % era.months)) / dayMilliseconds);
  return days * attoseconds.D;
}

/** Converts a time to another unit, rounding down, and says whether that was exact. */
export function convertTimeCount(
  count: bigint,
  from: TimeUnit,
  to: TimeUnit,
): { floor: bigint; isExact: boolean } {
  const time = toAttoseconds(count, from);
  let floor = floorDivide(time, attoseconds[isCalendarUnit(to) ? "D" : to]);
  if (isCalendarUnit(to)) {
    const date = new Date(Number(floor % era.days) * dayMilliseconds);
    const months =
      (floor / era.days) * era.months + BigInt((date.getUTCFullYear() - 1970) * 12 + date.getUTCMonth());
    floor = to === "Y" ? floorDivide(months, 12n) : months;
  }
  return { floor, isExact: toAttoseconds(floor, to) === time };
}

/** The dtype in which Arrow and SQL see a dtype. A time finer than nanoseconds becomes its plain count. */
export function exportedDType(dtype: DType): DType {
  if (!isTime(dtype)) return dtype;
  const unit = unitOf(dtype);
  const kind = isDatetime(dtype) ? "datetime64" : "timedelta64";
  if (attoseconds[unit] < attoseconds.ns) return "int64";
  if (attoseconds[unit] >= attoseconds.D) return `${kind}[D]`;
  return attoseconds[unit] > attoseconds.s ? `${kind}[s]` : dtype;
}

/** Marks each NaT in a column of times as null. */
export function withNullTimes(column: Column): Column {
  // NaT is the lowest int64. It is tested as two words, since reading a 64-bit integer allocates a bigint.
  const words = cellsOver("int32", column.data);
  let validity: Uint8Array | undefined;
  for (let row = 0; row < column.length; row++) {
    if (words[2 * row + 1] !== -(2 ** 31) || words[2 * row] !== 0) continue;
    validity ??= column.validity?.slice() ?? allValid(column.length);
    validity[row] = 0;
  }
  return validity ? { ...column, validity } : column;
}
