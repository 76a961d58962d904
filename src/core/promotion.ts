// NumPy 2's rules for the dtype of a result, with float32 in place of float16.
import {
  type DType,
  type FloatDType,
  isDatetime,
  isFloat,
  isTime,
  isTimedelta,
  itemSize,
  kindOfDType,
  type SignedDType,
  type TimeDType,
  type TimeUnit,
  timeUnits,
  unitOf,
} from "./dtypes.js";
import { isCalendarUnit } from "./times.js";

/** The smallest float that NumPy takes a dtype's values to fit. */
export function floatFor(dtype: DType): FloatDType {
  return isFloat(dtype) ? dtype : itemSize(dtype) <= 2 ? "float32" : "float64";
}

function promoteTimes(first: TimeDType, second: TimeDType): TimeDType | undefined {
  const [coarse, fine] =
    timeUnits.indexOf(unitOf(first)) < timeUnits.indexOf(unitOf(second)) ? [first, second] : [second, first];
  const unit: TimeUnit = unitOf(fine);
  // A span of months is no fixed number of days.
  if (isTimedelta(coarse) && isCalendarUnit(unitOf(coarse)) && !isCalendarUnit(unit)) return undefined;
  return isDatetime(first) || isDatetime(second) ? `datetime64[${unit}]` : `timedelta64[${unit}]`;
}

/** The dtype that holds the values of both, if there is one. */
export function promote(first: DType, second: DType): DType | undefined {
  if (first === second) return first;
  if (isTime(first) && isTime(second)) return promoteTimes(first, second);
  if (isTime(first) || isTime(second)) {
    const [time, other] = isTime(first) ? [first, second] : [second, first];
    return isTimedelta(time) && !isFloat(other) && other !== "uint64" ? time : undefined;
  }
  if (first === "bool") return second;
  if (second === "bool") return first;
  if (isFloat(first) || isFloat(second))
    return floatFor(first) === floatFor(second) ? floatFor(first) : "float64";
  if (kindOfDType(first) === kindOfDType(second)) return itemSize(first) > itemSize(second) ? first : second;
  const [signed, unsigned] = kindOfDType(first) === "signed" ? [first, second] : [second, first];
  if (unsigned === "uint64") return "float64";
  return `int${8 * Math.max(itemSize(signed), 2 * itemSize(unsigned))}` as SignedDType;
}

/** The same for one or more. Floats go first, since two small integers fit float32 where their common type would not. */
export function promoteAll(dtypes: readonly DType[]): DType | undefined {
  const [first, ...rest] = [...dtypes.filter(isFloat), ...dtypes.filter((dtype) => !isFloat(dtype))];
  return rest.reduce((joined, next) => joined && promote(joined, next), first);
}
