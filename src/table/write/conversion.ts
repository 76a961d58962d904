// Converts a column to the type of a dimension or an attribute. No value is changed: one that does not fit is an error.
import { bytesOf, type DType, isFloat, isInteger, isTime, kindOfDType } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { range } from "../../core/lists.js";
import { suggest } from "../../core/options.js";
import { NaT } from "../../core/times.js";
import { castCells } from "../casting.js";
import {
  allRows,
  cellsOver,
  cellsType,
  childOf,
  type Column,
  type ColumnType,
  emptyColumn,
  type Field,
  typeName,
  valueType,
} from "../columns.js";
import { keyReader, showKey } from "../filter/keys.js";
import { gatherColumn, decodeDictionary } from "../rows.js";
import type { StoredField } from "../stored-fields.js";

const operation = "writeTable";

/** Whether cells of one dtype may be stored as another, provided that each value fits. */
function mayCastCells(from: DType, to: DType): boolean {
  const kind = kindOfDType(from);
  switch (kindOfDType(to)) {
    case "bool":
    case "signed":
    case "unsigned":
    case "float":
      return !isTime(from);
    case "datetime":
    case "timedelta":
      return isInteger(from) || kind === kindOfDType(to);
  }
}

function mayConvert(from: ColumnType, to: ColumnType): boolean {
  if (from.kind === "cells" && to.kind === "cells") return mayCastCells(from.dtype, to.dtype);
  if (from.kind === "list" && to.kind === "list") return mayConvert(from.item, to.item);
  return from.kind === to.kind || (from.kind === "text" && to.kind === "binary");
}

/** Checks that the columns are the array's own, in types that can be converted. */
export function checkColumnsFit(
  uri: string,
  fields: readonly Field[],
  targets: readonly StoredField[],
): void {
  const names = targets.map(({ name }) => name);
  const extra = fields.find(({ name }) => !names.includes(name));
  if (extra)
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      `${uri} has no dimension or attribute ${show(extra.name)}`,
      { received: extra.name, remedy: suggest(extra.name, names) },
    );
  for (const { name, type, stored } of targets) {
    const field = fields.find((candidate) => candidate.name === name);
    if (!field)
      throw new TilewiseError(
        "INVALID_ARGUMENT",
        operation,
        `a write to ${uri} must have every column, and this one lacks ${show(name)}`,
        { received: name },
      );
    if (mayConvert(valueType(field.type), stored.dtype === "ascii" ? { kind: "binary" } : valueType(type)))
      continue;
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      operation,
      `the column ${show(name)} holds ${typeName(field.type)}, and ${uri} has ${typeName(type)} there`,
    );
  }
}

/** The error for a value that the array cannot store. */
export const columnError = (name: string, problem: string, remedy?: string): TilewiseError =>
  new TilewiseError("INVALID_VALUE", operation, `the column ${show(name)} ${problem}`, { remedy });

/**
 * Drops a column's validity, for a target that is not nullable. A null time becomes NaT, and any other null is an
 * error.
 */
function withoutValidity(name: string, type: ColumnType, column: Column, remedy: string): Column {
  const { validity } = column;
  if (!validity?.includes(0)) return { ...column, validity: undefined };
  if (type.kind !== "cells" || !isTime(type.dtype))
    throw columnError(name, "has a null where the array can have none", remedy);
  return {
    length: column.length,
    data: bytesOf(cellsOver("int64", column.data).map((cell, row) => (validity[row] ? cell : NaT))),
  };
}

function convertValues(name: string, from: ColumnType, to: ColumnType, column: Column): Column {
  if (from.kind === "cells" && to.kind === "cells")
    return castCells(operation, name, column, from.dtype, to.dtype);
  if (from.kind !== "list" && to.kind !== "list") return column;
  const source = (from as { item: ColumnType }).item;
  const target = (to as { item: ColumnType }).item;
  // The items of a null list are not data, so they are dropped before they can fail the conversion.
  const lists = column.validity
    ? gatherColumn(from, column, allRows(column.length), column.validity)
    : column;
  return {
    ...lists,
    child: withoutValidity(
      name,
      target,
      convertValues(name, source, target, childOf(lists)),
      "A list may be null, but not its items.",
    ),
  };
}

/** Replaces values with their codes in the target's enumeration. */
function encodeLabels(
  { name, labels = emptyColumn(cellsType("int8")) }: StoredField,
  { dtype, item }: Extract<ColumnType, { kind: "dictionary" }>,
  values: Column,
): Column {
  const labelOf = keyReader(item, labels);
  const keyOf = keyReader(item, values);
  const known = new Map(range(labels.length).map((code) => [labelOf(code), code]));
  const codes = new Int32Array(values.length);
  for (let row = 0; row < codes.length; row++) {
    const code = values.validity?.[row] === 0 ? 0 : known.get(keyOf(row));
    if (code === undefined)
      throw columnError(
        name,
        `holds ${showKey(item, keyOf(row))}, which is not among the labels of its enumeration`,
      );
    codes[row] = code;
  }
  return castCells(
    operation,
    name,
    { length: values.length, validity: values.validity, data: bytesOf(codes) },
    "int32",
    dtype,
  );
}

/** Converts a column to the target's type, with the target's own codes if it has an enumeration. */
export function convertColumn(
  from: ColumnType,
  column: Column,
  target: StoredField,
  isDimension: boolean,
): Column {
  const { name, type, stored } = target;
  const values = convertValues(name, valueType(from), valueType(type), decodeDictionary(from, column));
  if (isDimension && values.validity?.includes(0))
    throw columnError(name, "has a null, which cannot be a coordinate");
  // libtiledb would take NaN for a coordinate inside the domain.
  if (
    isDimension &&
    type.kind === "cells" &&
    isFloat(type.dtype) &&
    cellsOver(type.dtype, values.data).includes(NaN)
  )
    throw columnError(name, "has a NaN, which cannot be a coordinate");
  const coded = type.kind === "dictionary" ? encodeLabels(target, type, values) : values;
  return stored.isNullable
    ? coded
    : withoutValidity(name, type, coded, "Create the attribute with nullable: true.");
}
