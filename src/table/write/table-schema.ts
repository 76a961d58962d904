// The schema of a new array for some columns: inferred, and then overridden.
import {
  type IntegerDType,
  integerRange,
  isDType,
  isFloat,
  isInteger,
  isTime,
  storageOf,
} from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject, range } from "../../core/lists.js";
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
import {
  type ColumnType,
  type Field,
  fieldsText,
  placeOfField,
  type RowBatch,
  typeName,
  valueType,
} from "../columns.js";
import { keyReader, type SortKey } from "../filter/keys.js";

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

/** What the rows at hand say of a column. */
export interface ColumnSurvey {
  readonly mayHaveNulls: boolean;
  readonly labels: readonly CellValue[];
}

const operation = "writeTable";

export function checkChoices<Choice extends { readonly name: string }>(
  parameter: string,
  given: readonly (string | Choice)[] = [],
  fields: readonly Field[],
): Choice[] {
  const choices = checkList(operation, parameter, given).map(
    (item) => (isPlainObject(item) ? item : { name: item }) as Choice,
  );
  for (const { name } of choices) placeOfField(operation, fields, name);
  if (new Set(choices.map(({ name }) => name)).size < choices.length)
    throw invalid(
      operation,
      parameter,
      "different columns",
      choices.map(({ name }) => name),
    );
  return choices;
}

function storedFormOf(name: string, type: ColumnType): Pick<AttributeSchema, "dtype" | "valuesPerCell"> {
  if (type.kind === "cells") return { dtype: type.dtype };
  if (type.kind === "labelled") return storedFormOf(name, type.item);
  if (type.kind !== "list") return { dtype: type.kind === "text" ? "string" : "blob" };
  if (type.item.kind === "cells") return { dtype: type.item.dtype, valuesPerCell: type.length ?? "variable" };
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    `the column ${show(name)} holds ${typeName(type)}, and a cell of TileDB can list only numbers or times`,
  );
}

/** Nearly all that a type can hold, so that later rows fit. libtiledb refuses the whole of it, and a last tile that ends past it. */
function widestDomain(dtype: CellType, tile: unknown = 1): CoordinateRange | undefined {
  if (!isDType(dtype) || dtype === "bool") return undefined;
  if (isFloat(dtype)) return dtype === "float32" ? [-1e38, 1e38] : [-1e307, 1e307];
  const [low, high] = integerRange(storageOf(dtype) as IntegerDType);
  const margin = BigInt(checkInteger(operation, "a dimension's tile", tile, 1));
  return low < 0n ? [low + 1n, high - margin + 1n] : [low, high - margin];
}

/** `bounds` are the coordinates that a dense array's rows span. */
export function inferTableSchema(
  fields: readonly Field[],
  surveys: readonly ColumnSurvey[],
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
  for (const name of byColumn?.keys() ?? []) placeOfField(operation, fields, name);
  const sparse = checkFlag(operation, "sparse", layout.sparse, true);

  const dtypes = chosen.map(({ name, dtype }) => {
    const { type, stored } = at(fields, placeOfField(operation, fields, name));
    const own = stored && type.kind === "cells" ? stored.dtype : storedFormOf(name, type).dtype;
    return dtype ?? (valueType(type).kind === "binary" ? "string" : own);
  });
  // A dense array's dimensions share one integer type, and JavaScript's whole numbers come as floats.
  const isMixed =
    !sparse &&
    dtypes.every((dtype) => isDType(dtype) && !isTime(dtype)) &&
    (new Set(dtypes).size > 1 || dtypes.some(isFloat));
  const dimensions = chosen.map((choice, axis): DimensionSchema => {
    const dtype = choice.dtype ?? (isMixed ? "int64" : at(dtypes, axis));
    return {
      ...choice,
      dtype,
      domain: choice.domain ?? bounds?.[axis] ?? widestDomain(dtype, choice.tile),
      filters: choice.filters ?? byColumn?.get(choice.name),
    };
  });

  const others = fields.filter((field) => !chosen.some(({ name }) => name === field.name));
  const choices = checkChoices("attributes", overrides, others);
  const attributes = others.map((field): AttributeSchema => {
    const [{ name, type, stored }, { mayHaveNulls, labels }] = [field, at(surveys, fields.indexOf(field))];
    const { enumeration = type.kind === "labelled" && (type.isOrdered || stored !== undefined), ...choice } =
      choices.find((item) => item.name === name) ?? ({} as AttributeChoice);
    if (enumeration === true && type.kind !== "labelled")
      throw invalid(
        operation,
        `the enumeration of ${show(name)}`,
        "a list of labels and their dtype, as it is no dictionary column",
        enumeration,
      );
    const form = storedFormOf(name, type);
    const coded =
      typeof enumeration === "object"
        ? ({ dtype: "dtype" in type && isInteger(type.dtype) ? type.dtype : "int32", enumeration } as const)
        : enumeration && type.kind === "labelled" && labels.length > 0
          ? {
              dtype: type.dtype,
              enumeration: { name, dtype: form.dtype, values: labels, ordered: type.isOrdered },
            }
          : undefined;
    return {
      ...(coded ??
        (stored && type.kind !== "labelled"
          ? { dtype: stored.dtype, valuesPerCell: stored.valuesPerCell }
          : form)),
      nullable: stored?.isNullable ?? mayHaveNulls,
      filters: byColumn ? byColumn.get(name) : (filters as Filters | undefined),
      ...choice,
      name,
    };
  });
  return { ...rest, sparse, dimensions, attributes };
}

/** `batches` are all the rows if `isWhole`, and otherwise the first. */
export function surveyColumns(
  fields: readonly Field[],
  batches: Iterable<RowBatch>,
  isWhole: boolean,
): ColumnSurvey[] {
  const surveys = fields.map(({ isNullable }) => ({
    mayHaveNulls: isNullable && !isWhole,
    labels: new Map<SortKey, CellValue>(),
  }));
  for (const { columns } of batches) {
    for (const [place, { type }] of fields.entries()) {
      const [survey, { validity, child }] = [at(surveys, place), at(columns, place)];
      survey.mayHaveNulls ||= validity?.includes(0) === true;
      if (type.kind !== "labelled" || !child || type.item.kind === "list") continue;
      survey.mayHaveNulls ||= child.validity?.includes(0) === true;
      const keyOf = keyReader(type.item, child);
      for (const key of range(child.length)
        .filter((row) => child.validity?.[row] !== 0)
        .map(keyOf))
        survey.labels.set(key, typeof key === "string" ? Buffer.from(key, "latin1") : key);
    }
  }
  return surveys.map(({ mayHaveNulls, labels }) => ({ mayHaveNulls, labels: [...labels.values()] }));
}
