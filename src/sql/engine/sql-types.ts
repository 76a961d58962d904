// Which of DuckDB's types stands for which of ours.
import * as duckdb from "@duckdb/node-api";

import { type DType, isTimedelta } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { isList, maxBy } from "../../core/lists.js";
import { cellsType, type ColumnType } from "../../table/columns.js";
import { shownDType } from "../../table/times.js";
import type { QueryParameter } from "../protocol.js";

const { DuckDBTypeId } = duckdb;

/** These have the same bits on both sides. */
const alike: readonly (readonly [DType, duckdb.DuckDBType])[] = [
  ["bool", duckdb.BOOLEAN],
  ["int8", duckdb.TINYINT],
  ["int16", duckdb.SMALLINT],
  ["int32", duckdb.INTEGER],
  ["int64", duckdb.BIGINT],
  ["uint8", duckdb.UTINYINT],
  ["uint16", duckdb.USMALLINT],
  ["uint32", duckdb.UINTEGER],
  ["uint64", duckdb.UBIGINT],
  ["float32", duckdb.FLOAT],
  ["float64", duckdb.DOUBLE],
  ["datetime64[s]", duckdb.TIMESTAMP_S],
  ["datetime64[ms]", duckdb.TIMESTAMP_MS],
  ["datetime64[us]", duckdb.TIMESTAMP],
  ["datetime64[ns]", duckdb.TIMESTAMP_NS],
];

export const alikeDType = (id: duckdb.DuckDBTypeId): DType | undefined =>
  alike.find(([, { typeId }]) => typeId === id)?.[0];

export function sqlTypeOf(type: ColumnType): duckdb.DuckDBType {
  if (type.kind === "labelled") return sqlTypeOf(type.item);
  if (type.kind === "list") return duckdb.LIST(sqlTypeOf(type.item));
  if (type.kind !== "cells") return type.kind === "text" ? duckdb.VARCHAR : duckdb.BLOB;
  const dtype = shownDType(type.dtype);
  if (dtype === "timedelta64[us]" && type.isTimeOfDay) return duckdb.TIME;
  if (isTimedelta(dtype)) return dtype === "timedelta64[ns]" ? duckdb.BIGINT : duckdb.INTERVAL;
  return alike.find(([own]) => own === dtype)?.[1] ?? duckdb.DATE;
}

/** A type that tables lack comes as text. */
export function columnTypeOf(type: duckdb.DuckDBType): ColumnType {
  const dtype = alikeDType(type.typeId);
  if (dtype) return cellsType(dtype);
  switch (type.typeId) {
    case DuckDBTypeId.HUGEINT:
      return cellsType("int64");
    case DuckDBTypeId.UHUGEINT:
      return cellsType("uint64");
    case DuckDBTypeId.DECIMAL:
      return cellsType("float64");
    case DuckDBTypeId.DATE:
      return cellsType("datetime64[D]");
    case DuckDBTypeId.TIMESTAMP_TZ:
      return { ...cellsType("datetime64[us]"), timezone: "UTC" };
    case DuckDBTypeId.TIME:
      return { ...cellsType("timedelta64[us]"), isTimeOfDay: true };
    case DuckDBTypeId.INTERVAL:
      return cellsType("timedelta64[us]");
    case DuckDBTypeId.BLOB:
      return { kind: "binary" };
    case DuckDBTypeId.LIST:
      return { kind: "list", item: columnTypeOf(type.valueType) };
    case DuckDBTypeId.ARRAY:
      return { kind: "list", item: columnTypeOf(type.valueType), length: type.length };
    default:
      return { kind: "text" };
  }
}

export function sqlParameter(value: QueryParameter): [duckdb.DuckDBValue, duckdb.DuckDBType] {
  if (value instanceof Date)
    return [duckdb.timestampValue(BigInt(value.getTime()) * 1000n), duckdb.TIMESTAMP];
  if (value instanceof Uint8Array) return [duckdb.blobValue(value), duckdb.BLOB];
  if (isList(value)) {
    const items = value.map(sqlParameter);
    const rank = ({ typeId }: duckdb.DuckDBType): number =>
      [
        DuckDBTypeId.SQLNULL,
        DuckDBTypeId.INTEGER,
        DuckDBTypeId.BIGINT,
        DuckDBTypeId.HUGEINT,
        DuckDBTypeId.DOUBLE,
        typeId,
      ].indexOf(typeId);
    const type =
      maxBy(
        items.map(([, own]) => own),
        rank,
      ) ?? duckdb.SQLNULL;
    const widen = (item: duckdb.DuckDBValue): duckdb.DuckDBValue =>
      typeof item !== "number" && typeof item !== "bigint"
        ? item
        : type === duckdb.BIGINT || type === duckdb.HUGEINT
          ? BigInt(item)
          : Number(item);
    return [duckdb.listValue(items.map(([item]) => widen(item))), duckdb.LIST(type)];
  }
  if (typeof value === "bigint" && BigInt.asIntN(128, value) !== value)
    throw invalid("sql", "a bigint among params", "within 128 bits", value);
  if (typeof value === "bigint")
    return [value, BigInt.asIntN(64, value) === value ? duckdb.BIGINT : duckdb.HUGEINT];
  if (typeof value === "number")
    return Object.is(value | 0, value)
      ? [value, duckdb.INTEGER]
      : Number.isSafeInteger(value) && value !== 0
        ? [BigInt(value), duckdb.BIGINT]
        : [value, duckdb.DOUBLE];
  return [
    value,
    value === null ? duckdb.SQLNULL : typeof value === "string" ? duckdb.VARCHAR : duckdb.BOOLEAN,
  ];
}
