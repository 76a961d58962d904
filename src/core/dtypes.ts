import { types } from "node:util";

import { show, TilewiseError } from "./errors.js";
import { suggest } from "./options.js";

export const timeUnits = ["Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as"] as const;
export type TimeUnit = (typeof timeUnits)[number];

export type SignedDType = "int8" | "int16" | "int32" | "int64";
export type UnsignedDType = "uint8" | "uint16" | "uint32" | "uint64";
export type IntegerDType = SignedDType | UnsignedDType;
export type FloatDType = "float32" | "float64";
export type NumberDType = IntegerDType | FloatDType;
export type DatetimeDType = `datetime64[${TimeUnit}]`;
export type TimedeltaDType = `timedelta64[${TimeUnit}]`;
export type TimeDType = DatetimeDType | TimedeltaDType;

/** The type of an array's cells. Later releases may add to this list. */
export type DType = "bool" | NumberDType | TimeDType;

const constructors = {
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  float32: Float32Array,
  float64: Float64Array,
} as const;

interface DataByDType {
  bool: Uint8Array<ArrayBuffer>;
  int8: Int8Array<ArrayBuffer>;
  int16: Int16Array<ArrayBuffer>;
  int32: Int32Array<ArrayBuffer>;
  int64: BigInt64Array<ArrayBuffer>;
  uint8: Uint8Array<ArrayBuffer>;
  uint16: Uint16Array<ArrayBuffer>;
  uint32: Uint32Array<ArrayBuffer>;
  uint64: BigUint64Array<ArrayBuffer>;
  float32: Float32Array<ArrayBuffer>;
  float64: Float64Array<ArrayBuffer>;
}

/** The typed array that holds cells of a dtype. */
export type DataOf<D extends DType> = D extends keyof DataByDType
  ? DataByDType[D]
  : BigInt64Array<ArrayBuffer>;

/** The JavaScript value of one cell of a dtype. */
export type ScalarOf<D extends DType> = D extends "bool"
  ? boolean
  : D extends "int64" | "uint64" | TimeDType
    ? bigint
    : number;

export type TypedArray = NodeJS.TypedArray;

/** The dtype of a typed array's cells. */
export type DTypeOfData<T extends TypedArray> = T extends Uint8ClampedArray
  ? "uint8"
  : {
      [D in NumberDType]: T extends { [Symbol.toStringTag]: DataByDType[D][typeof Symbol.toStringTag] }
        ? D
        : never;
    }[NumberDType];

export type Kind = "bool" | "signed" | "unsigned" | "float" | "datetime" | "timedelta";

interface Traits {
  readonly kind: Kind;
  /** The number type whose bits hold a cell, and whose native loops move it. */
  readonly storage: NumberDType;
}

const traits = new Map<string, Traits>([["bool", { kind: "bool", storage: "uint8" }]]);
for (const storage of Object.keys(constructors) as NumberDType[]) {
  const kind = storage.startsWith("float") ? "float" : storage.startsWith("u") ? "unsigned" : "signed";
  traits.set(storage, { kind, storage });
}
for (const kind of ["datetime", "timedelta"] as const) {
  for (const unit of timeUnits) traits.set(`${kind}64[${unit}]`, { kind, storage: "int64" });
}

export const dtypes = [...traits.keys()] as readonly DType[];

export const kindOfDType = (dtype: DType): Kind => (traits.get(dtype) as Traits).kind;
export const storageOf = (dtype: DType): NumberDType => (traits.get(dtype) as Traits).storage;
export const itemSize = (dtype: DType): number => constructors[storageOf(dtype)].BYTES_PER_ELEMENT;

export const isDType = (value: unknown): value is DType => typeof value === "string" && traits.has(value);
export const isFloat = (dtype: DType): dtype is FloatDType => kindOfDType(dtype) === "float";
export const isInteger = (dtype: DType): dtype is IntegerDType => kindOfDType(dtype).endsWith("signed");
export const isDatetime = (dtype: DType): dtype is DatetimeDType => kindOfDType(dtype) === "datetime";
export const isTimedelta = (dtype: DType): dtype is TimedeltaDType => kindOfDType(dtype) === "timedelta";
export const isTime = (dtype: DType): dtype is TimeDType => isDatetime(dtype) || isTimedelta(dtype);

export const unitOf = (dtype: TimeDType): TimeUnit => dtype.slice(dtype.indexOf("[") + 1, -1) as TimeUnit;

export function checkDType(operation: string, value: unknown): DType {
  if (isDType(value)) return value;
  const common = [...dtypes.filter((dtype) => !isTime(dtype)), "datetime64[ms]", "timedelta64[ms]"];
  throw new TilewiseError("INVALID_ARGUMENT", operation, `${show(value)} is not a dtype`, {
    received: typeof value === "string" ? value : undefined,
    remedy: suggest(value, common),
  });
}

/** The lowest and highest value of an integer type. */
export function integerRange(dtype: IntegerDType): [bigint, bigint] {
  const bits = BigInt(itemSize(dtype) * 8);
  return kindOfDType(dtype) === "signed"
    ? [-(1n << (bits - 1n)), (1n << (bits - 1n)) - 1n]
    : [0n, (1n << bits) - 1n];
}

export const typedArrayName = (dtype: DType): string => constructors[storageOf(dtype)].name;

/** Cells of a dtype over a buffer, or over part of one. */
export function dataOver<D extends DType>(
  dtype: D,
  buffer: ArrayBuffer,
  offset?: number,
  cells?: number,
): DataOf<D> {
  return new constructors[storageOf(dtype)](buffer, offset, cells) as DataOf<D>;
}

/** The dtype of a typed array from any realm; undefined for anything else. */
export function dtypeOfData(value: unknown): NumberDType | undefined {
  if (!types.isTypedArray(value)) return undefined;
  const name = value[Symbol.toStringTag].replace("Clamped", "");
  return (Object.keys(constructors) as NumberDType[]).find((dtype) => constructors[dtype].name === name);
}

export function bytesOf(data: ArrayBufferView): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}
