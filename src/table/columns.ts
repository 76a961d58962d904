// Rows in memory. The layout is Arrow's, but flags take a byte each, as in TileDB, and it is plain data, so
// that a worker need not load Arrow.
import { type DataOf, dataOver, type DType, type IntegerDType, itemSize } from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { at, pick, sum } from "../core/lists.js";
import { suggest } from "../core/options.js";
import type { CellType } from "../tiledb/codes.js";

export interface CellsType {
  readonly kind: "cells";
  readonly dtype: DType;
  readonly timezone?: string | undefined;
  readonly isTimeOfDay?: boolean | undefined;
}

export type ColumnType =
  | CellsType
  | { readonly kind: "text" | "binary" }
  | { readonly kind: "list"; readonly item: ColumnType; readonly length?: number | undefined }
  | {
      readonly kind: "labelled";
      readonly dtype: IntegerDType;
      readonly item: ColumnType;
      readonly isOrdered: boolean;
    };

export interface Field {
  readonly name: string;
  readonly type: ColumnType;
  readonly isNullable: boolean;
  /** How TileDB had it, if it came from there. */
  readonly stored?:
    | { readonly dtype: CellType; readonly valuesPerCell: number | "variable"; readonly isNullable: boolean }
    | undefined;
}

export interface Column {
  readonly length: number;
  /** Cells, codes or bytes. A list has none. */
  readonly data: Uint8Array;
  /** 0 for a null. */
  readonly validity?: Uint8Array | undefined;
  /** Where each row starts in `data`, or in a list's `child`, and where the last ends. The first is 0. */
  readonly offsets?: Int32Array | undefined;
  /** A list's items, or the labels of codes. */
  readonly child?: Column | undefined;
}

export interface RowBatch {
  readonly length: number;
  readonly fields: readonly Field[];
  readonly columns: readonly Column[];
}

export const noBytes = new Uint8Array(0);
export const mostColumnBytes = 2 ** 31 - 1;

export const cellsType = (dtype: DType): CellsType => ({ kind: "cells", dtype });

/** The type of the values that a column stands for. */
export const valueType = (type: ColumnType): ColumnType =>
  type.kind === "labelled" ? valueType(type.item) : type;

export const offsetsIn = ({ offsets }: Column): Int32Array => offsets as Int32Array;
export const childOf = ({ child }: Column): Column => child as Column;

export function evenOffsets(rows: number, step: number): Int32Array {
  const offsets = new Int32Array(rows + 1);
  for (let row = 0; row <= rows; row++) offsets[row] = row * step;
  return offsets;
}

export function typeName(type: ColumnType): string {
  if (type.kind === "cells") return type.dtype;
  if (type.kind === "list") return `${typeName(type.item)}[${type.length ?? ""}]`;
  return type.kind === "labelled" ? `${typeName(type.item)} coded as ${type.dtype}` : type.kind;
}

export const fieldsText = (fields: readonly Field[]): string =>
  fields.map(({ name, type }) => `${JSON.stringify(name)}: ${typeName(type)}`).join(", ");

export function placeOfField(operation: string, fields: readonly Field[], name: unknown): number {
  const names = fields.map((field) => field.name);
  if (names.includes(name as string)) return names.indexOf(name as string);
  throw new TilewiseError("INVALID_ARGUMENT", operation, `there is no column ${show(name)}`, {
    received: name,
    remedy: suggest(name, names),
  });
}

export function selectColumns(operation: string, batch: RowBatch, names: readonly string[]): RowBatch {
  const places = names.map((name) => placeOfField(operation, batch.fields, name));
  return { length: batch.length, fields: pick(batch.fields, places), columns: pick(batch.columns, places) };
}

export function emptyColumn(type: ColumnType): Column {
  return {
    length: 0,
    data: noBytes,
    ...(!("dtype" in type) && { offsets: new Int32Array(1) }),
    ...("item" in type && { child: emptyColumn(type.item) }),
  };
}

export const emptyBatch = (fields: readonly Field[]): RowBatch => ({
  length: 0,
  fields,
  columns: fields.map(({ type }) => emptyColumn(type)),
});

export function columnBytes({ data, validity, offsets, child }: Column): number {
  return (
    data.length + (validity?.length ?? 0) + (offsets?.byteLength ?? 0) + (child ? columnBytes(child) : 0)
  );
}

export const batchBytes = ({ columns }: RowBatch): number => sum(columns.map(columnBytes));

/** A view of bytes as cells. */
export function cellsOver<D extends DType>(dtype: D, bytes: Uint8Array): DataOf<D> {
  const aligned = bytes.byteOffset % itemSize(dtype) === 0 ? bytes : new Uint8Array(bytes);
  return dataOver(dtype, aligned.buffer as ArrayBuffer, aligned.byteOffset, aligned.length / itemSize(dtype));
}

/** A byte for each of some bits. */
export function unpackBits(bits: Uint8Array, first: number, count: number): Uint8Array {
  const flags = new Uint8Array(count);
  for (let place = 0; place < count; place++)
    flags[place] = ((bits[(first + place) >> 3] as number) >> ((first + place) & 7)) & 1;
  return flags;
}

/** Padded to whole 64-bit words. */
export function packBits(flags: Uint8Array): Uint8Array {
  const bits = new Uint8Array(Math.ceil(flags.length / 64) * 8);
  for (let place = 0; place < flags.length; place++)
    if (flags[place]) bits[place >> 3] = (bits[place >> 3] as number) | (1 << (place & 7));
  return bits;
}

export function columnOfValues(values: readonly Uint8Array[]): Column {
  const offsets = new Int32Array(values.length + 1);
  for (const [row, { length }] of values.entries()) offsets[row + 1] = at(offsets, row) + length;
  return { length: values.length, offsets, data: Buffer.concat(values) };
}
