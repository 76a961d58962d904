// Picking rows out of columns, and joining columns end to end.
import { type IntegerDType, itemSize } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import { at, sum } from "../core/lists.js";
import { formatCount, formatSize } from "../core/sizes.js";
import {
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

function gatherCells(data: Uint8Array, size: number, rows: Int32Array): Uint8Array {
  const gathered = new Uint8Array(rows.length * size);
  if (size < 4) {
    for (let byte = 0; byte < size; byte++)
      for (let place = 0; place < rows.length; place++)
        gathered[place * size + byte] = data[(rows[place] as number) * size + byte] as number;
    return gathered;
  }
  // As words, since reading a 64-bit integer allocates.
  const [source, target, words] = [cellsOver("int32", data), cellsOver("int32", gathered), size / 4];
  for (let place = 0; place < rows.length; place++) {
    const first = (rows[place] as number) * words;
    for (let word = 0; word < words; word++) target[place * words + word] = source[first + word] as number;
  }
  return gathered;
}

function checkEnd(end: number): number {
  if (end <= mostColumnBytes) return end;
  throw new TilewiseError(
    "TOO_LARGE",
    "table",
    `one batch of a column would take ${formatSize(end)}, and 2 GiB is the limit`,
  );
}

/** The given rows, in that order. With `isKept`, the others among them are left empty. */
export function gatherColumn(
  type: ColumnType,
  column: Column,
  rows: Int32Array,
  isKept?: Uint8Array,
): Column {
  const common = { length: rows.length, validity: column.validity && gatherCells(column.validity, 1, rows) };
  if ("dtype" in type)
    return { ...common, data: gatherCells(column.data, itemSize(type.dtype), rows), child: column.child };
  const [starts, offsets] = [offsetsIn(column), new Int32Array(rows.length + 1)];
  let end = 0;
  for (let place = 0; place < rows.length; place++) {
    const row = rows[place] as number;
    if (isKept?.[place] !== 0) end += (starts[row + 1] as number) - (starts[row] as number);
    offsets[place + 1] = end;
  }
  const items = type.kind === "list" ? new Int32Array(checkEnd(end)) : new Uint8Array(checkEnd(end));
  const bytes = type.kind === "list" ? undefined : column.data;
  for (let place = 0, next = 0; place < rows.length; place++) {
    const stop = offsets[place + 1] as number;
    for (let item = starts[rows[place] as number] as number; next < stop; item++)
      items[next++] = bytes ? (bytes[item] as number) : item;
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
  const [first, end] = [at(offsetsIn(column), start), at(offsetsIn(column), stop)];
  const offsets = offsetsIn(column)
    .subarray(start, stop + 1)
    .map((offset) => offset - first);
  return type.kind === "list"
    ? { ...common, offsets, data: noBytes, child: sliceColumn(type.item, childOf(column), first, end) }
    : { ...common, offsets, data: column.data.subarray(first, end) };
}

export function sliceBatch({ fields, columns }: RowBatch, start: number, stop: number): RowBatch {
  return {
    length: stop - start,
    fields,
    columns: columns.map((column, place) => sliceColumn(at(fields, place).type, column, start, stop)),
  };
}

/** Codes must have the same labels throughout. */
export function joinColumns(type: ColumnType, columns: readonly Column[]): Column {
  const [first = emptyColumn(type), second] = columns;
  if (!second) return first;
  const join = (pieces: readonly Uint8Array[]): Uint8Array => {
    const joined = new Uint8Array(checkEnd(sum(pieces.map(({ length }) => length))));
    pieces.reduce((start, piece) => (joined.set(piece, start), start + piece.length), 0);
    return joined;
  };
  const length = sum(columns.map((column) => column.length));
  const joined = {
    length,
    data: join(columns.map(({ data }) => data)),
    validity: columns.some(({ validity }) => validity)
      ? join(columns.map((column) => column.validity ?? new Uint8Array(column.length).fill(1)))
      : undefined,
    child: type.kind === "list" ? joinColumns(type.item, columns.map(childOf)) : first.child,
  };
  if ("dtype" in type) return joined;
  const offsets = new Int32Array(length + 1);
  let row = 0;
  for (const column of columns) {
    const [own, base] = [offsetsIn(column), at(offsets, row)];
    for (let place = 1; place <= column.length; place++) offsets[++row] = base + (own[place] as number);
  }
  return { ...joined, offsets };
}

/** One batch of the rows of one or more. */
export function joinBatches(batches: readonly RowBatch[]): RowBatch {
  const { fields } = at(batches, 0);
  return {
    length: sum(batches.map(({ length }) => length)),
    fields,
    columns: fields.map(({ type }, place) =>
      joinColumns(
        type,
        batches.map(({ columns }) => at(columns, place)),
      ),
    ),
  };
}

/** Each row's place among the labels. A null's is 0. */
export function codesIn(dtype: IntegerDType, column: Column): Int32Array {
  const [cells, codes, labels] = [
    cellsOver(dtype, column.data),
    new Int32Array(column.length),
    childOf(column).length,
  ];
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

export function nullColumn(type: ColumnType, length: number): Column {
  const common = { ...emptyColumn(type), length, validity: new Uint8Array(length) };
  return "dtype" in type
    ? { ...common, data: new Uint8Array(length * itemSize(type.dtype)) }
    : { ...common, offsets: new Int32Array(length + 1) };
}

/** The values that a column stands for: labels in the place of codes. */
export function withoutCodes(type: ColumnType, column: Column): Column {
  if (type.kind !== "labelled") return column;
  const [codes, labels] = [codesIn(type.dtype, column), withoutCodes(type.item, childOf(column))];
  if (labels.length === 0) return nullColumn(valueType(type), column.length);
  const values = gatherColumn(valueType(type), labels, codes);
  return {
    ...values,
    validity:
      column.validity?.map((isValid, row) => isValid && (values.validity?.[row] ?? 1)) ?? values.validity,
  };
}
