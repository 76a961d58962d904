// Converts our types and record batches to Arrow's, sharing their memory.
import * as Arrow from "apache-arrow";

import { isDatetime, kindOfDType, type TimeDType, unitOf } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { exportedCells } from "../casting.js";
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
import { exportedDType } from "../times.js";

/** The key in an Arrow field's metadata that records its TileDB type, so that a write can restore it. */
export const storedKey = "tiledb.type";
/** Arrow's time units, in the order of its `TimeUnit` enum. */
export const arrowUnits = ["s", "ms", "us", "ns"] as const;

const numberTypes = {
  int8: Arrow.Int8,
  int16: Arrow.Int16,
  int32: Arrow.Int32,
  int64: Arrow.Int64,
  uint8: Arrow.Uint8,
  uint16: Arrow.Uint16,
  uint32: Arrow.Uint32,
  uint64: Arrow.Uint64,
  float32: Arrow.Float32,
  float64: Arrow.Float64,
} as const;

function arrowCells(type: CellsType): Arrow.DataType {
  const dtype = exportedDType(type.dtype);
  switch (kindOfDType(dtype)) {
    case "bool":
      return new Arrow.Bool();
    case "signed":
    case "unsigned":
    case "float":
      return new numberTypes[dtype as keyof typeof numberTypes]();
    case "datetime":
    case "timedelta":
      return arrowTime(dtype as TimeDType, type);
  }
}

function arrowTime(dtype: TimeDType, { timezone, isTimeOfDay }: CellsType): Arrow.DataType {
  if (dtype === "datetime64[D]") return new Arrow.DateDay();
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
    case "dictionary":
      return new Arrow.Dictionary(
        arrowType(type.item),
        new numberTypes[type.dtype as "int32"](),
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

/** Converts a column to an Arrow `Data` of the type `target`, which must be `arrowType(type)`. */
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
      const { data } = exportedCells(operation, name, column, type.dtype);
      if (type.dtype === "bool") return make({ data: packBits(data) });
      const isDays = exportedDType(type.dtype) === "datetime64[D]";
      return make({ data: cellsOver(isDays ? "int32" : type.dtype, data) });
    }
    case "text":
    case "binary":
      return make({ data: column.data, valueOffsets: offsets });
    case "dictionary": {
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

/**
 * A record batch with a correct `select`. That of Arrow 21 leaves each column at its old index, and so gives nulls or
 * another column's values.
 */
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
