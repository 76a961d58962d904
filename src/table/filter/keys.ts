// Sort keys: a column's values in a form that JavaScript's `<` puts in the column's own order.
import { bytesOf, dataOver, type DType, itemSize, kindOfDType } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { cellsOver, type Column, type ColumnType, offsetsIn } from "../columns.js";

/** The key of one value. Text and bytes are a string with a character for each byte, so they sort by bytes. */
export type SortKey = number | bigint | string;

export const textKey = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1");

export function compareKeys(first: SortKey, second: SortKey): number {
  if (first < second) return -1;
  return first > second ? 1 : 0;
}

/** The key of an integer. It is a number where that is exact, since numbers are quicker to compare. */
export const integerKey = (value: bigint): SortKey =>
  value < 2 ** 53 && value > -(2 ** 53) ? Number(value) : value;

/** The key of a value that is given as TileDB's bytes. */
export function decodeKey(type: ColumnType, bytes: Uint8Array): SortKey {
  if (!("dtype" in type)) return textKey(bytes);
  const value = at<number | bigint>(cellsOver(type.dtype, bytes), 0);
  return typeof value === "bigint" ? integerKey(value) : value;
}

/** The bytes that TileDB takes for a key. */
export function encodeKey(type: ColumnType, key: SortKey): Uint8Array {
  if (!("dtype" in type)) return Buffer.from(key as string, "latin1");
  const cell = dataOver(type.dtype, new ArrayBuffer(itemSize(type.dtype)));
  cell[0] = typeof cell[0] === "bigint" ? BigInt(key) : Number(key);
  return bytesOf(cell);
}

/** A function that gives the key of any row of a column. */
export function keyReader(type: ColumnType, column: Column): (row: number) => SortKey {
  if (!("dtype" in type)) {
    const bytes = Buffer.from(column.data.buffer, column.data.byteOffset, column.data.length);
    const offsets = offsetsIn(column);
    return (row) => bytes.toString("latin1", offsets[row], offsets[row + 1]);
  }
  const cells = cellsOver(type.dtype, column.data);
  return (row) => cells[row] as SortKey;
}

/** The next float in a direction. Consecutive magnitudes have consecutive bit patterns. */
function adjacentFloat(dtype: DType, value: number, direction: 1 | -1): number {
  const sign = Math.sign(value) || direction;
  if (dtype === "float32") {
    const magnitude = Float32Array.of(Math.abs(value));
    const bits = new Int32Array(magnitude.buffer);
    bits[0] = at(bits, 0) + sign * direction;
    return sign * at(magnitude, 0);
  }
  const magnitude = Float64Array.of(Math.abs(value));
  const bits = new BigInt64Array(magnitude.buffer);
  bits[0] = at(bits, 0) + BigInt(sign * direction);
  return sign * at(magnitude, 0);
}

/** The next value that a dtype has, above or below one of its own. */
export function adjacentKey(dtype: DType, key: SortKey, direction: 1 | -1): SortKey {
  switch (kindOfDType(dtype)) {
    case "float":
      return adjacentFloat(dtype, Number(key), direction);
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return integerKey(BigInt(key) + BigInt(direction));
  }
}

/** The smallest key above a given one. For text, that is the same text and a zero byte. */
export const keyAfter = (type: ColumnType, key: SortKey): SortKey =>
  "dtype" in type ? adjacentKey(type.dtype, key, 1) : `${key as string}\0`;

export function showKey(type: ColumnType, key: SortKey): string {
  return typeof key === "string" ? JSON.stringify(Buffer.from(encodeKey(type, key)).toString()) : String(key);
}
