// From our batches to Arrow's, sharing their memory.
import * as Arrow from "apache-arrow";

import { isDatetime, isTime, type NumberDType, unitOf } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { commonCells } from "../casting.js";
import {
  cellsOver,
  type CellsType,
  childOf,
  type Column,
  type ColumnType,
  type Field,
  packBits,
  type RowBatch,
} from "../columns.js";
import { shownDType } from "../times.js";

export const storedKey = "tiledb.type";
export const arrowUnits = ["s", "ms", "us", "ns"] as const;

const classOf = <D extends NumberDType>(dtype: D): Capitalize<D> =>
  dtype.replace(/^./, (first) => first.toUpperCase()) as Capitalize<D>;

function arrowCells({ dtype: given, timezone, isTimeOfDay }: CellsType): Arrow.DataType {
  const dtype = shownDType(given);
  if (dtype === "bool") return new Arrow.Bool();
  if (dtype === "datetime64[D]") return new Arrow.DateDay();
  if (!isTime(dtype)) return new Arrow[classOf(dtype)]();
  const unit = at(
    [
      Arrow.TimeUnit.SECOND,
      Arrow.TimeUnit.MILLISECOND,
      Arrow.TimeUnit.MICROSECOND,
      Arrow.TimeUnit.NANOSECOND,
    ],
    arrowUnits.indexOf(unitOf(dtype) as "s"),
  );
  if (isTimeOfDay) return new Arrow.Time(unit, 64);
  return isDatetime(dtype) ? new Arrow.Timestamp(unit, timezone) : new Arrow.Duration(unit);
}

export function arrowType(type: ColumnType): Arrow.DataType {
  switch (type.kind) {
    case "cells":
      return arrowCells(type);
    case "text":
      return new Arrow.Utf8();
    case "binary":
      return new Arrow.Binary();
    case "labelled":
      return new Arrow.Dictionary(
        arrowType(type.item),
        new Arrow[classOf(type.dtype) as "Int32"](),
        null,
        type.isOrdered,
      );
    case "list": {
      const item = new Arrow.Field("item", arrowType(type.item), true);
      return type.length === undefined ? new Arrow.List(item) : new Arrow.FixedSizeList(type.length, item);
    }
  }
}

export function arrowSchema(fields: readonly Field[]): Arrow.Schema {
  return new Arrow.Schema(
    fields.map(
      ({ name, type, isNullable, stored }) =>
        new Arrow.Field(
          name,
          arrowType(type),
          isNullable,
          stored && new Map([[storedKey, JSON.stringify(stored)]]),
        ),
    ),
  );
}

export function arrowData(
  operation: string,
  name: string,
  type: ColumnType,
  target: Arrow.DataType,
  column: Column,
): Arrow.Data {
  const { length, validity, offsets } = column;
  const make = (parts: object): Arrow.Data =>
    Arrow.makeData({
      type: target,
      length,
      ...(validity ? { nullBitmap: packBits(validity), nullCount: -1 } : { nullCount: 0 }),
      ...parts,
    });
  switch (type.kind) {
    case "cells": {
      const { data } = commonCells(operation, name, column, type.dtype);
      return make({
        data:
          type.dtype === "bool"
            ? packBits(data)
            : cellsOver(shownDType(type.dtype) === "datetime64[D]" ? "int32" : type.dtype, data),
      });
    }
    case "text":
    case "binary":
      return make({ data: column.data, valueOffsets: offsets });
    case "labelled": {
      const labels = arrowData(
        operation,
        name,
        type.item,
        Reflect.get(target, "dictionary") as Arrow.DataType,
        childOf(column),
      );
      return make({ data: cellsOver(type.dtype, column.data), dictionary: new Arrow.Vector([labels]) });
    }
    case "list":
      return make({
        valueOffsets: offsets,
        child: arrowData(
          operation,
          name,
          type.item,
          at(target.children, 0).type as Arrow.DataType,
          childOf(column),
        ),
      });
  }
}

/** Arrow 21's own `select` leaves each column in its old place, and so gives nulls or another column's values. */
class MendedRecordBatch extends Arrow.RecordBatch {
  override select(names: PropertyKey[]): Arrow.RecordBatch {
    return this.selectAt(names.map((name) => this.schema.names.indexOf(name)).filter((place) => place >= 0));
  }
}

export function arrowBatch(
  operation: string,
  batch: RowBatch,
  schema = arrowSchema(batch.fields),
): Arrow.RecordBatch {
  const children = batch.fields.map(({ name, type }, place) =>
    arrowData(
      operation,
      name,
      type,
      at(schema.fields, place).type as Arrow.DataType,
      at(batch.columns, place),
    ),
  );
  return new MendedRecordBatch(
    schema,
    Arrow.makeData({ type: new Arrow.Struct(schema.fields), length: batch.length, nullCount: 0, children }),
  );
}
