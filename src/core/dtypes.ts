// The table of dtypes, and what follows from it.
//
// Code that treats the kinds of dtype differently does so by a `switch` on `kindOfDType` that lists them all, or by a
// `Record<Kind, ...>`. So when a kind is added, the compiler lists the places that must decide what to do with it.
import { types } from "node:util";

import { show, TilewiseError } from "./errors.js";
import { suggest } from "./options.js";

export type Kind = "bool" | "signed" | "unsigned" | "float" | "datetime" | "timedelta";

/** The typed arrays, by the dtype of their elements. */
interface TypedArrays {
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

/** The dtypes that an element of a typed array can have. */
export type ElementDType = keyof TypedArrays;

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
} satisfies Record<ElementDType, unknown>;

interface Row<Storage = string> {
  readonly kind: Kind;
  /** The number dtype whose bits hold a cell, and whose native loops work on it. */
  readonly storage: Storage;
  /** The dtype of the elements of the typed array that holds the cells. */
  readonly element: ElementDType;
  /** How many of those elements one cell takes. */
  readonly elementsPerCell: number;
}

/** Every dtype but those of times, which have a row for each unit. */
const table = {
  bool: { kind: "bool", storage: "uint8", element: "uint8", elementsPerCell: 1 },
  int8: { kind: "signed", storage: "int8", element: "int8", elementsPerCell: 1 },
  int16: { kind: "signed", storage: "int16", element: "int16", elementsPerCell: 1 },
  int32: { kind: "signed", storage: "int32", element: "int32", elementsPerCell: 1 },
  int64: { kind: "signed", storage: "int64", element: "int64", elementsPerCell: 1 },
  uint8: { kind: "unsigned", storage: "uint8", element: "uint8", elementsPerCell: 1 },
  uint16: { kind: "unsigned", storage: "uint16", element: "uint16", elementsPerCell: 1 },
  uint32: { kind: "unsigned", storage: "uint32", element: "uint32", elementsPerCell: 1 },
  uint64: { kind: "unsigned", storage: "uint64", element: "uint64", elementsPerCell: 1 },
  float32: { kind: "float", storage: "float32", element: "float32", elementsPerCell: 1 },
  float64: { kind: "float", storage: "float64", element: "float64", elementsPerCell: 1 },
} as const satisfies Record<string, Row>;

/** NumPy's time units, coarsest first. */
export const timeUnits = ["Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as"] as const;

export type TimeUnit = (typeof timeUnits)[number];

type Table = typeof table;
type DTypeOfKind<K extends Kind> = {
  [D in keyof Table]: Table[D]["kind"] extends K ? D : never;
}[keyof Table];

export type SignedDType = DTypeOfKind<"signed">;
export type UnsignedDType = DTypeOfKind<"unsigned">;
export type IntegerDType = SignedDType | UnsignedDType;
export type FloatDType = DTypeOfKind<"float">;
export type NumberDType = Table[keyof Table]["storage"];
export type DatetimeDType = `datetime64[${TimeUnit}]`;
export type TimedeltaDType = `timedelta64[${TimeUnit}]`;
export type TimeDType = DatetimeDType | TimedeltaDType;

/** The type of an array's cells. Later releases may add to this list. */
export type DType = "bool" | NumberDType | TimeDType;

type DataByDType = { [D in keyof Table]: TypedArrays[Table[D]["element"]] };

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
      [D in ElementDType]: T extends { [Symbol.toStringTag]: TypedArrays[D][typeof Symbol.toStringTag] }
        ? D
        : never;
    }[ElementDType];

interface Traits extends Row<NumberDType> {
  readonly itemSize: number;
  /** The unit, if the dtype is a time. */
  readonly unit?: TimeUnit;
}

function listTraits(): Map<string, Traits> {
  const withSize = (row: Row<NumberDType>): Traits => ({
    ...row,
    itemSize: constructors[row.element].BYTES_PER_ELEMENT * row.elementsPerCell,
  });
  const all = new Map(Object.entries(table).map(([dtype, row]) => [dtype, withSize(row)]));
  for (const kind of ["datetime", "timedelta"] as const) {
    for (const unit of timeUnits) all.set(`${kind}64[${unit}]`, { ...withSize(table.int64), kind, unit });
  }
  return all;
}

const traits = listTraits();
const traitsOf = (dtype: DType): Traits => traits.get(dtype) as Traits;

export const dtypes = [...traits.keys()] as readonly DType[];

export const kindOfDType = (dtype: DType): Kind => traitsOf(dtype).kind;
export const storageOf = (dtype: DType): NumberDType => traitsOf(dtype).storage;
export const elementOf = (dtype: DType): ElementDType => traitsOf(dtype).element;
export const elementsPerCell = (dtype: DType): number => traitsOf(dtype).elementsPerCell;
export const unitOf = (dtype: TimeDType): TimeUnit => traitsOf(dtype).unit as TimeUnit;

/** The bytes in one cell. */
export const itemSize = (dtype: DType): number => traitsOf(dtype).itemSize;

/** Whether the elements of a dtype's typed array are bigints. */
export const holdsBigInts = (dtype: DType): boolean =>
  elementOf(dtype) === "int64" || elementOf(dtype) === "uint64";

/**
 * The default of a `switch` on a kind that may return undefined, where the compiler would not miss a case otherwise.
 */
export function unhandledKind(kind: never): never {
  throw new Error(`there is no case for dtypes of the kind ${String(kind)}`);
}

export const isDType = (value: unknown): value is DType => typeof value === "string" && traits.has(value);
export const isFloat = (dtype: DType): dtype is FloatDType => kindOfDType(dtype) === "float";
export const isSigned = (dtype: DType): dtype is SignedDType => kindOfDType(dtype) === "signed";
export const isUnsigned = (dtype: DType): dtype is UnsignedDType => kindOfDType(dtype) === "unsigned";
export const isInteger = (dtype: DType): dtype is IntegerDType => isSigned(dtype) || isUnsigned(dtype);
export const isDatetime = (dtype: DType): dtype is DatetimeDType => kindOfDType(dtype) === "datetime";
export const isTimedelta = (dtype: DType): dtype is TimedeltaDType => kindOfDType(dtype) === "timedelta";
export const isTime = (dtype: DType): dtype is TimeDType => isDatetime(dtype) || isTimedelta(dtype);

/** Whether a dtype's cells are whole numbers, as those of booleans and times are too. */
export function holdsWholeNumbers(dtype: DType): boolean {
  switch (kindOfDType(dtype)) {
    case "float":
      return false;
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return true;
  }
}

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
  return isSigned(dtype) ? [-(1n << (bits - 1n)), (1n << (bits - 1n)) - 1n] : [0n, (1n << bits) - 1n];
}

export const typedArrayName = (dtype: DType): string => constructors[elementOf(dtype)].name;

/** Cells of a dtype over a buffer, or over part of one. */
export function dataOver<D extends DType>(
  dtype: D,
  buffer: ArrayBuffer,
  offset?: number,
  cells?: number,
): DataOf<D> {
  const length = cells === undefined ? undefined : cells * elementsPerCell(dtype);
  return new constructors[elementOf(dtype)](buffer, offset, length) as DataOf<D>;
}

const dtypesByTypedArrayName = new Map<string, ElementDType>([
  ...(Object.keys(constructors) as ElementDType[]).map((dtype) => [constructors[dtype].name, dtype] as const),
  [Uint8ClampedArray.name, "uint8"],
]);

/** The dtype of the elements of a typed array from any realm; undefined for anything else. */
export function dtypeOfData(value: unknown): ElementDType | undefined {
  return types.isTypedArray(value) ? dtypesByTypedArrayName.get(value[Symbol.toStringTag]) : undefined;
}

export function bytesOf(data: ArrayBufferView): Uint8Array {
  return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
}
