// Reads DuckDB's vectors into our columns.
import type { DuckDBType, DuckDBValue } from "@duckdb/node-api";

import { bytesOf, type DType, itemSize } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import {
  cellsOver,
  type Column,
  columnOfValues,
  type ColumnType,
  emptyColumn,
  evenOffsets,
  noBytes,
  unpackBits,
} from "../../table/columns.js";
import { gatherColumn } from "../../table/rows.js";
import {
  bindings,
  duckdb,
  entryBytes,
  entryWords,
  inlineOffset,
  listLengthWord,
  longestInline,
  pointerOffset,
  type SqlVector,
} from "./bindings.js";
import { columnTypeOf, sameBitsDType } from "./sql-types.js";

const operation = "sql";
const dayMicroseconds = 86_400_000_000n;

/** Converts a decimal, an interval or a 128-bit integer to a cell of `dtype`. It throws if the value does not fit. */
function cellOf(name: string, dtype: DType, value: DuckDBValue): number | bigint {
  const refuse = (problem: string, remedy: string): TilewiseError =>
    new TilewiseError(
      "INVALID_VALUE",
      operation,
      `the column ${show(name)} holds ${String(value)}, ${problem}`,
      { remedy },
    );
  if (value instanceof duckdb.DuckDBDecimalValue) return Number(`${value.value}e-${value.scale}`);
  if (value instanceof duckdb.DuckDBIntervalValue && value.months !== 0)
    throw refuse("and a month has no fixed length", "Cast it to VARCHAR.");
  const whole =
    value instanceof duckdb.DuckDBIntervalValue
      ? BigInt(value.days) * dayMicroseconds + value.micros
      : (value as bigint);
  if ((dtype === "uint64" ? BigInt.asUintN(64, whole) : BigInt.asIntN(64, whole)) === whole) return whole;
  throw refuse(`which ${dtype} cannot hold`, "Cast it to UBIGINT, DOUBLE or VARCHAR.");
}

/** Reads a vector of strings or blobs, given its entries. */
function readBytesVector(entries: Uint8Array, length: number, validity: Uint8Array | undefined): Column {
  const words = cellsOver("int32", entries);
  const offsets = new Int32Array(length + 1);
  for (let row = 0; row < length; row++)
    offsets[row + 1] =
      (offsets[row] as number) + (validity?.[row] === 0 ? 0 : (words[entryWords * row] as number));
  const data = new Uint8Array(at(offsets, length));
  for (let row = 0; row < length; row++) {
    const first = offsets[row] as number;
    const size = (offsets[row + 1] as number) - first;
    const entry = row * entryBytes;
    if (size > longestInline) {
      const pointer = entries.byteOffset + entry + pointerOffset;
      data.set(bindings.get_data_from_pointer(entries.buffer as ArrayBuffer, pointer, size), first);
    } else {
      for (let byte = 0; byte < size; byte++)
        data[first + byte] = entries[entry + inlineOffset + byte] as number;
    }
  }
  return { length, validity, offsets, data };
}

/**
 * Makes a column of lists from their entries and the column of all their items.
 *
 * DuckDB's lists may lie in any order among the items. So they are treated as the even rows of a column whose odd
 * rows are the gaps between them, and those rows are gathered.
 */
function gatherLists(
  type: ColumnType,
  entries: Uint8Array,
  child: Column,
  validity: Uint8Array | undefined,
): Column {
  const words = cellsOver("int32", entries);
  const length = entries.length / entryBytes;
  const offsets = new Int32Array(2 * length);
  for (let row = 0; row < length; row++) {
    const start = at(words, entryWords * row);
    offsets[2 * row] = start;
    offsets[2 * row + 1] = start + at(words, entryWords * row + listLengthWord);
  }
  const withGaps = { length: 2 * length - 1, data: noBytes, offsets, child };
  return { ...gatherColumn(type, withGaps, evenOffsets(length - 1, 2), validity), validity };
}

/** Converts values one by one, for a type whose bits differ from ours. One that tables lack becomes text. */
function columnOfDuckDBValues(name: string, type: ColumnType, values: readonly DuckDBValue[]): Column {
  if (type.kind !== "cells") return columnOfValues(values.map((value) => Buffer.from(String(value ?? ""))));
  const data = allocateData(operation, type.dtype, values.length);
  for (const [row, value] of values.entries())
    if (value !== null) data[row] = cellOf(name, type.dtype, value);
  return { length: values.length, data: bytesOf(data) };
}

/** Copies the first `length` values of a vector into a column. `name` is the column's, for errors. */
export function readVector(name: string, source: DuckDBType, vector: SqlVector, length: number): Column {
  const type = columnTypeOf(source);
  if (length === 0) return emptyColumn(type);
  // DuckDB holds validity as whole 64-bit words.
  const bits = bindings.vector_get_validity(vector, Math.ceil(length / 64) * 8) as Uint8Array | null;
  const validity = bits ? unpackBits(bits, 0, length) : undefined;
  const cells = (size: number): Uint8Array => new Uint8Array(bindings.vector_get_data(vector, length * size));
  switch (source.typeId) {
    case duckdb.DuckDBTypeId.VARCHAR:
    case duckdb.DuckDBTypeId.BLOB:
      return readBytesVector(cells(entryBytes), length, validity);
    case duckdb.DuckDBTypeId.DATE: {
      const days = cellsOver("int32", cells(itemSize("int32")));
      return { length, validity, data: bytesOf(BigInt64Array.from(days, BigInt)) };
    }
    case duckdb.DuckDBTypeId.ARRAY: {
      const child = readVector(
        name,
        source.valueType,
        bindings.array_vector_get_child(vector),
        length * source.length,
      );
      return { length, validity, data: noBytes, offsets: evenOffsets(length, source.length), child };
    }
    case duckdb.DuckDBTypeId.LIST: {
      const items = bindings.list_vector_get_child(vector);
      const child = readVector(name, source.valueType, items, bindings.list_vector_get_size(vector));
      return gatherLists(type, cells(entryBytes), child, validity);
    }
    default:
      if (type.kind === "cells" && (sameBitsDType(source.typeId) || type.timezone || type.isTimeOfDay))
        return { length, validity, data: cells(itemSize(type.dtype)) };
      return {
        ...columnOfDuckDBValues(name, type, duckdb.DuckDBVector.create(vector, length, source).toArray()),
        validity,
      };
  }
}
