// Converts Arrow's record batches to ours. Arrow's objects are recognised by their shape, not by `instanceof`, since a
// program may hold several copies of Arrow.
import * as Arrow from "apache-arrow";

import { bytesOf, isTime, itemSize, type TypedArray } from "../../core/dtypes.js";
import { kindOf, show } from "../../core/errors.js";
import { at, isList } from "../../core/lists.js";
import { checkAttached } from "../../core/options.js";
import { isArrowTable } from "../../scheduler/serialization/arrow.js";
import {
  cellsType,
  type CellsType,
  type Column,
  columnOfValues,
  type ColumnType,
  emptyColumn,
  evenOffsets,
  type Field,
  noBytes,
  type RowBatch,
  unpackBits,
} from "../columns.js";
import { concatColumns, nullColumn } from "../rows.js";
import { withNullTimes } from "../times.js";

const { Type } = Arrow;

export type ArrowRows = Arrow.Table | Arrow.RecordBatch;

export const isArrowRows = (value: unknown): value is ArrowRows =>
  typeof value === "object" &&
  value !== null &&
  (isArrowTable(value) || (kindOf(value).endsWith("RecordBatch") && "schema" in value));

const isObject = (value: unknown): value is Readonly<Record<string, unknown>> =>
  typeof value === "object" && value !== null;

const isArrowData = (value: unknown): value is Arrow.Data =>
  isObject(value) && isObject(value["type"]) && typeof value["slice"] === "function";

export const isArrowVector = (value: unknown): value is Arrow.Vector =>
  isObject(value) && isObject(value["type"]) && isList(value["data"]) && value["data"].every(isArrowData);

export const isArrowSchema = (value: unknown): value is Arrow.Schema =>
  isObject(value) &&
  isList(value["fields"]) &&
  value["fields"].every(
    (field) => isObject(field) && typeof field["name"] === "string" && isObject(field["type"]),
  );

/**
 * Checks that no buffer of a column has been transferred. Such a buffer looks empty, though its column has a length.
 */
export function checkBuffers(operation: string, name: string, data: Arrow.Data): void {
  if (data.length === 0) return;
  for (const view of [data.values, data.valueOffsets, data.nullBitmap] as unknown[])
    checkAttached(operation, `the column ${show(name)}`, view);
  for (const inner of [...data.children, ...(data.dictionary?.data ?? [])])
    checkBuffers(operation, name, inner as Arrow.Data);
}

/** The bytes of a column's cells. Only booleans, 16-bit floats and 32-bit times are copied, to widen them. */
function cellsOfArrow({ dtype }: CellsType, data: Arrow.Data): Uint8Array {
  if (dtype === "bool") return unpackBits(data.values as Uint8Array, data.offset, data.length);
  const cells = (data.values as TypedArray).subarray(0, data.length * data.stride);
  if (cells.byteLength === data.length * itemSize(dtype)) return bytesOf(cells);
  return bytesOf(
    dtype === "float32"
      ? Float32Array.from(cells as Uint16Array, (half) => Arrow.util.uint16ToFloat64(half))
      : BigInt64Array.from(cells as Int32Array, BigInt),
  );
}

/** Converts one Arrow `Data` to a column, sharing its memory where the layouts agree. */
export function columnOfArrow(type: ColumnType, data: Arrow.Data): Column {
  const { length, typeId } = data;
  if (length === 0 && type.kind !== "dictionary") return emptyColumn(type);
  if (typeId === Type.Null) return nullColumn(type, length);
  const validity = data.nullCount > 0 ? unpackBits(data.nullBitmap, data.offset, length) : undefined;
  if (type.kind === "cells") {
    const column = { length, validity, data: cellsOfArrow(type, data) };
    return isTime(type.dtype) ? withNullTimes(column) : column;
  }
  if (type.kind === "dictionary") {
    const labels = concatColumns(
      type.item,
      (data.dictionary?.data ?? []).map((part) => columnOfArrow(type.item, part as Arrow.Data)),
    );
    return { length, validity, data: cellsOfArrow(cellsType(type.dtype), data), child: labels };
  }
  if (typeId === Type.Utf8View || typeId === Type.BinaryView) {
    const values = [...new Arrow.Vector([data])] as (string | Uint8Array | null)[];
    return { ...columnOfValues(values.map((value) => Buffer.from(value ?? ""))), validity };
  }
  return columnWithOffsets(type, data, validity);
}

/** Converts a text, binary or list column, with its offsets rebased to start at 0. */
function columnWithOffsets(type: ColumnType, data: Arrow.Data, validity: Uint8Array | undefined): Column {
  const { length } = data;
  const given = data.valueOffsets as Int32Array | BigInt64Array | undefined;
  const first = Number(given?.[0] ?? 0);
  const offsets = given ? new Int32Array(length + 1) : evenOffsets(length, data.stride);
  if (given) for (let row = 0; row <= length; row++) offsets[row] = Number(given[row]) - first;
  const count = at(offsets, length);
  return type.kind === "list"
    ? {
        length,
        validity,
        offsets,
        data: noBytes,
        child: columnOfArrow(type.item, at(data.children, 0).slice(first, count)),
      }
    : { length, validity, offsets, data: (data.values as Uint8Array).subarray(first, first + count) };
}

/** The rows of an Arrow table or record batch, in batches of about `bytes` at most. */
export function* batchesOfArrow(
  fields: readonly Field[],
  rows: ArrowRows,
  bytes = Infinity,
): Generator<RowBatch> {
  for (const { data } of "batches" in rows ? rows.batches : [rows]) {
    for (const [place, { name }] of fields.entries()) checkBuffers("read", name, at(data.children, place));
    const step = Math.max(
      1,
      Math.floor(Math.min(data.length, (data.length * bytes) / Math.max(data.byteLength, 1))),
    );
    for (let start = 0; start < data.length; start += step) {
      const length = Math.min(step, data.length - start);
      yield {
        length,
        fields,
        columns: fields.map(({ type }, place) =>
          columnOfArrow(type, at(data.children, place).slice(start, length)),
        ),
      };
    }
  }
}
