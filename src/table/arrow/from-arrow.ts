// From Arrow's batches to ours. Types are told by their numbers, since a program may hold several copies of Arrow.
import * as Arrow from "apache-arrow";

import {
  bytesOf,
  type IntegerDType,
  isTime,
  itemSize,
  type TimeUnit,
  type TypedArray,
} from "../../core/dtypes.js";
import { kindOf, show, TilewiseError } from "../../core/errors.js";
import { at, isList } from "../../core/lists.js";
import { checkAttached } from "../../core/options.js";
import { isArrowTable } from "../../scheduler/serialization/arrow.js";
import { cellTypes } from "../../tiledb/codes.js";
import {
  cellsType,
  type CellsType,
  type Column,
  columnOfValues,
  type ColumnType,
  emptyColumn,
  evenOffsets,
  type Field,
  noBytes,
  type RowBatch,
  typeName,
  unpackBits,
} from "../columns.js";
import { joinColumns, nullColumn } from "../rows.js";
import { typeOfStored } from "../stored-fields.js";
import { shownDType, withNullTimes } from "../times.js";
import { arrowUnits, storedKey } from "./to-arrow.js";

const { Type } = Arrow;
const deepestList = 32;

export type ArrowRows = Arrow.Table | Arrow.RecordBatch;

export const isArrowRows = (value: unknown): value is ArrowRows =>
  typeof value === "object" &&
  value !== null &&
  (isArrowTable(value) || (kindOf(value).endsWith("RecordBatch") && "schema" in value));

/** The fields that some of Arrow's types have. */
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
        kind: "labelled",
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

function asShown(type: ColumnType): ColumnType {
  if (type.kind === "list") return { ...type, item: asShown(type.item) };
  if (type.kind !== "cells") return type;
  return cellsType(shownDType(type.dtype));
}

/** A note that does not fit the column is one that its converter left behind. */
function storedForm({ metadata }: Arrow.Field, type: ColumnType): Field["stored"] {
  try {
    const stored = JSON.parse(metadata.get(storedKey) ?? "") as NonNullable<Field["stored"]>;
    const [mine, noted] = [
      type.kind === "labelled" ? cellsType(type.dtype) : type,
      typeOfStored(stored.dtype, stored.valuesPerCell),
    ];
    return cellTypes.includes(stored.dtype) && typeName(asShown(noted)) === typeName(mine)
      ? stored
      : undefined;
  } catch {
    return undefined;
  }
}

const isObject = (value: unknown): value is Readonly<Record<string, unknown>> =>
  typeof value === "object" && value !== null;

const isArrowData = (value: unknown): value is Arrow.Data =>
  isObject(value) && isObject(value["type"]) && typeof value["slice"] === "function";

export const isArrowVector = (value: unknown): value is Arrow.Vector =>
  isObject(value) && isObject(value["type"]) && isList(value["data"]) && value["data"].every(isArrowData);

export const isArrowSchema = (value: unknown): value is Arrow.Schema =>
  isObject(value) &&
  isList(value["fields"]) &&
  value["fields"].every(
    (field) => isObject(field) && typeof field["name"] === "string" && isObject(field["type"]),
  );

/** A buffer that has been transferred looks empty, though its column keeps its length. */
export function checkBuffers(operation: string, name: string, data: Arrow.Data): void {
  if (data.length === 0) return;
  for (const view of [data.values, data.valueOffsets, data.nullBitmap] as unknown[])
    checkAttached(operation, `the column ${show(name)}`, view);
  for (const inner of [...data.children, ...(data.dictionary?.data ?? [])])
    checkBuffers(operation, name, inner as Arrow.Data);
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

function cellsOfArrow({ dtype }: CellsType, data: Arrow.Data): Uint8Array {
  if (dtype === "bool") return unpackBits(data.values as Uint8Array, data.offset, data.length);
  const cells = (data.values as TypedArray).subarray(0, data.length * data.stride);
  if (cells.byteLength === data.length * itemSize(dtype)) return bytesOf(cells);
  return bytesOf(
    dtype === "float32"
      ? Float32Array.from(cells as Uint16Array, (half) => Arrow.util.uint16ToFloat64(half))
      : BigInt64Array.from(cells as Int32Array, BigInt),
  );
}

export function columnOfArrow(type: ColumnType, data: Arrow.Data): Column {
  const { length, typeId } = data;
  if (length === 0 && type.kind !== "labelled") return emptyColumn(type);
  if (typeId === Type.Null) return nullColumn(type, length);
  const validity = data.nullCount > 0 ? unpackBits(data.nullBitmap, data.offset, length) : undefined;
  if (type.kind === "cells") {
    const column = { length, validity, data: cellsOfArrow(type, data) };
    return isTime(type.dtype) ? withNullTimes(column) : column;
  }
  if (type.kind === "labelled") {
    const labels = joinColumns(
      type.item,
      (data.dictionary?.data ?? []).map((part) => columnOfArrow(type.item, part as Arrow.Data)),
    );
    return { length, validity, data: cellsOfArrow(cellsType(type.dtype), data), child: labels };
  }
  if (typeId === Type.Utf8View || typeId === Type.BinaryView) {
    const values = [...new Arrow.Vector([data])] as (string | Uint8Array | null)[];
    return { ...columnOfValues(values.map((value) => Buffer.from(value ?? ""))), validity };
  }
  const given = data.valueOffsets as Int32Array | BigInt64Array | undefined;
  const first = Number(given?.[0] ?? 0);
  const offsets = given ? new Int32Array(length + 1) : evenOffsets(length, data.stride);
  if (given) for (let row = 0; row <= length; row++) offsets[row] = Number(given[row]) - first;
  const count = at(offsets, length);
  return type.kind === "list"
    ? {
        length,
        validity,
        offsets,
        data: noBytes,
        child: columnOfArrow(type.item, at(data.children, 0).slice(first, count)),
      }
    : { length, validity, offsets, data: (data.values as Uint8Array).subarray(first, first + count) };
}

/** The rows, in batches of about `bytes` at most. */
export function* batchesOfArrow(
  fields: readonly Field[],
  rows: ArrowRows,
  bytes = Infinity,
): Generator<RowBatch> {
  for (const { data } of "batches" in rows ? rows.batches : [rows]) {
    for (const [place, { name }] of fields.entries()) checkBuffers("read", name, at(data.children, place));
    const step = Math.max(
      1,
      Math.floor(Math.min(data.length, (data.length * bytes) / Math.max(data.byteLength, 1))),
    );
    for (let start = 0; start < data.length; start += step) {
      const length = Math.min(step, data.length - start);
      yield {
        length,
        fields,
        columns: fields.map(({ type }, place) =>
          columnOfArrow(type, at(data.children, place).slice(start, length)),
        ),
      };
    }
  }
}
