// Single values, between JavaScript and the bytes of a cell.
import { types } from "node:util";

import {
  bytesOf,
  dataOver,
  type DType,
  holdsBigInts,
  type IntegerDType,
  integerRange,
  isDatetime,
  isTime,
  itemSize,
  kindOfDType,
  type ScalarOf,
  storageOf,
  type TypedArray,
  unitOf,
} from "./dtypes.js";
import { invalid, show, TilewiseError } from "./errors.js";
import { countUnits, NaT } from "./times.js";

/** A number that counts as a float even when it is whole. `tw.float` makes one. */
export class WeakFloat {
  readonly value: number;
  // This private field keeps TypeScript from taking any object with a `value` for one of these.
  declare private readonly weak: true;

  /** @internal */
  constructor(value: number) {
    this.value = value;
  }
}

/** A single value that can stand beside an array. */
export type Scalar = number | bigint | boolean | Date | WeakFloat;

type ScalarKind = "bool" | "integer" | "float" | "date";

export function isScalar(value: unknown): value is Scalar {
  const type = typeof value;
  return (
    type === "number" ||
    type === "bigint" ||
    type === "boolean" ||
    value instanceof WeakFloat ||
    types.isDate(value)
  );
}

/** What a scalar counts as in promotion. A number that is whole and exact is an integer. */
export function kindOfScalar(value: Scalar): ScalarKind {
  if (typeof value === "boolean") return "bool";
  if (typeof value === "bigint" || Number.isSafeInteger(value)) return "integer";
  return types.isDate(value) ? "date" : "float";
}

/** The dtype that a scalar has when no array decides. */
export function defaultDType(value: Scalar): DType {
  if (typeof value === "boolean") return "bool";
  if (typeof value === "bigint") return "int64";
  return types.isDate(value) ? "datetime64[ms]" : "float64";
}

function misfitError(operation: string, value: unknown, dtype: DType, remedy?: string): TilewiseError {
  const problem = `${show(value)} does not fit ${dtype}`;
  return new TilewiseError("INVALID_VALUE", operation, problem, { received: value, remedy });
}

/** The cell of an integer or time dtype that holds a whole number. `value` is what the user gave, for the error. */
function wholeCell(operation: string, whole: bigint, dtype: DType, value: unknown): number | bigint {
  const [lowest, highest] = integerRange(storageOf(dtype) as IntegerDType);
  if (whole >= lowest && whole <= highest) return holdsBigInts(dtype) ? whole : Number(whole);
  throw misfitError(operation, value, dtype, `It holds ${lowest} to ${highest}; use a wider dtype.`);
}

/**
 * A scalar as the typed array of `dtype` takes it. As in NumPy, an integer type drops the fraction of a
 * float but refuses a value outside its range.
 */
export function toCell(operation: string, scalar: unknown, dtype: DType): number | bigint {
  if (!isScalar(scalar)) throw invalid(operation, "a value", "a number, bigint, boolean or Date", scalar);
  const value = scalar instanceof WeakFloat ? scalar.value : scalar;
  if (typeof value === "object") {
    if (isDatetime(dtype)) return wholeCell(operation, countUnits(value, unitOf(dtype)), dtype, value);
    throw misfitError(operation, value, dtype, 'A Date needs a dtype such as "datetime64[ms]".');
  }
  switch (kindOfDType(dtype)) {
    case "bool":
      return Number(value) === 0 ? 0 : 1;
    case "float":
      return Number(value);
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      if (typeof value !== "number") return wholeCell(operation, BigInt(value), dtype, value);
      if (Number.isFinite(value)) return wholeCell(operation, BigInt(Math.trunc(value)), dtype, value);
      if (isTime(dtype) && Number.isNaN(value)) return NaT;
      throw misfitError(operation, value, dtype);
  }
}

/** A function that stores a scalar in one of the cells that `data` holds. */
export function cellWriter(
  operation: string,
  dtype: DType,
  data: TypedArray,
): (index: number, scalar: unknown) => void {
  switch (kindOfDType(dtype)) {
    case "bool":
    case "signed":
    case "unsigned":
    case "float":
    case "datetime":
    case "timedelta":
      return (index, scalar) => {
        data[index] = toCell(operation, scalar, dtype);
      };
  }
}

/** A function that gives the scalar in one of the cells that `data` holds. */
export function cellReader<D extends DType>(dtype: D, data: TypedArray): (index: number) => ScalarOf<D> {
  switch (kindOfDType(dtype)) {
    case "bool":
      return (index) => (data[index] !== 0) as ScalarOf<D>;
    case "signed":
    case "unsigned":
    case "float":
    case "datetime":
    case "timedelta":
      return (index) => data[index] as ScalarOf<D>;
  }
}

/** A typed array that holds these scalars. */
export function encodeData(operation: string, scalars: readonly unknown[], dtype: DType): TypedArray {
  const data = dataOver(dtype, new ArrayBuffer(scalars.length * itemSize(dtype)));
  const write = cellWriter(operation, dtype, data);
  for (const [index, scalar] of scalars.entries()) write(index, scalar);
  return data;
}

/** The bytes of cells that hold these scalars. */
export const encodeCells = (operation: string, scalars: readonly unknown[], dtype: DType): Uint8Array =>
  bytesOf(encodeData(operation, scalars, dtype));

/** The scalar in one of the cells that `bytes` holds. */
export function decodeCell<D extends DType>(bytes: Uint8Array, dtype: D, index = 0): ScalarOf<D> {
  const size = itemSize(dtype);
  const copy = new Uint8Array(bytes.subarray(index * size, (index + 1) * size));
  if (copy.length < size)
    throw new RangeError(`there is no cell ${index} in ${bytes.length} bytes of ${dtype}`);
  return cellReader(dtype, dataOver<DType>(dtype, copy.buffer))(0);
}
