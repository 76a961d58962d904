// From a column to what a dimension or an attribute stores. No value is changed on the way: what does not fit is an error.
import type { QueryBuffer, QueryField } from "../../core/addon-types.js";
import { bytesOf, isDType, isFloat, isInteger, isTime, itemSize, kindOfDType } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, range } from "../../core/lists.js";
import { suggest } from "../../core/options.js";
import { NaT } from "../../core/times.js";
import { castCells } from "../casting.js";
import {
  cellsOver,
  cellsType,
  childOf,
  type Column,
  type ColumnType,
  emptyColumn,
  evenOffsets,
  type Field,
  offsetsIn,
  typeName,
  valueType,
} from "../columns.js";
import { keyReader, showKey } from "../filter/keys.js";
import { gatherColumn, withoutCodes } from "../rows.js";
import { type StoredField, valueBytes } from "../stored-fields.js";

const operation = "writeTable";

function canBecome(from: ColumnType, to: ColumnType): boolean {
  if (from.kind === "cells" && to.kind === "cells") {
    if (!isTime(from.dtype)) return !isTime(to.dtype) || isInteger(from.dtype);
    return kindOfDType(from.dtype) === kindOfDType(to.dtype);
  }
  if (from.kind === "list" && to.kind === "list") return canBecome(from.item, to.item);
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
    if (canBecome(valueType(field.type), stored.dtype === "ascii" ? { kind: "binary" } : valueType(type)))
      continue;
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      operation,
      `the column ${show(name)} holds ${typeName(field.type)}, and ${uri} has ${typeName(type)} there`,
    );
  }
}

const refuse = (name: string, problem: string, remedy?: string): TilewiseError =>
  new TilewiseError("INVALID_VALUE", operation, `the column ${show(name)} ${problem}`, { remedy });

/** A time says that it is null by being NaT. */
function withoutValidity(name: string, type: ColumnType, column: Column, remedy: string): Column {
  const { validity } = column;
  if (!validity?.includes(0)) return { ...column, validity: undefined };
  if (type.kind !== "cells" || !isTime(type.dtype))
    throw refuse(name, "has a null where the array can have none", remedy);
  return {
    length: column.length,
    data: bytesOf(cellsOver("int64", column.data).map((cell, row) => (validity[row] ? cell : NaT))),
  };
}

function convertValues(name: string, from: ColumnType, to: ColumnType, column: Column): Column {
  if (from.kind === "cells" && to.kind === "cells")
    return castCells(operation, name, column, from.dtype, to.dtype);
  if (from.kind !== "list" && to.kind !== "list") return column;
  const [source, target] = [from, to].map((type) => (type as { item: ColumnType }).item) as [
    ColumnType,
    ColumnType,
  ];
  // What lies beneath a null list is no part of the data.
  const lists = column.validity
    ? gatherColumn(from, column, evenOffsets(column.length - 1, 1), column.validity)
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

function encodeLabels(
  { name, labels = emptyColumn(cellsType("int8")) }: StoredField,
  { dtype, item }: Extract<ColumnType, { kind: "labelled" }>,
  values: Column,
): Column {
  const [labelOf, keyOf] = [keyReader(item, labels), keyReader(item, values)];
  const [known, codes] = [
    new Map(range(labels.length).map((code) => [labelOf(code), code])),
    new Int32Array(values.length),
  ];
  for (let row = 0; row < codes.length; row++) {
    const code = values.validity?.[row] === 0 ? 0 : known.get(keyOf(row));
    if (code === undefined)
      throw refuse(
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

/** The column in the target's type, with the target's own codes if it has labels. */
export function conformColumn(
  from: ColumnType,
  column: Column,
  target: StoredField,
  isDimension: boolean,
): Column {
  const { name, type, stored } = target;
  const values = convertValues(name, valueType(from), valueType(type), withoutCodes(from, column));
  if (isDimension && values.validity?.includes(0))
    throw refuse(name, "has a null, which cannot be a coordinate");
  // libtiledb would take it for a coordinate inside the domain.
  if (
    isDimension &&
    type.kind === "cells" &&
    isFloat(type.dtype) &&
    cellsOver(type.dtype, values.data).includes(NaN)
  )
    throw refuse(name, "has a NaN, which cannot be a coordinate");
  const coded = type.kind === "labelled" ? encodeLabels(target, type, values) : values;
  return stored.isNullable
    ? coded
    : withoutValidity(name, type, coded, "Create the attribute with nullable: true.");
}

/** Cells of one size, from rows that have that size or are null. */
function evenCells(name: string, column: Column, data: Uint8Array, unit: number, count: number): Uint8Array {
  const [offsets, cells] = [offsetsIn(column), new Uint8Array(column.length * count * unit)];
  for (let row = 0; row < column.length; row++) {
    const length = at(offsets, row + 1) - at(offsets, row);
    if (column.validity?.[row] === 0) continue;
    if (length !== count) throw refuse(name, `has a cell of length ${length}, and each must have ${count}`);
    for (let byte = 0, first = at(offsets, row) * unit; byte < count * unit; byte++)
      cells[row * count * unit + byte] = data[first + byte] as number;
  }
  return cells;
}

export function queryFieldOf(
  { name, stored: { dtype, valuesPerCell, isNullable } }: StoredField,
  column: Column,
): QueryField {
  // libtiledb refuses the null pointer of an empty array.
  const whole = (bytes: Uint8Array): QueryBuffer => [
    bytes.length > 0 ? bytes : new Uint8Array(8),
    bytes.length,
  ];
  const field = {
    name,
    data: whole(column.data),
    validity: isNullable ? whole(column.validity ?? new Uint8Array(column.length).fill(1)) : undefined,
  };
  if (!column.offsets) return field;
  const [data, unit] = isDType(dtype) ? [childOf(column).data, itemSize(dtype)] : [column.data, 1];
  if (valuesPerCell !== "variable")
    return {
      ...field,
      data: whole(evenCells(name, column, data, unit, (valuesPerCell * valueBytes(dtype)) / unit)),
    };
  const words = new Uint32Array(2 * column.length);
  for (let row = 0; row < column.length; row++) words[2 * row] = (column.offsets[row] as number) * unit;
  return { ...field, data: whole(data), offsets: whole(bytesOf(words)) };
}
