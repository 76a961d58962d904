// From DuckDB's vectors to our columns.
import {
  type DuckDBType,
  DuckDBTypeId,
  type DuckDBValue,
  DuckDBDecimalValue,
  DuckDBIntervalValue,
  DuckDBVector,
} from "@duckdb/node-api";

import { bytesOf, type DType, itemSize } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import {
  cellsOver,
  type Column,
  columnOfValues,
  emptyColumn,
  evenOffsets,
  noBytes,
  unpackBits,
} from "../../table/columns.js";
import { gatherColumn } from "../../table/rows.js";
import { bindings, entryBytes, longestInline, type SqlVector } from "./bindings.js";
import { alikeDType, columnTypeOf } from "./sql-types.js";

const operation = "sql";
const dayMicroseconds = 86_400_000_000n;

function cellOf(name: string, dtype: DType, value: DuckDBValue): number | bigint {
  const refuse = (problem: string, remedy: string): TilewiseError =>
    new TilewiseError(
      "INVALID_VALUE",
      operation,
      `the column ${show(name)} holds ${String(value)}, ${problem}`,
      { remedy },
    );
  if (value instanceof DuckDBDecimalValue) return Number(`${value.value}e-${value.scale}`);
  if (value instanceof DuckDBIntervalValue && value.months !== 0)
    throw refuse("and a month has no fixed length", "Cast it to VARCHAR.");
  const whole =
    value instanceof DuckDBIntervalValue
      ? BigInt(value.days) * dayMicroseconds + value.micros
      : (value as bigint);
  if ((dtype === "uint64" ? BigInt.asUintN(64, whole) : BigInt.asIntN(64, whole)) === whole) return whole;
  throw refuse(`which ${dtype} cannot hold`, "Cast it to UBIGINT, DOUBLE or VARCHAR.");
}

function drainBytes(entries: Uint8Array, length: number, validity: Uint8Array | undefined): Column {
  const [words, offsets] = [cellsOver("int32", entries), new Int32Array(length + 1)];
  for (let row = 0; row < length; row++)
    offsets[row + 1] = (offsets[row] as number) + (validity?.[row] === 0 ? 0 : (words[4 * row] as number));
  const data = new Uint8Array(at(offsets, length));
  for (let row = 0; row < length; row++) {
    const first = offsets[row] as number;
    const size = (offsets[row + 1] as number) - first;
    if (size > longestInline)
      data.set(
        bindings.get_data_from_pointer(
          entries.buffer as ArrayBuffer,
          entries.byteOffset + row * entryBytes + 8,
          size,
        ),
        first,
      );
    else
      for (let byte = 0; byte < size; byte++)
        data[first + byte] = entries[row * entryBytes + 4 + byte] as number;
  }
  return { length, validity, offsets, data };
}

export function drainVector(name: string, source: DuckDBType, vector: SqlVector, length: number): Column {
  const type = columnTypeOf(source);
  if (length === 0) return emptyColumn(type);
  const bits = bindings.vector_get_validity(vector, Math.ceil(length / 64) * 8) as Uint8Array | null;
  const validity = bits ? unpackBits(bits, 0, length) : undefined;
  const cells = (size: number): Uint8Array => new Uint8Array(bindings.vector_get_data(vector, length * size));
  switch (source.typeId) {
    case DuckDBTypeId.VARCHAR:
    case DuckDBTypeId.BLOB:
      return drainBytes(cells(entryBytes), length, validity);
    case DuckDBTypeId.DATE:
      return { length, validity, data: bytesOf(BigInt64Array.from(cellsOver("int32", cells(4)), BigInt)) };
    case DuckDBTypeId.ARRAY:
      return {
        length,
        validity,
        data: noBytes,
        offsets: evenOffsets(length, source.length),
        child: drainVector(
          name,
          source.valueType,
          bindings.array_vector_get_child(vector),
          length * source.length,
        ),
      };
    case DuckDBTypeId.LIST: {
      // DuckDB's lists may lie in any order. Seen as the even rows of a column whose odd rows are the gaps, they can be gathered.
      const [words, child] = [
        cellsOver("int32", cells(entryBytes)),
        drainVector(
          name,
          source.valueType,
          bindings.list_vector_get_child(vector),
          bindings.list_vector_get_size(vector),
        ),
      ];
      const offsets = new Int32Array(2 * length).map(
        (_, place) => at(words, 4 * (place >> 1)) + (place % 2) * at(words, 4 * (place >> 1) + 2),
      );
      return {
        ...gatherColumn(
          type,
          { length: 2 * length - 1, data: noBytes, offsets, child },
          evenOffsets(length - 1, 2),
          validity,
        ),
        validity,
      };
    }
    default:
  }
  if (type.kind === "cells" && (alikeDType(source.typeId) || type.timezone || type.isTimeOfDay))
    return { length, validity, data: cells(itemSize(type.dtype)) };
  const values = DuckDBVector.create(vector, length, source).toArray();
  if (type.kind !== "cells")
    return { ...columnOfValues(values.map((value) => Buffer.from(String(value ?? "")))), validity };
  const data = allocateData(operation, type.dtype, length);
  for (const [row, value] of values.entries())
    if (value !== null) data[row] = cellOf(name, type.dtype, value);
  return { length, validity, data: bytesOf(data) };
}
