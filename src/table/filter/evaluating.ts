// Applies a condition to rows in memory.
import { at } from "../../core/lists.js";
import {
  childOf,
  type Column,
  type ColumnType,
  placeOfField,
  type RowBatch,
  selectColumns,
  valueType,
} from "../columns.js";
import { codesIn, gatherBatch, withoutCodes } from "../rows.js";
import { type BoundTest, conjunctsOf, type ValuesTest } from "./binding.js";
import { keyReader, type SortKey } from "./keys.js";
import type { Comparator } from "./predicate.js";
import { hasValue } from "./value-sets.js";

const outcomes: Readonly<Record<Comparator, (first: SortKey, second: SortKey) => boolean>> = {
  "=": (first, second) => first <= second && first >= second,
  "!=": (first, second) => !(first <= second && first >= second),
  "<": (first, second) => first < second,
  "<=": (first, second) => first <= second,
  ">": (first, second) => first > second,
  ">=": (first, second) => first >= second,
};

function withoutNulls(mask: Uint8Array, { validity }: Column): Uint8Array {
  if (validity) for (let row = 0; row < mask.length; row++) if (validity[row] === 0) mask[row] = 0;
  return mask;
}

export function maskOfValues(
  { set, hasNaN }: Omit<ValuesTest, "column">,
  type: ColumnType,
  column: Column,
): Uint8Array {
  const mask = new Uint8Array(column.length);
  if (type.kind === "labelled") {
    const [labels, codes] = [
      maskOfValues({ kind: "values", set, hasNaN }, type.item, childOf(column)),
      codesIn(type.dtype, column),
    ];
    for (let row = 0; row < mask.length; row++) mask[row] = labels[codes[row] as number] ?? 0;
  } else {
    const keyOf = keyReader(type, column);
    for (let row = 0; row < mask.length; row++) {
      const key = keyOf(row);
      mask[row] = Number(Number.isNaN(key) ? hasNaN : hasValue(set, key));
    }
  }
  return withoutNulls(mask, column);
}

function maskOf(test: BoundTest, batch: RowBatch): Uint8Array {
  const find = (name: string): [ColumnType, Column] => {
    const place = placeOfField("filter", batch.fields, name);
    return [at(batch.fields, place).type, at(batch.columns, place)];
  };
  if (test.kind === "values") return maskOfValues(test, ...find(test.column));
  const mask = new Uint8Array(batch.length);
  if ("tests" in test) {
    const decisive = Number(test.kind === "or");
    mask.fill(1 - decisive);
    for (const part of test.tests) {
      const own = maskOf(part, batch);
      for (let row = 0; row < mask.length; row++) if (own[row] === decisive) mask[row] = decisive;
    }
    return mask;
  }
  const [type, column] = find(test.column);
  const first = withoutCodes(type, column);
  if (test.kind === "null")
    return withoutNulls(mask.fill(1), first).map((isValid) => Number((isValid === 1) === test.isNegated));
  const [otherType, other] = find(test.other);
  const second = withoutCodes(otherType, other);
  const [left, right, holds] = [
    keyReader(valueType(type), first),
    keyReader(valueType(otherType), second),
    outcomes[test.comparator],
  ];
  return withoutNulls(
    withoutNulls(
      mask.map((_, row) => Number(holds(left(row), right(row)) !== test.isNegated)),
      first,
    ),
    second,
  );
}

/** The rows that pass a test, with the columns that are named, or else all. */
export function filterBatch(test: BoundTest, batch: RowBatch, names?: readonly string[]): RowBatch {
  const wanted = names ? selectColumns("select", batch, names) : batch;
  if (conjunctsOf(test).length === 0) return wanted;
  const mask = maskOf(test, batch);
  if (!mask.includes(0)) return wanted;
  const rows = new Int32Array(mask.length);
  let count = 0;
  for (let row = 0; row < mask.length; row++) if (mask[row]) rows[count++] = row;
  return gatherBatch(wanted, rows.subarray(0, count));
}
