// TileDB counts time in thirteen units, and Arrow and SQL in five.
import { type DType, isDatetime, isTime, type TimeUnit, unitOf } from "../core/dtypes.js";
import { attoseconds, isCalendarUnit } from "../core/times.js";
import { cellsOver, type Column } from "./columns.js";

const floorDivide = (top: bigint, bottom: bigint): bigint => top / bottom - (top % bottom < 0n ? 1n : 0n);

/** The Gregorian calendar repeats itself after so many days and months. */
const era = { days: 146097n, months: 4800n };
const dayMilliseconds = 86_400_000;

function toAttoseconds(count: bigint, unit: TimeUnit): bigint {
  if (!isCalendarUnit(unit)) return count * attoseconds[unit];
  const months = unit === "Y" ? count * 12n : count;
  const days =
    (months / era.months) * era.days + BigInt(Date.UTC(1970, Number(months % era.months)) / dayMilliseconds);
  return days * attoseconds.D;
}

/** The count of `to` in which a time falls, and whether the time is at its very start. */
export function recount(count: bigint, from: TimeUnit, to: TimeUnit): { floor: bigint; isExact: boolean } {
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

/** The type that Arrow and SQL show a dtype as. Below nanoseconds they have only the count. */
export function shownDType(dtype: DType): DType {
  if (!isTime(dtype)) return dtype;
  const [unit, kind] = [unitOf(dtype), isDatetime(dtype) ? "datetime64" : "timedelta64"] as const;
  if (attoseconds[unit] < attoseconds.ns) return "int64";
  if (attoseconds[unit] >= attoseconds.D) return `${kind}[D]`;
  return attoseconds[unit] > attoseconds.s ? `${kind}[s]` : dtype;
}

/** The same column, in which NaT is null. */
export function withNullTimes(column: Column): Column {
  const words = cellsOver("int32", column.data);
  let validity: Uint8Array | undefined;
  for (let row = 0; row < column.length; row++) {
    if (words[2 * row + 1] !== -(2 ** 31) || words[2 * row] !== 0) continue;
    (validity ??= column.validity?.slice() ?? new Uint8Array(column.length).fill(1))[row] = 0;
  }
  return validity ? { ...column, validity } : column;
}
