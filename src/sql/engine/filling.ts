// From our columns to DuckDB's vectors.
import { isUtf8 } from "node:buffer";

import { DuckDBTypeId } from "@duckdb/node-api";

import { bytesOf } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, range } from "../../core/lists.js";
import { castCells, commonCells } from "../../table/casting.js";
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
import { withoutCodes } from "../../table/rows.js";
import { bindings, entryBytes, longestInline, type SqlVector } from "./bindings.js";
import { sqlTypeOf } from "./sql-types.js";

/** Copies some rows to the start of a vector. */
export type Filler = (vector: SqlVector, start: number, count: number) => void;

const operation = "sql";

function copyInto(vector: SqlVector, view: ArrayBufferView): void {
  if (view.byteLength > 0)
    bindings.copy_data_to_vector(vector, 0, view.buffer as ArrayBuffer, view.byteOffset, view.byteLength);
}

function cellsFiller(name: string, type: CellsType, column: Column): Filler {
  let { data } = commonCells(operation, name, column, type.dtype);
  if (sqlTypeOf(type).typeId === DuckDBTypeId.INTERVAL) {
    const intervals = new BigInt64Array(2 * column.length);
    for (const [row, span] of cellsOver(
      "int64",
      castCells(operation, name, column, type.dtype, "timedelta64[us]").data,
    ).entries())
      intervals[2 * row + 1] = span;
    data = bytesOf(intervals);
  }
  const size = data.length / column.length;
  return (vector, start, count) => copyInto(vector, data.subarray(start * size, (start + count) * size));
}

function bytesFiller(name: string, isText: boolean, column: Column): Filler {
  const [{ data, validity }, offsets] = [column, offsetsIn(column)];
  if (isText && !isUtf8(data)) {
    // What lies beneath a null may be anything.
    const isBad = (row: number): boolean =>
      validity?.[row] !== 0 && !isUtf8(data.subarray(offsets[row], offsets[row + 1]));
    if (range(column.length).some(isBad))
      throw new TilewiseError(
        "INVALID_VALUE",
        operation,
        `the column ${show(name)} holds text that is not UTF-8`,
      );
  }
  return (vector, start, count) => {
    const words = new Int32Array((count * entryBytes) / 4);
    const [entries, long] = [bytesOf(words), [] as number[]];
    for (let place = 0; place < count; place++) {
      const first = offsets[start + place] as number;
      const length = validity?.[start + place] === 0 ? 0 : (offsets[start + place + 1] as number) - first;
      if (length > longestInline) long.push(place);
      else
        for (let byte = 0; byte < (words[4 * place] = length); byte++)
          entries[place * entryBytes + 4 + byte] = data[first + byte] as number;
    }
    copyInto(vector, entries);
    for (const place of long)
      bindings.vector_assign_string_element_len(
        vector,
        place,
        data.subarray(offsets[start + place], offsets[start + place + 1]),
      );
  };
}

function listFiller(name: string, item: ColumnType, column: Column): Filler {
  const [offsets, fillItems] = [offsetsIn(column), fillerFor(name, item, childOf(column))];
  return (vector, start, count) => {
    const [first, words] = [at(offsets, start), new Int32Array((count * entryBytes) / 4)];
    for (let place = 0; place < count; place++) {
      words[4 * place] = at(offsets, start + place) - first;
      words[4 * place + 2] = at(offsets, start + place + 1) - at(offsets, start + place);
    }
    const items = at(offsets, start + count) - first;
    bindings.list_vector_reserve(vector, items);
    bindings.list_vector_set_size(vector, items);
    if (items > 0) fillItems(bindings.list_vector_get_child(vector), first, items);
    copyInto(vector, words);
  };
}

export function fillerFor(name: string, given: ColumnType, coded: Column): Filler {
  const [type, column] = [valueType(given), withoutCodes(given, coded)];
  const fill =
    type.kind === "cells"
      ? cellsFiller(name, type, column)
      : "item" in type
        ? listFiller(name, type.item, column)
        : bytesFiller(name, type.kind === "text", column);
  return (vector, start, count) => {
    fill(vector, start, count);
    const validity = column.validity?.subarray(start, start + count);
    if (!validity?.includes(0)) return;
    const bits = packBits(validity);
    bindings.vector_ensure_validity_writable(vector);
    bindings.copy_data_to_vector_validity(vector, 0, bits.buffer as ArrayBuffer, 0, bits.length);
  };
}
