// Gathers, slices and concatenates the rows of columns and record batches, and decodes dictionary columns.
import { type IntegerDType, itemSize } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import { at, sum } from "../core/lists.js";
import { formatCount, formatSize } from "../core/sizes.js";
import {
  allValid,
  cellsOver,
  childOf,
  type Column,
  type ColumnType,
  emptyColumn,
  mostColumnBytes,
  noBytes,
  offsetsIn,
  type RowBatch,
  valueType,
} from "./columns.js";

/** Copies the given rows of a buffer whose cells have `size` bytes each. */
function gatherCells(data: Uint8Array, size: number, rows: Int32Array): Uint8Array {
  const gathered = new Uint8Array(rows.length * size);
  if (size < 4) {
    for (let byte = 0; byte < size; byte++)
      for (let place = 0; place < rows.length; place++)
        gathered[place * size + byte] = data[(rows[place] as number) * size + byte] as number;
    return gathered;
  }
  // Cells are copied as 32-bit words, since reading a 64-bit integer allocates a bigint.
  const source = cellsOver("int32", data);
  const target = cellsOver("int32", gathered);
  const words = size / 4;
  for (let place = 0; place < rows.length; place++) {
    const first = (rows[place] as number) * words;
    for (let word = 0; word < words; word++) target[place * words + word] = source[first + word] as number;
  }
  return gathered;
}

/** Checks that the size of a column's data fits a 32-bit offset. */
function checkDataSize(end: number): number {
  if (end <= mostColumnBytes) return end;
  throw new TilewiseError(
    "TOO_LARGE",
    "table",
    `one batch of a column would take ${formatSize(end)}, and 2 GiB is the limit`,
  );
}

/**
 * The given rows of a column, in that order. A text, binary or list row whose flag in `isKept` is 0 comes out empty.
 */
export function gatherColumn(
  type: ColumnType,
  column: Column,
  rows: Int32Array,
  isKept?: Uint8Array,
): Column {
  const common = { length: rows.length, validity: column.validity && gatherCells(column.validity, 1, rows) };
  if ("dtype" in type)
    return { ...common, data: gatherCells(column.data, itemSize(type.dtype), rows), child: column.child };
  const starts = offsetsIn(column);
  const offsets = new Int32Array(rows.length + 1);
  let end = 0;
  for (let place = 0; place < rows.length; place++) {
    const row = rows[place] as number;
    if (isKept?.[place] !== 0) end += (starts[row + 1] as number) - (starts[row] as number);
    offsets[place + 1] = end;
  }
  const items =
    type.kind === "list" ? new Int32Array(checkDataSize(end)) : new Uint8Array(checkDataSize(end));
  const bytes = type.kind === "list" ? undefined : column.data;
  for (let place = 0, next = 0; place < rows.length; place++) {
    const stop = offsets[place + 1] as number;
    for (let item = starts[rows[place] as number] as number; next < stop; item++, next++)
      items[next] = bytes ? (bytes[item] as number) : item;
  }
  return type.kind === "list"
    ? {
        ...common,
        offsets,
        data: noBytes,
        child: gatherColumn(type.item, childOf(column), items as Int32Array),
      }
    : { ...common, offsets, data: items as Uint8Array };
}

export function gatherBatch({ fields, columns }: RowBatch, rows: Int32Array): RowBatch {
  return {
    length: rows.length,
    fields,
    columns: columns.map((column, place) => gatherColumn(at(fields, place).type, column, rows)),
  };
}

function sliceColumn(type: ColumnType, column: Column, start: number, stop: number): Column {
  const common = { length: stop - start, validity: column.validity?.subarray(start, stop) };
  if ("dtype" in type)
    return {
      ...common,
      data: column.data.subarray(start * itemSize(type.dtype), stop * itemSize(type.dtype)),
      child: column.child,
    };
  const first = at(offsetsIn(column), start);
  const end = at(offsetsIn(column), stop);
  const offsets = offsetsIn(column)
    .subarray(start, stop + 1)
    .map((offset) => offset - first);
  return type.kind === "list"
    ? { ...common, offsets, data: noBytes, child: sliceColumn(type.item, childOf(column), first, end) }
    : { ...common, offsets, data: column.data.subarray(first, end) };
}

/** The rows from `start` up to `stop`. The result shares the batch's data. */
export function sliceBatch({ fields, columns }: RowBatch, start: number, stop: number): RowBatch {
  return {
    length: stop - start,
    fields,
    columns: columns.map((column, place) => sliceColumn(at(fields, place).type, column, start, stop)),
  };
}

function concatBytes(buffers: readonly Uint8Array[]): Uint8Array {
  const whole = new Uint8Array(checkDataSize(sum(buffers.map(({ length }) => length))));
  let start = 0;
  for (const buffer of buffers) {
    whole.set(buffer, start);
    start += buffer.length;
  }
  return whole;
}

/** Concatenates columns of one type. Dictionary columns must all have the same labels. */
export function concatColumns(type: ColumnType, columns: readonly Column[]): Column {
  const [first = emptyColumn(type), second] = columns;
  if (!second) return first;
  const length = sum(columns.map((column) => column.length));
  const joined = {
    length,
    data: concatBytes(columns.map(({ data }) => data)),
    validity: columns.some(({ validity }) => validity)
      ? concatBytes(columns.map((column) => column.validity ?? allValid(column.length)))
      : undefined,
    child: type.kind === "list" ? concatColumns(type.item, columns.map(childOf)) : first.child,
  };
  if ("dtype" in type) return joined;
  const offsets = new Int32Array(length + 1);
  let row = 0;
  for (const column of columns) {
    const own = offsetsIn(column);
    const base = at(offsets, row);
    for (let place = 1; place <= column.length; place++) offsets[row + place] = base + (own[place] as number);
    row += column.length;
  }
  return { ...joined, offsets };
}

/** Concatenates one or more record batches that have the same fields. */
export function concatBatches(batches: readonly RowBatch[]): RowBatch {
  const { fields } = at(batches, 0);
  return {
    length: sum(batches.map(({ length }) => length)),
    fields,
    columns: fields.map(({ type }, place) =>
      concatColumns(
        type,
        batches.map(({ columns }) => at(columns, place)),
      ),
    ),
  };
}

/** A dictionary column's codes, each checked against the number of labels. The code of a null is 0. */
export function codesIn(dtype: IntegerDType, column: Column): Int32Array {
  const cells = cellsOver(dtype, column.data);
  const codes = new Int32Array(column.length);
  const labels = childOf(column).length;
  for (let row = 0; row < codes.length; row++) {
    if (column.validity?.[row] === 0) continue;
    const code = Number(cells[row]);
    if (code < 0 || code >= labels)
      throw new TilewiseError(
        "INVALID_VALUE",
        "table",
        `the code ${code} is outside its ${formatCount(labels, "label")}`,
      );
    codes[row] = code;
  }
  return codes;
}

/** A column in which every row is null. */
export function nullColumn(type: ColumnType, length: number): Column {
  const common = { ...emptyColumn(type), length, validity: new Uint8Array(length) };
  return "dtype" in type
    ? { ...common, data: new Uint8Array(length * itemSize(type.dtype)) }
    : { ...common, offsets: new Int32Array(length + 1) };
}

/** Replaces a dictionary column's codes with their labels. Any other column is returned as it is. */
export function decodeDictionary(type: ColumnType, column: Column): Column {
  if (type.kind !== "dictionary") return column;
  const codes = codesIn(type.dtype, column);
  const labels = decodeDictionary(type.item, childOf(column));
  if (labels.length === 0) return nullColumn(valueType(type), column.length);
  const values = gatherColumn(valueType(type), labels, codes);
  return {
    ...values,
    validity:
      column.validity?.map((isValid, row) => isValid && (values.validity?.[row] ?? 1)) ?? values.validity,
  };
}
