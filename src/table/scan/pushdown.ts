// Pushes a condition down to libtiledb, as ranges of coordinates and as a query condition. What is pushed down may pass
// more rows than the condition does, but never fewer.
//
// For example, on a sparse array with the integer dimension x, `x < 10 and a > 0 and a < b` gives a range for x and the
// query condition for `a > 0`. The task then tests `a > 0 and a < b` on the rows that it gets.
import type { ConditionTerm } from "../../core/addon-types.js";
import { type IntegerDType, integerRange, isFloat, isTime } from "../../core/dtypes.js";
import { at, product, range } from "../../core/lists.js";
import { conditionCodes } from "../../tiledb/codes.js";
import { type Column, type ColumnType, type Field, fieldNamed } from "../columns.js";
import { type BoundTest, conjunctsOf, joinTests, type ValuesTest } from "../filter/binding.js";
import { maskOfValues } from "../filter/evaluation.js";
import { encodeKey, keyAfter, adjacentKey, showKey, type SortKey } from "../filter/keys.js";
import { type Comparator, showName } from "../filter/predicate.js";
import {
  allValues,
  boundingInterval,
  intersectionOf,
  intervalsOf,
  noValues,
  unionOf,
  type ValueSet,
  valuesInInterval,
} from "../filter/value-sets.js";
import type { KeyRange, StoredTable } from "./stored-table.js";

/** A query condition of libtiledb's. An undefined key stands for null. */
export type QueryCondition =
  | { readonly name: string; readonly comparator: Comparator; readonly key: SortKey | undefined }
  | { readonly kind: "and" | "or"; readonly parts: readonly QueryCondition[] };

/** Past this many ranges, or boundaries in the set of one column, libtiledb spends more on them than they save. */
const mostRanges = 4096;
const mostBoundaries = 64;
/** The most terms in a whole query condition, which is enough for four columns at that limit. */
const mostTerms = 8 * mostBoundaries;

/** The values that the named column can have in a row that passes a test. */
function valuesAllowed(test: BoundTest, name: string): ValueSet {
  if ("tests" in test)
    return (test.kind === "and" ? intersectionOf : unionOf)(
      test.tests.map((part) => valuesAllowed(part, name)),
    );
  return test.kind === "values" && test.column === name ? test.set : allValues;
}

/** Joins conditions, of which an undefined one passes every row. */
function joinConditions(
  kind: "and" | "or",
  given: readonly (QueryCondition | undefined)[],
): QueryCondition | undefined {
  const parts = given.filter((part) => part !== undefined);
  if (kind === "or" && parts.length < given.length) return undefined;
  return parts.length > 1 ? { kind, parts } : parts[0];
}

/** The codes of the labels that pass a test. */
function codesAllowed(test: ValuesTest, item: ColumnType, labels: Column, dtype: IntegerDType): ValueSet {
  const isAllowed = maskOfValues(test, item, labels);
  return unionOf(
    range(labels.length)
      .filter((code) => isAllowed[code])
      .map((code) => valuesInInterval([code, code < integerRange(dtype)[1] ? code + 1 : undefined])),
  );
}

/** The query condition for a test. It is undefined if libtiledb must pass every row. */
function conditionOf(test: BoundTest, table: StoredTable): QueryCondition | undefined {
  if ("tests" in test)
    return joinConditions(
      test.kind,
      test.tests.map((part) => conditionOf(part, table)),
    );
  const { fields, evolution, zeroFilled } = table;
  const { name, type, stored, labels } = fieldNamed("filter", fields, test.column);
  // libtiledb fails every cell of a fragment that lacks the attribute, whatever the fill is.
  if (evolution.partial.includes(name)) return undefined;
  // libtiledb would test the zero byte where we test empty text.
  if (zeroFilled.includes(name)) return undefined;
  const isComparable =
    "dtype" in type ||
    ((stored.dtype === "string" || stored.dtype === "ascii") && stored.valuesPerCell === "variable");
  if (test.kind === "pair" || !isComparable) return undefined;
  if (test.kind === "null") {
    // NaT, and a code without a label, are null only to us.
    const hasOtherNulls = labels !== undefined || (type.kind === "cells" && isTime(type.dtype));
    return stored.isNullable && (test.isNegated || !hasOtherNulls)
      ? { name, comparator: test.isNegated ? "!=" : "=", key: undefined }
      : undefined;
  }
  if (test.hasNaN && type.kind === "cells" && isFloat(type.dtype)) return undefined;
  const set =
    type.kind === "dictionary" && labels ? codesAllowed(test, type.item, labels, type.dtype) : test.set;
  return conditionOfSet(name, set);
}

/** The query condition that a column's value is in a set. */
function conditionOfSet(name: string, set: ValueSet): QueryCondition | undefined {
  const bound = (comparator: Comparator, key: SortKey | undefined): QueryCondition | undefined => {
    if (key === undefined) return undefined;
    // The text after another is that text and a zero byte.
    return typeof key === "string" && key.length > 1 && key.endsWith("\0")
      ? { name, comparator: comparator === "<" ? "<=" : ">", key: key.slice(0, -1) }
      : { name, comparator, key };
  };
  const intervals = intervalsOf(set.boundaries.length > mostBoundaries ? boundingInterval(set) : set);
  return joinConditions(
    "or",
    intervals.map(([low, stop]) => joinConditions("and", [bound(">=", low), bound("<", stop)])),
  );
}

/** A query condition in the postfix form that the addon takes. */
export function conditionTerms(
  condition: QueryCondition | undefined,
  fields: readonly Field[],
): ConditionTerm[] {
  if (!condition) return [];
  if ("parts" in condition)
    return condition.parts.flatMap((part, place) => [
      ...conditionTerms(part, fields),
      ...(place > 0 ? [{ code: conditionCodes[condition.kind] }] : []),
    ]);
  const { name, comparator, key } = condition;
  return [
    {
      name,
      code: conditionCodes[comparator],
      value: key === undefined ? undefined : encodeKey(fieldNamed("filter", fields, name).type, key),
    },
  ];
}

/** A scan's condition, divided between libtiledb and the task. */
export interface Pushdown {
  /** For each dimension, the written coordinates that a row may have. */
  readonly sets: readonly ValueSet[];
  /** Whether libtiledb can be given the sets themselves, rather than their bounding intervals. */
  readonly keepsGaps: boolean;
  readonly condition: QueryCondition | undefined;
  /** The part of the condition that the task must still test. */
  readonly rest: BoundTest;
}

export function pushDown(table: StoredTable, test: BoundTest): Pushdown {
  const { schema, fields, written, order } = table;
  const dimensions = fields.slice(0, schema.dimensions.length);
  const sets = dimensions.map(({ name, type }, axis) => {
    const [low, high] = written?.[axis] ?? [];
    return high === undefined
      ? noValues
      : intersectionOf([valuesAllowed(test, name), valuesInInterval([low, keyAfter(type, high)])]);
  });
  // With several ranges, libtiledb gives the rows of each in turn, which would break an order.
  const keepsGaps =
    schema.sparse &&
    order === "unordered" &&
    product(sets.map(({ boundaries }) => boundaries.length / 2)) <= mostRanges;
  const isAnsweredByRanges = (part: BoundTest): boolean =>
    part.kind === "values" &&
    dimensions.some(
      ({ name, type }, axis) =>
        name === part.column && type.kind === "cells" && (keepsGaps || at(sets, axis).boundaries.length <= 2),
    );
  const rest = joinTests(
    "and",
    conjunctsOf(test).filter((part) => !isAnsweredByRanges(part)),
  );
  // On a dense array a query condition saves no reading, and turns the cells that fail it into fill values.
  const condition = schema.sparse ? conditionOf(rest, table) : undefined;
  return {
    sets,
    keepsGaps,
    rest,
    condition: conditionTerms(condition, fields).length > mostTerms ? undefined : condition,
  };
}

/**
 * The inclusive ranges that hold a set of coordinates. They are exact except for text, which has no value just before
 * another.
 */
export function rangesHolding(type: ColumnType, set: ValueSet): KeyRange[] {
  return intervalsOf(set).map(([low = 0, stop = 0]) => [
    low,
    "dtype" in type ? adjacentKey(type.dtype, stop, -1) : (stop as string).replace(/\0$/, ""),
  ]);
}

export function showCondition(condition: QueryCondition, fields: readonly Field[]): string {
  if ("parts" in condition)
    return condition.parts
      .map((part) => ("parts" in part ? `(${showCondition(part, fields)})` : showCondition(part, fields)))
      .join(` ${condition.kind} `);
  const { name, comparator, key } = condition;
  const { type } = fieldNamed("filter", fields, name);
  return `${type.kind === "dictionary" ? "code of " : ""}${showName(name)} ${comparator} ${key === undefined ? "null" : showKey(type, key)}`;
}
