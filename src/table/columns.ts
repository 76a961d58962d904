// Columns and record batches in memory. The layout is Arrow's, except that booleans and validity take a byte each,
// as in TileDB. All of it is plain data, so that a worker need not load Arrow.
//
// For example, the text column ["ab", null, "c"] has the data "abc", the offsets [0, 2, 2, 3] and the validity
// [1, 0, 1]. Within src/table, "batch" always means a record batch.
import { type DataOf, dataOver, type DType, type IntegerDType, itemSize } from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { at, pick, sum } from "../core/lists.js";
import { suggest } from "../core/options.js";
import type { CellType } from "../tiledb/codes.js";

/** The type of a column that has one number, boolean or time in each row. */
export interface CellsType {
  readonly kind: "cells";
  readonly dtype: DType;
  readonly timezone?: string | undefined;
  readonly isTimeOfDay?: boolean | undefined;
}

/**
 * The type of a column. A list without a `length` varies in length. A dictionary column holds integer codes of `dtype`,
 * each of which is the index of a label of the type `item`.
 */
export type ColumnType =
  | CellsType
  | { readonly kind: "text" | "binary" }
  | { readonly kind: "list"; readonly item: ColumnType; readonly length?: number | undefined }
  | {
      readonly kind: "dictionary";
      readonly dtype: IntegerDType;
      readonly item: ColumnType;
      readonly isOrdered: boolean;
    };

/** A column's name and type. */
export interface Field {
  readonly name: string;
  readonly type: ColumnType;
  readonly isNullable: boolean;
  /** The column's type in TileDB, if it was read from there. */
  readonly stored?:
    | { readonly dtype: CellType; readonly valuesPerCell: number | "variable"; readonly isNullable: boolean }
    | undefined;
}

/** The values of one column. Which buffers it has depends on its `ColumnType`, which is held apart from it. */
export interface Column {
  readonly length: number;
  /** The column's cells, dictionary codes or bytes. It is empty for a list. */
  readonly data: Uint8Array;
  /** A byte for each row, which is 0 for a null. A column without it has no nulls. */
  readonly validity?: Uint8Array | undefined;
  /** Where each row starts in `data`, or in a list's `child`, and where the last ends. The first is 0. */
  readonly offsets?: Int32Array | undefined;
  /** A list's items, or a dictionary's labels. */
  readonly child?: Column | undefined;
}

/** A record batch: some rows, as columns of one length. The name `RecordBatch` is left to Arrow's class. */
export interface RowBatch {
  readonly length: number;
  readonly fields: readonly Field[];
  readonly columns: readonly Column[];
}

export const noBytes = new Uint8Array(0);
/** The most bytes in one column of a record batch, since offsets have 32 bits. */
export const mostColumnBytes = 2 ** 31 - 1;

export const cellsType = (dtype: DType): CellsType => ({ kind: "cells", dtype });

/** The type of a column's values, which for a dictionary is that of its labels. */
export const valueType = (type: ColumnType): ColumnType =>
  type.kind === "dictionary" ? valueType(type.item) : type;

export const offsetsIn = ({ offsets }: Column): Int32Array => offsets as Int32Array;
export const childOf = ({ child }: Column): Column => child as Column;

/** The offsets of `rows` rows that each have `step` items. */
export function evenOffsets(rows: number, step: number): Int32Array {
  const offsets = new Int32Array(rows + 1);
  for (let row = 0; row <= rows; row++) offsets[row] = row * step;
  return offsets;
}

/** The row indices 0 to `length - 1`. */
export const allRows = (length: number): Int32Array => evenOffsets(length - 1, 1);

/** The validity of `length` rows of which none is null. */
export const allValid = (length: number): Uint8Array => new Uint8Array(length).fill(1);

/** A column type as messages show it, such as "float32[3]". */
export function typeName(type: ColumnType): string {
  if (type.kind === "cells") return type.dtype;
  if (type.kind === "list") return `${typeName(type.item)}[${type.length ?? ""}]`;
  return type.kind === "dictionary" ? `${typeName(type.item)} coded as ${type.dtype}` : type.kind;
}

export const fieldsText = (fields: readonly Field[]): string =>
  fields.map(({ name, type }) => `${JSON.stringify(name)}: ${typeName(type)}`).join(", ");

/** The index of the field with this name. It throws if there is none. */
export function indexOfField(operation: string, fields: readonly Field[], name: unknown): number {
  const names = fields.map((field) => field.name);
  if (names.includes(name as string)) return names.indexOf(name as string);
  throw new TilewiseError("INVALID_ARGUMENT", operation, `there is no column ${show(name)}`, {
    received: name,
    remedy: suggest(name, names),
  });
}

export const fieldNamed = <F extends Field>(operation: string, fields: readonly F[], name: unknown): F =>
  at(fields, indexOfField(operation, fields, name));

export function selectColumns(operation: string, batch: RowBatch, names: readonly string[]): RowBatch {
  const places = names.map((name) => indexOfField(operation, batch.fields, name));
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

/** Some bytes as cells of a dtype. It is a view, unless the bytes are misaligned and must be copied. */
export function cellsOver<D extends DType>(dtype: D, bytes: Uint8Array): DataOf<D> {
  const aligned = bytes.byteOffset % itemSize(dtype) === 0 ? bytes : new Uint8Array(bytes);
  return dataOver(dtype, aligned.buffer as ArrayBuffer, aligned.byteOffset, aligned.length / itemSize(dtype));
}

/** Expands `count` bits of a bitmap, starting at bit `first`, to a byte each. */
export function unpackBits(bits: Uint8Array, first: number, count: number): Uint8Array {
  const flags = new Uint8Array(count);
  for (let place = 0; place < count; place++)
    flags[place] = ((bits[(first + place) >> 3] as number) >> ((first + place) & 7)) & 1;
  return flags;
}

/** Makes a bitmap from a byte for each flag, padded to whole 64-bit words. */
export function packBits(flags: Uint8Array): Uint8Array {
  const bits = new Uint8Array(Math.ceil(flags.length / 64) * 8);
  for (let place = 0; place < flags.length; place++)
    if (flags[place]) bits[place >> 3] = (bits[place >> 3] as number) | (1 << (place & 7));
  return bits;
}

/** A text or binary column of the given values. */
export function columnOfValues(values: readonly Uint8Array[]): Column {
  const offsets = new Int32Array(values.length + 1);
  for (const [row, { length }] of values.entries()) offsets[row + 1] = at(offsets, row) + length;
  return { length: values.length, offsets, data: Buffer.concat(values) };
}
