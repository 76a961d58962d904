// Infers the schema of a new array from the columns of a table, and applies the user's overrides.
import { type DType, isDType, isFloat, isInteger, kindOfDType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject } from "../../core/lists.js";
import { checkFlag, checkInteger, checkList } from "../../core/options.js";
import type { CellType } from "../../tiledb/codes.js";
import { schemaOptionNames } from "../../tiledb/schema/encode.js";
import type {
  ArraySchema,
  AttributeSchema,
  CellValue,
  CoordinateRange,
  DimensionSchema,
  Enumeration,
  Filters,
} from "../../tiledb/schema/types.js";
import { integerBounds } from "../casting.js";
import {
  type ColumnType,
  type Field,
  fieldNamed,
  fieldsText,
  indexOfField,
  typeName,
  valueType,
} from "../columns.js";
import type { ColumnSummary } from "./column-summaries.js";

export type DimensionChoice = Pick<DimensionSchema, "name"> & Partial<DimensionSchema>;

export interface AttributeChoice
  extends Pick<AttributeSchema, "name">, Partial<Omit<AttributeSchema, "name" | "enumeration">> {
  /** Whether a dictionary column is stored as codes. Default: if it is ordered, or came from TileDB. */
  readonly enumeration?: Enumeration | boolean | undefined;
}

export interface TableLayout extends Omit<ArraySchema, "dimensions" | "attributes" | "currentDomain"> {
  /** The columns that are coordinates. The others are attributes. */
  readonly dimensions?: readonly (string | DimensionChoice)[] | undefined;
  /** Overrides for any of the attributes. */
  readonly attributes?: readonly AttributeChoice[] | undefined;
  /** For every attribute, or by the names of columns. */
  readonly filters?: Filters | Readonly<Record<string, Filters>> | undefined;
}

export const layoutNames = [
  ...schemaOptionNames.filter((name) => name !== "currentDomain"),
  "filters",
] as const;

const operation = "writeTable";

/** Checks a list of columns, each given as a name or as an object with a name, and gives them all as objects. */
export function checkChoices<Choice extends { readonly name: string }>(
  parameter: string,
  given: readonly (string | Choice)[] = [],
  fields: readonly Field[],
): Choice[] {
  const choices = checkList(operation, parameter, given).map(
    (item) => (isPlainObject(item) ? item : { name: item }) as Choice,
  );
  for (const { name } of choices) indexOfField(operation, fields, name);
  if (new Set(choices.map(({ name }) => name)).size < choices.length)
    throw invalid(
      operation,
      parameter,
      "different columns",
      choices.map(({ name }) => name),
    );
  return choices;
}

/** The TileDB type for the values of a column. */
function storedFormOf(name: string, type: ColumnType): Pick<AttributeSchema, "dtype" | "valuesPerCell"> {
  if (type.kind === "cells") return { dtype: type.dtype };
  if (type.kind === "dictionary") return storedFormOf(name, type.item);
  if (type.kind !== "list") return { dtype: type.kind === "text" ? "string" : "blob" };
  if (type.item.kind === "cells") return { dtype: type.item.dtype, valuesPerCell: type.length ?? "variable" };
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    `the column ${show(name)} holds ${typeName(type)}, and a cell of TileDB can list only numbers or times`,
  );
}

/**
 * The default domain of a dimension, which is nearly all that its type can hold, so that later rows fit. libtiledb
 * refuses the whole of a type's range, and a last tile that ends past it.
 */
function widestDomain(dtype: CellType, tile: unknown = 1): CoordinateRange | undefined {
  if (!isDType(dtype)) return undefined;
  switch (kindOfDType(dtype)) {
    case "bool":
      return undefined;
    case "float":
      return dtype === "float32" ? [-1e38, 1e38] : [-1e307, 1e307];
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta": {
      const [low, high] = integerBounds(dtype);
      const margin = BigInt(checkInteger(operation, "a dimension's tile", tile, 1));
      return low < 0n ? [low + 1n, high - margin + 1n] : [low, high - margin];
    }
  }
}

/** Whether a dense array's dimension of this type may become int64, to match the others. */
function mayBecomeInt64(dtype: CellType): dtype is DType {
  if (!isDType(dtype)) return false;
  switch (kindOfDType(dtype)) {
    case "bool":
    case "signed":
    case "unsigned":
    case "float":
      return true;
    case "datetime":
    case "timedelta":
      return false;
  }
}

/** The dtype of each dimension: the one chosen, or else that of its column. */
function dimensionDTypes(
  fields: readonly Field[],
  chosen: readonly DimensionChoice[],
  sparse: boolean,
): CellType[] {
  const dtypes = chosen.map(({ name, dtype }) => {
    const { type, stored } = fieldNamed(operation, fields, name);
    const own = stored && type.kind === "cells" ? stored.dtype : storedFormOf(name, type).dtype;
    return dtype ?? (valueType(type).kind === "binary" ? "string" : own);
  });
  // A dense array's dimensions share one integer type, and JavaScript's whole numbers come as floats.
  const isMixed =
    !sparse && dtypes.every(mayBecomeInt64) && (new Set(dtypes).size > 1 || dtypes.some(isFloat));
  return isMixed ? chosen.map(({ dtype }) => dtype ?? "int64") : dtypes;
}

/** How an attribute stores a column: as the codes of an enumeration, as TileDB had it, or as its values. */
function attributeForm(
  { name, type, stored }: Field,
  labels: readonly CellValue[],
  enumeration: Enumeration | boolean,
): Pick<AttributeSchema, "dtype" | "valuesPerCell" | "enumeration"> {
  if (enumeration === true && type.kind !== "dictionary")
    throw invalid(
      operation,
      `the enumeration of ${show(name)}`,
      "a list of labels and their dtype, as it is no dictionary column",
      enumeration,
    );
  const form = storedFormOf(name, type);
  if (typeof enumeration === "object")
    return { dtype: "dtype" in type && isInteger(type.dtype) ? type.dtype : "int32", enumeration };
  if (type.kind !== "dictionary")
    return stored ? { dtype: stored.dtype, valuesPerCell: stored.valuesPerCell } : form;
  if (!enumeration || labels.length === 0) return form;
  return {
    dtype: type.dtype,
    enumeration: { name, dtype: form.dtype, values: labels, ordered: type.isOrdered },
  };
}

function inferAttribute(
  field: Field,
  { mayHaveNulls, labels }: ColumnSummary,
  filters: Filters | undefined,
  choice: AttributeChoice = { name: field.name },
): AttributeSchema {
  const { name, type, stored } = field;
  const isEnumeratedByDefault = type.kind === "dictionary" && (type.isOrdered || stored !== undefined);
  const { enumeration = isEnumeratedByDefault, ...overrides } = choice;
  return {
    ...attributeForm(field, labels, enumeration),
    nullable: stored?.isNullable ?? mayHaveNulls,
    filters,
    ...overrides,
    name,
  };
}

/** The schema of a new array for some columns. `bounds` are the coordinates that a dense array's rows span. */
export function inferTableSchema(
  fields: readonly Field[],
  summaries: readonly ColumnSummary[],
  layout: TableLayout,
  bounds?: readonly CoordinateRange[],
): ArraySchema {
  const { filters, dimensions: wanted, attributes: overrides, ...rest } = layout;
  const chosen = checkChoices("dimensions", wanted, fields);
  if (chosen.length === 0)
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "a new array needs the option dimensions, the columns that are its coordinates",
      { remedy: `The columns are { ${fieldsText(fields)} }.` },
    );
  const byColumn = isPlainObject(filters)
    ? new Map(Object.entries(filters as Record<string, Filters>))
    : undefined;
  for (const name of byColumn?.keys() ?? []) indexOfField(operation, fields, name);
  const sparse = checkFlag(operation, "sparse", layout.sparse, true);

  const dtypes = dimensionDTypes(fields, chosen, sparse);
  const dimensions = chosen.map((choice, axis): DimensionSchema => ({
    ...choice,
    dtype: at(dtypes, axis),
    domain: choice.domain ?? bounds?.[axis] ?? widestDomain(at(dtypes, axis), choice.tile),
    filters: choice.filters ?? byColumn?.get(choice.name),
  }));

  const others = fields.filter((field) => !chosen.some(({ name }) => name === field.name));
  const choices = checkChoices("attributes", overrides, others);
  const attributes = others.map((field) =>
    inferAttribute(
      field,
      at(summaries, fields.indexOf(field)),
      byColumn ? byColumn.get(field.name) : (filters as Filters | undefined),
      choices.find(({ name }) => name === field.name),
    ),
  );
  return { ...rest, sparse, dimensions, attributes };
}
