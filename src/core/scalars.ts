// Single values, between JavaScript and the bytes of a cell.
import { types } from "node:util";

import {
  bytesOf,
  dataOver,
  type DType,
  type IntegerDType,
  integerRange,
  isDatetime,
  isFloat,
  isTime,
  itemSize,
  type ScalarOf,
  storageOf,
  type TypedArray,
  unitOf,
} from "./dtypes.js";
import { invalid, show, TilewiseError } from "./errors.js";
import { at } from "./lists.js";
import { countUnits, NaT } from "./times.js";

/** A number that counts as a float even when it is whole. `tw.float` makes one. */
export class WeakFloat {
  readonly value: number;
  // Keeps TypeScript from taking any object with a `value` for one of these.
  declare private readonly weak: true;

  /** @internal */
  constructor(value: number) {
    this.value = value;
  }
}

/** A single value that can stand beside an array. */
export type Scalar = number | bigint | boolean | Date | WeakFloat;

export type ScalarKind = "bool" | "integer" | "float" | "date";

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

/**
 * A scalar as the typed array of `dtype` takes it. As in NumPy, an integer type drops the fraction of a
 * float but refuses a value outside its range.
 */
export function toCell(operation: string, scalar: unknown, dtype: DType): number | bigint {
  if (!isScalar(scalar)) throw invalid(operation, "a value", "a number, bigint, boolean or Date", scalar);
  const value = scalar instanceof WeakFloat ? scalar.value : scalar;
  const refuse = (remedy?: string): TilewiseError =>
    new TilewiseError("INVALID_VALUE", operation, `${show(value)} does not fit ${dtype}`, {
      received: value,
      remedy,
    });

  let whole: bigint;
  if (typeof value === "object") {
    if (!isDatetime(dtype)) throw refuse('A Date needs a dtype such as "datetime64[ms]".');
    whole = countUnits(value, unitOf(dtype));
  } else if (dtype === "bool") {
    return Number(value) === 0 ? 0 : 1;
  } else if (isFloat(dtype)) {
    return Number(value);
  } else if (typeof value === "number" && !Number.isFinite(value)) {
    if (isTime(dtype) && Number.isNaN(value)) return NaT;
    throw refuse();
  } else {
    whole = BigInt(typeof value === "number" ? Math.trunc(value) : value);
  }
  const [lowest, highest] = integerRange(storageOf(dtype) as IntegerDType);
  if (whole < lowest || whole > highest) throw refuse(`It holds ${lowest} to ${highest}; use a wider dtype.`);
  return itemSize(dtype) === 8 ? whole : Number(whole);
}

/** A typed array that holds these scalars. */
export function encodeData(operation: string, scalars: readonly unknown[], dtype: DType): TypedArray {
  const data = dataOver(dtype, new ArrayBuffer(scalars.length * itemSize(dtype)));
  for (const [index, scalar] of scalars.entries()) data[index] = toCell(operation, scalar, dtype);
  return data;
}

/** The bytes of cells that hold these scalars. */
export const encodeCells = (operation: string, scalars: readonly unknown[], dtype: DType): Uint8Array =>
  bytesOf(encodeData(operation, scalars, dtype));

/** The scalar in one of the cells that `bytes` holds. */
export function decodeCell<D extends DType>(bytes: Uint8Array, dtype: D, index = 0): ScalarOf<D> {
  const size = itemSize(dtype);
  const copy = new Uint8Array(bytes.subarray(index * size, (index + 1) * size));
  const value = at<number | bigint>(dataOver<DType>(dtype, copy.buffer), 0);
  return (dtype === "bool" ? value !== 0 : value) as ScalarOf<D>;
}
