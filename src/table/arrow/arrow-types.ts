// Converts Arrow's types and schemas to our column types and fields. Types are recognised by their ids, not by
// `instanceof`, since a program may hold several copies of Arrow.
import * as Arrow from "apache-arrow";

import type { IntegerDType, TimeUnit } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { cellTypes } from "../../tiledb/codes.js";
import { cellsType, type CellsType, type ColumnType, type Field, typeName } from "../columns.js";
import { typeOfStored } from "../stored-fields.js";
import { exportedDType } from "../times.js";
import { arrowUnits, storedKey } from "./to-arrow.js";

const { Type } = Arrow;

/** The deepest nesting of lists, which bounds the recursion over a type. */
const deepestList = 32;

/** The properties of Arrow's types that are read here. Each type has only some of them. */
interface TypeDetails {
  readonly typeId: Arrow.Type;
  readonly unit: number;
  readonly isSigned: boolean;
  readonly bitWidth: 8 | 16 | 32 | 64;
  readonly precision: Arrow.Precision;
  readonly timezone?: string | null;
  readonly listSize?: number;
  readonly children: readonly { readonly type: unknown }[];
  readonly indices: unknown;
  readonly dictionary: unknown;
  readonly isOrdered: boolean;
}

const unitName = ({ unit }: TypeDetails): TimeUnit => at(arrowUnits, unit);

/** The column type for an Arrow type. It throws for a type that tables lack, such as a struct. */
export function typeOfArrow(operation: string, name: string, given: unknown, depth = 0): ColumnType {
  const type = given as TypeDetails;
  if (depth > deepestList)
    throw new TilewiseError(
      "TOO_LARGE",
      operation,
      `the lists of ${show(name)} are nested more than ${deepestList} deep`,
    );
  const inner = (item: unknown): ColumnType => typeOfArrow(operation, name, item, depth + 1);
  switch (type.typeId) {
    case Type.Bool:
      return cellsType("bool");
    case Type.Null:
      return cellsType("float64");
    case Type.Int:
      return cellsType(`${type.isSigned ? "" : "u"}int${type.bitWidth}`);
    case Type.Float:
      return cellsType(type.precision === Arrow.Precision.DOUBLE ? "float64" : "float32");
    case Type.Date:
      return cellsType(type.unit === 0 ? "datetime64[D]" : "datetime64[ms]");
    case Type.Timestamp:
      return {
        ...cellsType(`datetime64[${unitName(type)}]`),
        timezone: type.timezone ?? undefined,
      };
    case Type.Duration:
      return cellsType(`timedelta64[${unitName(type)}]`);
    case Type.Time:
      return {
        ...cellsType(`timedelta64[${unitName(type)}]`),
        isTimeOfDay: type.bitWidth === 64,
      };
    case Type.Utf8:
    case Type.LargeUtf8:
    case Type.Utf8View:
      return { kind: "text" };
    case Type.Binary:
    case Type.LargeBinary:
    case Type.BinaryView:
    case Type.FixedSizeBinary:
      return { kind: "binary" };
    case Type.List:
    case Type.LargeList:
    case Type.FixedSizeList:
      return {
        kind: "list",
        item: inner(type.children[0]?.type),
        length: type.listSize,
      };
    case Type.Dictionary: {
      const { indices, dictionary, isOrdered } = type;
      return {
        kind: "dictionary",
        dtype: (inner(indices) as CellsType).dtype as IntegerDType,
        item: inner(dictionary),
        isOrdered,
      };
    }
    default:
      throw new TilewiseError(
        "UNSUPPORTED",
        operation,
        `the column ${show(name)} has the Arrow type ${Type[type.typeId]}, which tables do not have`,
        { remedy: "Leave it out, or convert it to numbers, times, text, bytes or lists." },
      );
  }
}

/** The type that a column has after a round trip through Arrow. */
function exportedType(type: ColumnType): ColumnType {
  if (type.kind === "list") return { ...type, item: exportedType(type.item) };
  if (type.kind !== "cells") return type;
  return cellsType(exportedDType(type.dtype));
}

/**
 * The TileDB type that `arrowSchema` recorded in a field's metadata. One that does not match the column is stale, left
 * by some conversion of the column, and is ignored.
 */
function storedForm({ metadata }: Arrow.Field, type: ColumnType): Field["stored"] {
  try {
    const stored = JSON.parse(metadata.get(storedKey) ?? "") as NonNullable<Field["stored"]>;
    const actual = type.kind === "dictionary" ? cellsType(type.dtype) : type;
    const noted = typeOfStored(stored.dtype, stored.valuesPerCell);
    return cellTypes.includes(stored.dtype) && typeName(exportedType(noted)) === typeName(actual)
      ? stored
      : undefined;
  } catch {
    return undefined;
  }
}

export function fieldsOfArrow(operation: string, { fields }: Arrow.Schema): Field[] {
  const repeated = fields.find(({ name }, place) => fields.findIndex((other) => other.name === name) < place);
  if (repeated)
    throw new TilewiseError("INVALID_ARGUMENT", operation, `two columns are named ${show(repeated.name)}`);
  return fields.map((field) => {
    const type = typeOfArrow(operation, field.name, field.type);
    return { name: field.name, type, isNullable: field.nullable, stored: storedForm(field, type) };
  });
}
