// NumPy 2's rules for the dtype of a result, with float32 in place of float16.
// src/array/result-types.ts says the same to the compiler.
import {
  type DType,
  dtypes,
  type FloatDType,
  isDatetime,
  isFloat,
  isSigned,
  isTime,
  isTimedelta,
  isUnsigned,
  itemSize,
  type Kind,
  kindOfDType,
  type TimeDType,
  type TimeUnit,
  timeUnits,
  unhandledKind,
  unitOf,
} from "./dtypes.js";
import { isCalendarUnit } from "./times.js";

/** The smallest float that NumPy takes a dtype's values to fit. */
export function floatFor(dtype: DType): FloatDType {
  switch (kindOfDType(dtype)) {
    case "float":
      return dtype as FloatDType;
    case "bool":
    case "signed":
    case "unsigned":
      return itemSize(dtype) <= itemSize("int16") ? "float32" : "float64";
    case "datetime":
    case "timedelta":
      return "float64";
  }
}

/** The dtype of a sum or a product. */
export function sumDType(dtype: DType): DType {
  switch (kindOfDType(dtype)) {
    case "bool":
    case "signed":
      return "int64";
    case "unsigned":
      return "uint64";
    case "float":
    case "datetime":
    case "timedelta":
      return dtype;
  }
}

/** The dtype of a mean or a quotient. */
export function meanDType(dtype: DType): DType {
  switch (kindOfDType(dtype)) {
    case "bool":
    case "signed":
    case "unsigned":
      return "float64";
    case "float":
    case "datetime":
    case "timedelta":
      return dtype;
  }
}

/** The dtype in which totals of a dtype are accumulated. Unsigned integers wrap in int64 to the same bits. */
export function accumulatorDType(dtype: DType): DType {
  switch (kindOfDType(dtype)) {
    case "float":
      return "float64";
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return "int64";
  }
}

function promoteTimes(first: TimeDType, second: TimeDType): TimeDType | undefined {
  const [coarse, fine] =
    timeUnits.indexOf(unitOf(first)) < timeUnits.indexOf(unitOf(second)) ? [first, second] : [second, first];
  const unit: TimeUnit = unitOf(fine);
  // A span of months is no fixed number of days.
  if (isTimedelta(coarse) && isCalendarUnit(unitOf(coarse)) && !isCalendarUnit(unit)) return undefined;
  return isDatetime(first) || isDatetime(second) ? `datetime64[${unit}]` : `timedelta64[${unit}]`;
}

/** Of two dtypes, the one whose kind ranks higher decides how they are promoted. */
const kindRanks: Record<Kind, number> = {
  bool: 0,
  unsigned: 1,
  signed: 2,
  float: 3,
  timedelta: 4,
  datetime: 5,
};

const signedDTypes = dtypes.filter(isSigned);

/** The dtype that holds the values of both, if there is one. */
export function promote(first: DType, second: DType): DType | undefined {
  if (first === second) return first;
  if (isTime(first) && isTime(second)) return promoteTimes(first, second);
  const isInOrder = kindRanks[kindOfDType(first)] <= kindRanks[kindOfDType(second)];
  const lower = isInOrder ? first : second;
  const higher = isInOrder ? second : first;
  const kind = kindOfDType(higher);
  switch (kind) {
    case "bool":
    case "unsigned":
      return itemSize(lower) > itemSize(higher) ? lower : higher;
    case "signed": {
      // A signed integer must be twice as wide as an unsigned one to hold it, and none holds uint64.
      const size = Math.max(itemSize(higher), isUnsigned(lower) ? 2 * itemSize(lower) : itemSize(lower));
      return signedDTypes.find((dtype) => itemSize(dtype) === size) ?? "float64";
    }
    case "float":
      return floatFor(lower) === "float64" ? "float64" : higher;
    case "timedelta":
      return promote(lower, "int64") === "int64" ? higher : undefined;
    case "datetime":
      return undefined;
    default:
      return unhandledKind(kind);
  }
}

/**
 * `promote` for one or more dtypes. Floats go first, since two small integers fit float32 where their common type
 * would not.
 */
export function promoteAll(given: readonly DType[]): DType | undefined {
  const ordered = [...given.filter(isFloat), ...given.filter((dtype) => !isFloat(dtype))];
  return ordered.reduce<DType | undefined>((joined, next) => joined && promote(joined, next), ordered[0]);
}
