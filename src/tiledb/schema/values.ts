// The values of any of TileDB's types, between JavaScript and bytes.
import { types } from "node:util";

import type { RawAttribute } from "../../core/addon-types.js";
import { type DType, holdsWholeNumbers, isDType, itemSize } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { isList, range } from "../../core/lists.js";
import { checkAttached, checkChoice, checkList } from "../../core/options.js";
import { decodeCell, encodeCells } from "../../core/scalars.js";
import { type CellType, cellTypes } from "../codes.js";
import type { CellValue } from "./types.js";

export const isText = (type: CellType): boolean =>
  type === "string" || type === "ascii" || type === "char" || type === "wkt";

/** The code of a type that TileDB can store. */
export function codeOfType(operation: string, type: unknown): number {
  if (isDType(type) && !cellTypes.includes(type))
    throw invalid(operation, "the dtype", 'one that TileDB has, such as "timedelta64[h]"', type);
  const common = cellTypes.filter((known) => !/^(datetime|timedelta)64\[(?!ms)/.test(known));
  return cellTypes.indexOf(
    cellTypes.includes(type as CellType)
      ? (type as CellType)
      : checkChoice(operation, "the dtype", type, common),
  );
}

export const typeOfCode = (code: number): CellType => cellTypes[code] ?? "any";

const itemsOf = (value: unknown): unknown[] =>
  types.isTypedArray(value) ? Array.from<unknown>(value) : [value];

/**
 * The bytes of a user's value, or list of values. Unlike a cast, it refuses a fraction where the type is an integer.
 */
export function encodeValue(
  operation: string,
  parameter: string,
  value: unknown,
  type: CellType,
): Uint8Array {
  checkAttached(operation, parameter, value);
  if (!isDType(type)) {
    if (typeof value === "string") return new TextEncoder().encode(value);
    if (types.isUint8Array(value)) return value;
    throw invalid(operation, parameter, "text or a Uint8Array", value);
  }
  const items = isList(value) ? checkList(operation, parameter, value) : itemsOf(value);
  const isFraction = (item: unknown): boolean =>
    typeof item === "number" && Number.isFinite(item) && !Number.isInteger(item);
  if (holdsWholeNumbers(type) && items.some(isFraction))
    throw invalid(operation, parameter, `a whole number, as its dtype is ${type}`, value);
  return encodeCells(operation, items, type);
}

/** The bytes of a user's value, where a list of values has no place. */
export function encodeSingle(
  operation: string,
  parameter: string,
  value: unknown,
  type: CellType,
): Uint8Array {
  const bytes = encodeValue(operation, parameter, value, type);
  if (isDType(type) && bytes.length !== itemSize(type))
    throw invalid(operation, parameter, "a single value", value);
  return bytes;
}

/** The value of some bytes: text where that loses nothing, a scalar for one value, and a list for several. */
export function decodeValue(bytes: Uint8Array, type: CellType): CellValue {
  if (isDType(type)) {
    const values = range(bytes.length / itemSize(type)).map((index) => decodeCell(bytes, type, index));
    return values.length === 1 ? (values[0] as CellValue) : values;
  }
  try {
    return isText(type) ? new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(bytes) : bytes;
  } catch {
    return bytes;
  }
}

/** The dtype of an attribute that has one number in each cell. */
export function plainDTypeOf({ type, valuesPerCell }: RawAttribute): DType | undefined {
  const dtype = typeOfCode(type);
  return isDType(dtype) && valuesPerCell === 1 ? dtype : undefined;
}
