// Applies a bound condition to a record batch. A mask has a byte for each row, which is 1 if the row passes.
import { at } from "../../core/lists.js";
import {
  allValid,
  childOf,
  type Column,
  type ColumnType,
  indexOfField,
  type RowBatch,
  selectColumns,
  valueType,
} from "../columns.js";
import { codesIn, gatherBatch, decodeDictionary } from "../rows.js";
import { type BoundTest, conjunctsOf, type ValuesTest } from "./binding.js";
import { keyReader, type SortKey } from "./keys.js";
import type { Comparator } from "./predicate.js";
import { hasValue } from "./value-sets.js";

/** The comparisons of two keys. Equality avoids `===`, since one key may be a number and the other a bigint. */
const comparisons: Readonly<Record<Comparator, (first: SortKey, second: SortKey) => boolean>> = {
  "=": (first, second) => first <= second && first >= second,
  "!=": (first, second) => !(first <= second && first >= second),
  "<": (first, second) => first < second,
  "<=": (first, second) => first <= second,
  ">": (first, second) => first > second,
  ">=": (first, second) => first >= second,
};

/** Clears a mask, in place, wherever a column is null. */
function withoutNulls(mask: Uint8Array, { validity }: Column): Uint8Array {
  if (validity) for (let row = 0; row < mask.length; row++) if (validity[row] === 0) mask[row] = 0;
  return mask;
}

/** The mask of the rows whose values are in a set. For a dictionary, each label is tested only once. */
export function maskOfValues(
  { set, hasNaN }: Omit<ValuesTest, "column">,
  type: ColumnType,
  column: Column,
): Uint8Array {
  const mask = new Uint8Array(column.length);
  if (type.kind === "dictionary") {
    const labels = maskOfValues({ kind: "values", set, hasNaN }, type.item, childOf(column));
    const codes = codesIn(type.dtype, column);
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

/** The values of the named column, with any dictionary decoded. */
function valuesNamed({ fields, columns }: RowBatch, name: string): { type: ColumnType; column: Column } {
  const place = indexOfField("filter", fields, name);
  const { type } = at(fields, place);
  return { type: valueType(type), column: decodeDictionary(type, at(columns, place)) };
}

function maskOfPair(test: Extract<BoundTest, { kind: "pair" }>, batch: RowBatch): Uint8Array {
  const left = valuesNamed(batch, test.column);
  const right = valuesNamed(batch, test.other);
  const leftKey = keyReader(left.type, left.column);
  const rightKey = keyReader(right.type, right.column);
  const holds = comparisons[test.comparator];
  const mask = new Uint8Array(batch.length).map((_, row) =>
    Number(holds(leftKey(row), rightKey(row)) !== test.isNegated),
  );
  return withoutNulls(withoutNulls(mask, left.column), right.column);
}

function maskOfJoin(kind: "and" | "or", tests: readonly BoundTest[], batch: RowBatch): Uint8Array {
  // One 1 decides an "or", and one 0 decides an "and".
  const decisive = Number(kind === "or");
  const mask = new Uint8Array(batch.length).fill(1 - decisive);
  for (const test of tests) {
    const own = maskOf(test, batch);
    for (let row = 0; row < mask.length; row++) if (own[row] === decisive) mask[row] = decisive;
  }
  return mask;
}

function maskOf(test: BoundTest, batch: RowBatch): Uint8Array {
  switch (test.kind) {
    case "values": {
      const place = indexOfField("filter", batch.fields, test.column);
      return maskOfValues(test, at(batch.fields, place).type, at(batch.columns, place));
    }
    case "null": {
      const validity = withoutNulls(allValid(batch.length), valuesNamed(batch, test.column).column);
      return validity.map((isValid) => Number((isValid === 1) === test.isNegated));
    }
    case "pair":
      return maskOfPair(test, batch);
    case "and":
    case "or":
      return maskOfJoin(test.kind, test.tests, batch);
  }
}

/** The rows that pass a test. They have the columns in `names`, or all columns if it is not given. */
export function filterBatch(test: BoundTest, batch: RowBatch, names?: readonly string[]): RowBatch {
  const wanted = names ? selectColumns("select", batch, names) : batch;
  if (conjunctsOf(test).length === 0) return wanted;
  const mask = maskOf(test, batch);
  if (!mask.includes(0)) return wanted;
  const rows = new Int32Array(mask.length);
  let count = 0;
  for (let row = 0; row < mask.length; row++) {
    if (!mask[row]) continue;
    rows[count] = row;
    count++;
  }
  return gatherBatch(wanted, rows.subarray(0, count));
}
