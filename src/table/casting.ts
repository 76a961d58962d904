import {
  bytesOf,
  type DType,
  type IntegerDType,
  integerRange,
  isFloat,
  isTime,
  itemSize,
  storageOf,
  unitOf,
} from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { allocateData } from "../core/ndarrays.js";
import { cellsOver, type Column } from "./columns.js";
import { recount, shownDType } from "./times.js";

/** A value of `from` as one of `to`, or undefined if `to` has none that is equal. */
function exactCast(from: DType, to: DType): (value: number | bigint) => number | bigint | undefined {
  if (isFloat(to)) {
    return (value) => {
      const rounded = to === "float32" ? Math.fround(Number(value)) : Number(value);
      return rounded < value || rounded > value ? undefined : rounded;
    };
  }
  const [low, high] = to === "bool" ? [0n, 1n] : integerRange(storageOf(to) as IntegerDType);
  const make = itemSize(to) === 8 ? BigInt : Number;
  const within = (value: number | bigint): number | bigint | undefined =>
    value >= low && value <= high && (typeof value === "bigint" || Number.isInteger(value))
      ? make(value)
      : undefined;
  if (!isTime(from) || !isTime(to)) return within;
  return (value) => {
    const { floor, isExact } = recount(BigInt(value), unitOf(from), unitOf(to));
    return isExact ? within(floor) : undefined;
  };
}

/** A column's cells in another dtype, which must hold every one of them exactly. An integer and a time are a count of its unit. */
export function castCells(operation: string, name: string, column: Column, from: DType, to: DType): Column {
  if (from === to || (storageOf(from) === storageOf(to) && isTime(from) !== isTime(to))) return column;
  const [source, convert] = [cellsOver(from, column.data), exactCast(from, to)];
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

/** The cells as Arrow and SQL lay them out, in which days take 32 bits. */
export function commonCells(operation: string, name: string, column: Column, dtype: DType): Column {
  const common = shownDType(dtype);
  const cast = castCells(operation, name, column, dtype, common);
  return common === "datetime64[D]" ? castCells(operation, name, cast, common, "int32") : cast;
}
