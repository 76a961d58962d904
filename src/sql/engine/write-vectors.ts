// Writes our columns into DuckDB's vectors.
import { isUtf8 } from "node:buffer";

import { bytesOf } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, range } from "../../core/lists.js";
import { castCells, exportedCells } from "../../table/casting.js";
import {
  cellsOver,
  type CellsType,
  childOf,
  type Column,
  type ColumnType,
  offsetsIn,
  packBits,
  valueType,
} from "../../table/columns.js";
import { decodeDictionary } from "../../table/rows.js";
import {
  bindings,
  duckdb,
  entryBytes,
  entryWords,
  inlineOffset,
  listLengthWord,
  longestInline,
  type SqlVector,
} from "./bindings.js";
import { sqlTypeOf } from "./sql-types.js";

/** Copies `count` rows of a column, from `start`, to the beginning of a vector. */
export type VectorWriter = (vector: SqlVector, start: number, count: number) => void;

const operation = "sql";

function copyInto(vector: SqlVector, view: ArrayBufferView): void {
  if (view.byteLength > 0)
    bindings.copy_data_to_vector(vector, 0, view.buffer as ArrayBuffer, view.byteOffset, view.byteLength);
}

function cellsWriter(name: string, type: CellsType, column: Column): VectorWriter {
  let { data } = exportedCells(operation, name, column, type.dtype);
  if (sqlTypeOf(type).typeId === duckdb.DuckDBTypeId.INTERVAL) {
    const spans = cellsOver("int64", castCells(operation, name, column, type.dtype, "timedelta64[us]").data);
    // An interval's first 64 bits are its months and days, which stay zero.
    const intervals = new BigInt64Array(2 * column.length);
    for (const [row, span] of spans.entries()) intervals[2 * row + 1] = span;
    data = bytesOf(intervals);
  }
  const size = data.length / column.length;
  return (vector, start, count) => copyInto(vector, data.subarray(start * size, (start + count) * size));
}

function checkUtf8(name: string, column: Column): void {
  const { data, validity } = column;
  if (isUtf8(data)) return;
  const offsets = offsetsIn(column);
  // The bytes of a null row may be anything, so only the other rows count.
  const isBad = (row: number): boolean =>
    validity?.[row] !== 0 && !isUtf8(data.subarray(offsets[row], offsets[row + 1]));
  if (range(column.length).some(isBad))
    throw new TilewiseError(
      "INVALID_VALUE",
      operation,
      `the column ${show(name)} holds text that is not UTF-8`,
    );
}

/** Writes strings or blobs. Short ones are copied in their entries, all at once; DuckDB allocates each long one. */
function bytesWriter(column: Column): VectorWriter {
  const { data, validity } = column;
  const offsets = offsetsIn(column);
  return (vector, start, count) => {
    const words = new Int32Array(count * entryWords);
    const entries = bytesOf(words);
    const longRows: number[] = [];
    for (let row = 0; row < count; row++) {
      const first = offsets[start + row] as number;
      const length = validity?.[start + row] === 0 ? 0 : (offsets[start + row + 1] as number) - first;
      if (length > longestInline) {
        longRows.push(row);
        continue;
      }
      words[entryWords * row] = length;
      for (let byte = 0; byte < length; byte++)
        entries[row * entryBytes + inlineOffset + byte] = data[first + byte] as number;
    }
    copyInto(vector, entries);
    for (const row of longRows)
      bindings.vector_assign_string_element_len(
        vector,
        row,
        data.subarray(offsets[start + row], offsets[start + row + 1]),
      );
  };
}

function listWriter(name: string, item: ColumnType, column: Column): VectorWriter {
  const offsets = offsetsIn(column);
  const writeItems = vectorWriterFor(name, item, childOf(column));
  return (vector, start, count) => {
    const first = at(offsets, start);
    const words = new Int32Array(count * entryWords);
    for (let row = 0; row < count; row++) {
      words[entryWords * row] = at(offsets, start + row) - first;
      words[entryWords * row + listLengthWord] = at(offsets, start + row + 1) - at(offsets, start + row);
    }
    const items = at(offsets, start + count) - first;
    bindings.list_vector_reserve(vector, items);
    bindings.list_vector_set_size(vector, items);
    if (items > 0) writeItems(bindings.list_vector_get_child(vector), first, items);
    copyInto(vector, words);
  };
}

/** Writes a column's values, without their validity. */
function valuesWriter(name: string, type: ColumnType, column: Column): VectorWriter {
  if (type.kind === "cells") return cellsWriter(name, type, column);
  if ("item" in type) return listWriter(name, type.item, column);
  if (type.kind === "text") checkUtf8(name, column);
  return bytesWriter(column);
}

/** Prepares a column to be written into vectors. `name` is the column's, for errors. */
export function vectorWriterFor(name: string, type: ColumnType, coded: Column): VectorWriter {
  const column = decodeDictionary(type, coded);
  const writeValues = valuesWriter(name, valueType(type), column);
  return (vector, start, count) => {
    writeValues(vector, start, count);
    const validity = column.validity?.subarray(start, start + count);
    if (!validity?.includes(0)) return;
    const bits = packBits(validity);
    bindings.vector_ensure_validity_writable(vector);
    bindings.copy_data_to_vector_validity(vector, 0, bits.buffer as ArrayBuffer, 0, bits.length);
  };
}
