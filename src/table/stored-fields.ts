// Maps a TileDB array's dimensions and attributes to fields, and libtiledb's buffers to columns.
import type { RawAttribute, RawSchema } from "../core/addon-types.js";
import { type IntegerDType, isDType, isTime, itemSize } from "../core/dtypes.js";
import { type CellType, variableLength } from "../tiledb/codes.js";
import { typeOfCode } from "../tiledb/schema/values.js";
import {
  cellsOver,
  cellsType,
  type Column,
  type ColumnType,
  evenOffsets,
  type Field,
  noBytes,
} from "./columns.js";
import { withNullTimes } from "./times.js";

/** The bytes of each of libtiledb's offsets into variable-length data. */
export const offsetBytes = 8;

/** The column type for cells of a TileDB type. */
export function typeOfStored(dtype: CellType, valuesPerCell: number | "variable"): ColumnType {
  if (!isDType(dtype))
    return { kind: dtype === "string" || dtype === "ascii" || dtype === "wkt" ? "text" : "binary" };
  return valuesPerCell === 1
    ? cellsType(dtype)
    : {
        kind: "list",
        item: cellsType(dtype),
        length: valuesPerCell === "variable" ? undefined : valuesPerCell,
      };
}

/** A field that is a dimension or an attribute of an array. */
export interface StoredField extends Field {
  readonly stored: NonNullable<Field["stored"]>;
  /** The labels of the attribute's enumeration, if it has one. */
  readonly labels?: Column | undefined;
}

/** The bytes of one of a cell's values. */
export function valueBytes(dtype: CellType): number {
  if (isDType(dtype)) return itemSize(dtype);
  if (dtype === "utf16" || dtype === "ucs2") return 2;
  return dtype === "utf32" || dtype === "ucs4" ? 4 : 1;
}

export const isVariableLength = ({ stored }: StoredField): boolean => stored.valuesPerCell === "variable";

const formOf = (type: number, count: number): Omit<StoredField["stored"], "isNullable"> => ({
  dtype: typeOfCode(type),
  valuesPerCell: count === variableLength ? "variable" : count,
});

/** A column over buffers that libtiledb has filled. `starts` holds its 64-bit byte offsets into `data`. */
export function columnOfBuffers(
  { dtype, valuesPerCell }: Omit<StoredField["stored"], "isNullable">,
  data: Uint8Array,
  starts: Uint8Array,
  validity?: Uint8Array,
): Column {
  const length =
    valuesPerCell === "variable"
      ? starts.length / offsetBytes
      : data.length / valueBytes(dtype) / valuesPerCell;
  const withTimes = (column: Column): Column =>
    isDType(dtype) && isTime(dtype) ? withNullTimes(column) : column;
  const common = { length, validity: validity?.subarray(0, length) };
  if (isDType(dtype) && valuesPerCell === 1) return withTimes({ ...common, data });
  const unit = isDType(dtype) ? itemSize(dtype) : 1;
  const offsets = evenOffsets(
    length,
    valuesPerCell === "variable" ? 0 : (valuesPerCell * valueBytes(dtype)) / unit,
  );
  if (valuesPerCell === "variable") {
    // A buffer is under 2 GiB, so the low word of each offset is all of it.
    const words = cellsOver("int32", starts);
    for (let row = 0; row < length; row++) offsets[row] = (words[2 * row] as number) / unit;
    offsets[length] = data.length / unit;
  }
  return isDType(dtype)
    ? { ...common, offsets, data: noBytes, child: withTimes({ length: data.length / unit, data }) }
    : { ...common, offsets, data };
}

function attributeField({
  name,
  type: code,
  valuesPerCell,
  nullable,
  enumeration,
}: RawAttribute): StoredField {
  const stored = { ...formOf(code, valuesPerCell), isNullable: nullable };
  const type = typeOfStored(stored.dtype, stored.valuesPerCell);
  if (!enumeration)
    return { name, type, stored, isNullable: nullable || (type.kind === "cells" && isTime(type.dtype)) };
  const form = formOf(enumeration.type, enumeration.valuesPerCell);
  return {
    name,
    type: {
      kind: "dictionary",
      dtype: stored.dtype as IntegerDType,
      item: typeOfStored(form.dtype, form.valuesPerCell),
      isOrdered: enumeration.ordered,
    },
    stored,
    // A cell of a dense array that was never written has a code without a label.
    isNullable: true,
    labels: columnOfBuffers(form, enumeration.data, enumeration.offsets),
  };
}

/** An array's fields: its dimensions, and then its attributes. */
export function storedFields({ dimensions, attributes }: RawSchema): StoredField[] {
  const coordinates = dimensions.map(({ name, type }): StoredField => {
    const stored = { ...formOf(type, isDType(typeOfCode(type)) ? 1 : variableLength), isNullable: false };
    return { name, type: typeOfStored(stored.dtype, stored.valuesPerCell), stored, isNullable: false };
  });
  return [...coordinates, ...attributes.map(attributeField)];
}

/** A field without its enumeration's labels, which need not be serialised with every batch. */
export const plainField = ({ name, type, isNullable, stored }: Field): Field => ({
  name,
  type,
  isNullable,
  stored,
});
