// Lays out a converted column as the buffers of a write query.
import type { QueryBuffer, QueryField } from "../../core/addon-types.js";
import { bytesOf, isDType, itemSize } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { allValid, childOf, type Column, offsetsIn } from "../columns.js";
import { type StoredField, valueBytes } from "../stored-fields.js";
import { columnError } from "./conversion.js";

/** The data of cells that have `count` values of `unit` bytes each. Every row must have that length, or be null. */
function evenCells(name: string, column: Column, data: Uint8Array, unit: number, count: number): Uint8Array {
  const offsets = offsetsIn(column);
  const cells = new Uint8Array(column.length * count * unit);
  for (let row = 0; row < column.length; row++) {
    const length = at(offsets, row + 1) - at(offsets, row);
    if (column.validity?.[row] === 0) continue;
    if (length !== count)
      throw columnError(name, `has a cell of length ${length}, and each must have ${count}`);
    for (let byte = 0, first = at(offsets, row) * unit; byte < count * unit; byte++)
      cells[row * count * unit + byte] = data[first + byte] as number;
  }
  return cells;
}

/** The buffers from which libtiledb writes a column that has the field's type. */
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
    validity: isNullable ? whole(column.validity ?? allValid(column.length)) : undefined,
  };
  if (!column.offsets) return field;
  const [data, unit] = isDType(dtype) ? [childOf(column).data, itemSize(dtype)] : [column.data, 1];
  if (valuesPerCell !== "variable")
    return {
      ...field,
      data: whole(evenCells(name, column, data, unit, (valuesPerCell * valueBytes(dtype)) / unit)),
    };
  // libtiledb's offsets have 64 bits, of which the high word stays 0.
  const words = new Uint32Array(2 * column.length);
  for (let row = 0; row < column.length; row++) words[2 * row] = (column.offsets[row] as number) * unit;
  return { ...field, data: whole(data), offsets: whole(bytesOf(words)) };
}
