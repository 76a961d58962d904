// Casts a column's cells from one dtype to another. A cast never changes a value: one that does not fit is an error.
import {
  bytesOf,
  type DType,
  type IntegerDType,
  integerRange,
  isTime,
  itemSize,
  kindOfDType,
  storageOf,
  type TimeDType,
  unitOf,
} from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { allocateData } from "../core/ndarrays.js";
import { cellsOver, type Column } from "./columns.js";
import { convertTimeCount, exportedDType } from "./times.js";

/** Gives a value in another dtype, or undefined if that dtype has no equal value. */
type ExactCast = (value: number | bigint) => number | bigint | undefined;

/** The lowest and highest value of a dtype that is stored as an integer: bool, an integer or a time. */
export function integerBounds(dtype: DType): [bigint, bigint] {
  return dtype === "bool" ? [0n, 1n] : integerRange(storageOf(dtype) as IntegerDType);
}

function castToFloat(to: DType): ExactCast {
  return (value) => {
    const rounded = to === "float32" ? Math.fround(Number(value)) : Number(value);
    // Unlike `!==`, these comparisons let NaN through, and compare a number with a bigint by value.
    return rounded < value || rounded > value ? undefined : rounded;
  };
}

function castToInteger(to: DType): ExactCast {
  const [low, high] = integerBounds(to);
  const toCell = itemSize(to) === 8 ? BigInt : Number;
  return (value) =>
    value >= low && value <= high && (typeof value === "bigint" || Number.isInteger(value))
      ? toCell(value)
      : undefined;
}

function castBetweenTimes(from: TimeDType, to: TimeDType): ExactCast {
  const toInteger = castToInteger(to);
  return (value) => {
    const { floor, isExact } = convertTimeCount(BigInt(value), unitOf(from), unitOf(to));
    return isExact ? toInteger(floor) : undefined;
  };
}

function exactCast(from: DType, to: DType): ExactCast {
  switch (kindOfDType(to)) {
    case "float":
      return castToFloat(to);
    case "bool":
    case "signed":
    case "unsigned":
      return castToInteger(to);
    case "datetime":
    case "timedelta":
      return isTime(from) ? castBetweenTimes(from, to as TimeDType) : castToInteger(to);
  }
}

/** A column's cells in another dtype. Between an integer and a time, the integer counts the time's unit. */
export function castCells(operation: string, name: string, column: Column, from: DType, to: DType): Column {
  if (from === to || (storageOf(from) === storageOf(to) && isTime(from) !== isTime(to))) return column;
  const source = cellsOver(from, column.data);
  const convert = exactCast(from, to);
  const target = allocateData(operation, to, column.length);
  for (let row = 0; row < column.length; row++) {
    if (column.validity?.[row] === 0) continue;
    const value = convert(source[row] as number | bigint);
    if (value === undefined)
      throw new TilewiseError(
        "DTYPE_MISMATCH",
        operation,
        `the column ${show(name)} holds the ${from} value ${String(source[row])}, which ${to} cannot hold`,
        { received: source[row] },
      );
    target[row] = value;
  }
  return { ...column, data: bytesOf(target) };
}

/** A column's cells as Arrow and SQL store them: in the dtype of `exportedDType`, and with days in 32 bits. */
export function exportedCells(operation: string, name: string, column: Column, dtype: DType): Column {
  const exported = exportedDType(dtype);
  const cast = castCells(operation, name, column, dtype, exported);
  return exported === "datetime64[D]" ? castCells(operation, name, cast, exported, "int32") : cast;
}
