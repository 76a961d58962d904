// Maps our column types and parameters to DuckDB's types, and DuckDB's back to ours.
import type * as Api from "@duckdb/node-api";

import { type DType, kindOfDType } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { isList, maxBy } from "../../core/lists.js";
import { cellsType, type ColumnType } from "../../table/columns.js";
import { exportedDType } from "../../table/times.js";
import type { QueryParameter } from "../protocol.js";
import { duckdb } from "./bindings.js";

const { DuckDBTypeId } = duckdb;

/** The dtypes that DuckDB stores with the same bits, each with its type there. */
const sameBits: readonly (readonly [DType, Api.DuckDBType])[] = [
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

export const sameBitsDType = (id: Api.DuckDBTypeId): DType | undefined =>
  sameBits.find(([, { typeId }]) => typeId === id)?.[0];

/** The type that DuckDB sees for a column of ours. */
export function sqlTypeOf(type: ColumnType): Api.DuckDBType {
  if (type.kind === "dictionary") return sqlTypeOf(type.item);
  if (type.kind === "list") return duckdb.LIST(sqlTypeOf(type.item));
  if (type.kind !== "cells") return type.kind === "text" ? duckdb.VARCHAR : duckdb.BLOB;
  const dtype = exportedDType(type.dtype);
  switch (kindOfDType(dtype)) {
    case "timedelta":
      if (dtype === "timedelta64[us]" && type.isTimeOfDay) return duckdb.TIME;
      return dtype === "timedelta64[ns]" ? duckdb.BIGINT : duckdb.INTERVAL;
    case "bool":
    case "signed":
    case "unsigned":
    case "float":
    case "datetime":
      // Of these, only a date is not stored with the same bits.
      return sameBits.find(([own]) => own === dtype)?.[1] ?? duckdb.DATE;
  }
}

/** The type of the column that holds a result of DuckDB's. A type that tables lack becomes text. */
export function columnTypeOf(type: Api.DuckDBType): ColumnType {
  const dtype = sameBitsDType(type.typeId);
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

type TypedValue = [Api.DuckDBValue, Api.DuckDBType];

/** The types that a list's items are promoted through, narrowest first. Any other type outranks them all. */
const promotionOrder = [
  DuckDBTypeId.SQLNULL,
  DuckDBTypeId.INTEGER,
  DuckDBTypeId.BIGINT,
  DuckDBTypeId.HUGEINT,
  DuckDBTypeId.DOUBLE,
];

function promotionRank({ typeId }: Api.DuckDBType): number {
  const rank = promotionOrder.indexOf(typeId);
  return rank < 0 ? promotionOrder.length : rank;
}

/** A list as a parameter. Its items take the widest of their types. */
function listParameter(list: readonly QueryParameter[]): TypedValue {
  const items = list.map(sqlParameter);
  const type = maxBy(items, ([, own]) => promotionRank(own))?.[1] ?? duckdb.SQLNULL;
  const widen = ([item]: TypedValue): Api.DuckDBValue => {
    if (typeof item !== "number" && typeof item !== "bigint") return item;
    return type === duckdb.BIGINT || type === duckdb.HUGEINT ? BigInt(item) : Number(item);
  };
  return [duckdb.listValue(items.map(widen)), duckdb.LIST(type)];
}

/** A number as a parameter: an INTEGER or a BIGINT if it is whole, and otherwise a DOUBLE, as -0 is too. */
function numberParameter(value: number): TypedValue {
  if (Object.is(value | 0, value)) return [value, duckdb.INTEGER];
  return Number.isSafeInteger(value) && value !== 0 ? [BigInt(value), duckdb.BIGINT] : [value, duckdb.DOUBLE];
}

function bigintParameter(value: bigint): TypedValue {
  if (BigInt.asIntN(64, value) === value) return [value, duckdb.BIGINT];
  if (BigInt.asIntN(128, value) === value) return [value, duckdb.HUGEINT];
  throw invalid("sql", "a bigint among params", "within 128 bits", value);
}

/** The value and the type with which DuckDB binds a parameter. */
export function sqlParameter(value: QueryParameter): TypedValue {
  if (value === null) return [value, duckdb.SQLNULL];
  if (value instanceof Date)
    return [duckdb.timestampValue(BigInt(value.getTime()) * 1000n), duckdb.TIMESTAMP];
  if (value instanceof Uint8Array) return [duckdb.blobValue(value), duckdb.BLOB];
  if (isList(value)) return listParameter(value);
  if (typeof value === "bigint") return bigintParameter(value);
  if (typeof value === "number") return numberParameter(value);
  return [value, typeof value === "string" ? duckdb.VARCHAR : duckdb.BOOLEAN];
}
