// A value in a form that JavaScript's `<` puts in the column's own order. Text is a character for each byte.
import { bytesOf, dataOver, type DType, isFloat, itemSize } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { cellsOver, type Column, type ColumnType, offsetsIn } from "../columns.js";

export type SortKey = number | bigint | string;

export const textKey = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString("latin1");

export function compareKeys(first: SortKey, second: SortKey): number {
  return first < second ? -1 : first > second ? 1 : 0;
}

/** Numbers are quicker to compare. */
export const wholeKey = (value: bigint): SortKey =>
  value < 2 ** 53 && value > -(2 ** 53) ? Number(value) : value;

export function decodeKey(type: ColumnType, bytes: Uint8Array): SortKey {
  if (!("dtype" in type)) return textKey(bytes);
  const value = at<number | bigint>(cellsOver(type.dtype, bytes), 0);
  return typeof value === "bigint" ? wholeKey(value) : value;
}

export function encodeKey(type: ColumnType, key: SortKey): Uint8Array {
  if (!("dtype" in type)) return Buffer.from(key as string, "latin1");
  const cell = dataOver(type.dtype, new ArrayBuffer(itemSize(type.dtype)));
  cell[0] = typeof cell[0] === "bigint" ? BigInt(key) : Number(key);
  return bytesOf(cell);
}

export function keyReader(type: ColumnType, column: Column): (row: number) => SortKey {
  if (!("dtype" in type)) {
    const [bytes, offsets] = [
      Buffer.from(column.data.buffer, column.data.byteOffset, column.data.length),
      offsetsIn(column),
    ];
    return (row) => bytes.toString("latin1", offsets[row], offsets[row + 1]);
  }
  const cells = cellsOver(type.dtype, column.data);
  return (row) => cells[row] as SortKey;
}

/** The next number that a dtype has, above or below one of its own. */
export function neighbour(dtype: DType, key: SortKey, direction: 1 | -1): SortKey {
  if (!isFloat(dtype)) return wholeKey(BigInt(key) + BigInt(direction));
  const cell =
    dtype === "float32" ? Float32Array.of(Math.abs(Number(key))) : Float64Array.of(Math.abs(Number(key)));
  const sign = Math.sign(Number(key)) || direction;
  if (dtype === "float32")
    new Int32Array(cell.buffer)[0] = at(new Int32Array(cell.buffer), 0) + sign * direction;
  else new BigInt64Array(cell.buffer)[0] = at(new BigInt64Array(cell.buffer), 0) + BigInt(sign * direction);
  return sign * at(cell, 0);
}

export const keyAfter = (type: ColumnType, key: SortKey): SortKey =>
  "dtype" in type ? neighbour(type.dtype, key, 1) : `${key as string}\0`;

export function showKey(type: ColumnType, key: SortKey): string {
  return typeof key === "string" ? JSON.stringify(Buffer.from(encodeKey(type, key)).toString()) : String(key);
}
