// Converts between lazy arrays and Arrow. An array's first axis is the rows, and each further axis is a fixed-size
// list.
import { type Data, Table, Vector } from "apache-arrow";

import { concat } from "../array/api/joining.js";
import { type AsArrayOptions, toAnyLazyArray } from "../array/api/support/to-array.js";
import { checkChunks } from "../array/chunk-choice.js";
import { LazyArray } from "../array/lazy-array.js";
import { addon } from "../core/addon.js";
import type { Shape } from "../core/boxes.js";
import { publicFunction } from "../core/calls.js";
import { bytesOf, type DType, isTime, kindOfDType, type TypedArray } from "../core/dtypes.js";
import { invalid, show, TilewiseError } from "../core/errors.js";
import { at, product } from "../core/lists.js";
import { isRecord, type NdArray, stridedOver } from "../core/ndarrays.js";
import { checkOptions } from "../core/options.js";
import type { Scalar } from "../core/scalars.js";
import { NaT } from "../core/times.js";
import { computeAll } from "../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../scheduler/options.js";
import { encodeSingle } from "../tiledb/schema/values.js";
import { fieldsOfArrow, typeOfArrow } from "./arrow/arrow-types.js";
import {
  type ArrowRows,
  checkBuffers,
  columnOfArrow,
  isArrowRows,
  isArrowVector,
} from "./arrow/from-arrow.js";
import { arrowData, arrowType } from "./arrow/to-arrow.js";
import {
  cellsOver,
  cellsType,
  childOf,
  type Column,
  type ColumnType,
  emptyColumn,
  noBytes,
  typeName,
  valueType,
} from "./columns.js";
import { decodeDictionary } from "./rows.js";
import { withNullTimes } from "./times.js";

export interface FromArrowOptions extends Pick<AsArrayOptions, "chunks"> {
  /** The value of nulls. Default: NaN for floats, NaT for times, and otherwise an error. */
  readonly fill?: Scalar | undefined;
}

function vectorOf(name: string, dtype: DType, { data, shape }: NdArray): Vector {
  let type: ColumnType = cellsType(dtype);
  let column: Column = { length: data.length, data: bytesOf(data) };
  if (isTime(dtype)) column = withNullTimes(column);
  for (let axis = shape.length - 1; axis > 0; axis--) {
    type = { kind: "list", item: type, length: at(shape, axis) };
    column = { length: product(shape.slice(0, axis)), data: noBytes, child: column };
  }
  return new Vector([arrowData("toArrow", name, type, arrowType(type), column)]);
}

function computeAsArrow(x: LazyArray, options?: RunOptions): Promise<Vector>;
function computeAsArrow(x: Readonly<Record<string, LazyArray>>, options?: RunOptions): Promise<Table>;
async function computeAsArrow(x: unknown, options?: RunOptions): Promise<Vector | Table> {
  const operation = "toArrow";
  const isSeveral = isRecord(x);
  const arrays = (isSeveral ? Object.entries(x) : [["values", x] as const]).map(
    ([name, array]) => [name, toAnyLazyArray(operation, array)] as const,
  );
  const results = await computeAll(
    new Set(arrays.map(([, array]) => array)),
    checkRunOptions(operation, options),
  );
  const vectors = arrays.map(
    ([name, array]) => [name, vectorOf(name, array.dtype, results.get(array) as NdArray)] as const,
  );
  const lengths = vectors.map(([, { length }]) => length);
  if (new Set(lengths).size > 1)
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      `the columns must have one length, not ${lengths.join(" and ")}`,
      { received: lengths },
    );
  return isSeveral ? new Table(Object.fromEntries(vectors)) : at(vectors, 0)[1];
}

/** Computes an array as an Arrow vector, or an object of arrays as a table. Numbers are not copied again. */
export const toArrow = publicFunction("toArrow", computeAsArrow);

const operation = "fromArrow";

/** The value that stands for a null by default. Not every dtype has one. */
function defaultFill(dtype: DType): Scalar | undefined {
  switch (kindOfDType(dtype)) {
    case "float":
      return NaN;
    case "datetime":
    case "timedelta":
      return NaT;
    case "bool":
    case "signed":
    case "unsigned":
      return undefined;
  }
}

/** A column as an array. `shape` has the axes found so far, to which each level of fixed-size lists adds one. */
function arrayOfColumn(
  name: string,
  type: ColumnType,
  column: Column,
  fill: Scalar | undefined,
  shape: Shape,
): LazyArray {
  if (type.kind === "dictionary")
    return arrayOfColumn(name, valueType(type), decodeDictionary(type, column), fill, shape);
  if (type.kind === "list" && type.length !== undefined) {
    const items = childOf(column);
    const { validity } = column;
    const size = type.length;
    // The items of a null list are null too.
    const inherited =
      validity &&
      new Uint8Array(items.length).map(
        (_, item) => at(validity, Math.floor(item / size)) & (items.validity?.[item] ?? 1),
      );
    return arrayOfColumn(name, type.item, { ...items, validity: inherited ?? items.validity }, fill, [
      ...shape,
      size,
    ]);
  }
  if (type.kind !== "cells")
    throw new TilewiseError(
      "UNSUPPORTED",
      operation,
      `${show(name)} holds ${typeName(type)}, and an array has one number or time in each cell`,
    );
  const { dtype } = type;
  let cells: TypedArray = cellsOver(dtype, column.data);
  if (column.validity?.includes(0)) {
    const value = fill ?? defaultFill(dtype);
    if (value === undefined)
      throw new TilewiseError(
        "INVALID_VALUE",
        operation,
        `${show(name)} has nulls, and ${dtype} has no value for them`,
        { remedy: "Give the option fill." },
      );
    cells = cells.slice();
    addon().fillNulls(cells, column.validity, column.length, encodeSingle(operation, "fill", value, dtype));
  }
  return new LazyArray(
    { kind: "memory", shape, dtype, inputs: [], array: stridedOver(cells, shape) },
    checkChunks(operation, undefined, shape, dtype),
  );
}

function arrayOfVector(name: string, vector: Vector, { fill, chunks }: FromArrowOptions): LazyArray {
  const type = typeOfArrow(operation, name, vector.type);
  for (const data of vector.data) checkBuffers(operation, name, data as Data);
  const columns = vector.data.map((data) => columnOfArrow(type, data as Data));
  const parts = (columns.length > 0 ? columns : [emptyColumn(type)]).map((column) =>
    arrayOfColumn(name, type, column, fill, [column.length]),
  );
  const whole = parts.length > 1 ? concat(parts) : at(parts, 0);
  return chunks === undefined ? whole : whole.rechunk(chunks);
}

function arraysOfArrow(vector: Vector, options?: FromArrowOptions): LazyArray;
function arraysOfArrow(table: ArrowRows, options?: FromArrowOptions): Record<string, LazyArray>;
function arraysOfArrow(data: unknown, options?: FromArrowOptions): LazyArray | Record<string, LazyArray> {
  const given = checkOptions(operation, options, ["chunks", "fill"]);
  if (isArrowRows(data))
    return Object.fromEntries(
      fieldsOfArrow(operation, data.schema).map(({ name }, place) => [
        name,
        arrayOfVector(name, data.getChildAt(place) as Vector, given),
      ]),
    );
  if (isArrowVector(data)) return arrayOfVector("the vector", data, given);
  throw invalid(operation, "the data", "an Arrow Vector, RecordBatch or Table", data);
}

/** An Arrow vector as a lazy array, or a table as an object of them. Numbers without nulls are shared, not copied. */
export const fromArrow = publicFunction(operation, arraysOfArrow);
