// What libtiledb can be told of a condition. It may let through more rows than the condition does, never fewer.
import type { ConditionTerm } from "../../core/addon-types.js";
import { type IntegerDType, integerRange, isFloat, isTime } from "../../core/dtypes.js";
import { at, product, range } from "../../core/lists.js";
import { conditionCodes } from "../../tiledb/codes.js";
import { type Column, type ColumnType, type Field, placeOfField } from "../columns.js";
import { type BoundTest, conjunctsOf, joinTests, type ValuesTest } from "../filter/binding.js";
import { maskOfValues } from "../filter/evaluating.js";
import { encodeKey, keyAfter, neighbour, showKey, type SortKey } from "../filter/keys.js";
import { type Comparator, showName } from "../filter/predicate.js";
import {
  allValues,
  hullOf,
  intersectionOf,
  intervalsOf,
  noValues,
  unionOf,
  type ValueSet,
  valuesIn,
} from "../filter/value-sets.js";
import type { KeyRange, TableSource } from "./table-source.js";

export type Condition =
  | { readonly name: string; readonly comparator: Comparator; readonly key: SortKey | undefined }
  | { readonly kind: "and" | "or"; readonly parts: readonly Condition[] };

/** Past this many, ranges or comparisons cost libtiledb more than they save. */
const mostRanges = 4096;
const mostComparisons = 64;

function valuesAllowed(test: BoundTest, name: string): ValueSet {
  if ("tests" in test)
    return (test.kind === "and" ? intersectionOf : unionOf)(
      test.tests.map((part) => valuesAllowed(part, name)),
    );
  return test.kind === "values" && test.column === name ? test.set : allValues;
}

function joinConditions(
  kind: "and" | "or",
  given: readonly (Condition | undefined)[],
): Condition | undefined {
  const parts = given.filter((part) => part !== undefined);
  if (kind === "or" && parts.length < given.length) return undefined;
  return parts.length > 1 ? { kind, parts } : parts[0];
}

function codesAllowed(test: ValuesTest, item: ColumnType, labels: Column, dtype: IntegerDType): ValueSet {
  const isAllowed = maskOfValues(test, item, labels);
  return unionOf(
    range(labels.length)
      .filter((code) => isAllowed[code])
      .map((code) => valuesIn([code, code < integerRange(dtype)[1] ? code + 1 : undefined])),
  );
}

function conditionOf(test: BoundTest, source: TableSource): Condition | undefined {
  if ("tests" in test)
    return joinConditions(
      test.kind,
      test.tests.map((part) => conditionOf(part, source)),
    );
  const { fields, evolution, zeroFilled } = source;
  const { name, type, stored, labels } = at(fields, placeOfField("filter", fields, test.column));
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
    type.kind === "labelled" && labels ? codesAllowed(test, type.item, labels, type.dtype) : test.set;
  const bound = (comparator: Comparator, key: SortKey | undefined): Condition | undefined => {
    if (key === undefined) return undefined;
    // The text after another is that text and a zero byte.
    return typeof key === "string" && key.length > 1 && key.endsWith("\0")
      ? { name, comparator: comparator === "<" ? "<=" : ">", key: key.slice(0, -1) }
      : { name, comparator, key };
  };
  const intervals = intervalsOf(set.cuts.length > mostComparisons ? hullOf(set) : set);
  return joinConditions(
    "or",
    intervals.map(([low, stop]) => joinConditions("and", [bound(">=", low), bound("<", stop)])),
  );
}

export function conditionTerms(condition: Condition | undefined, fields: readonly Field[]): ConditionTerm[] {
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
      value:
        key === undefined ? undefined : encodeKey(at(fields, placeOfField("filter", fields, name)).type, key),
    },
  ];
}

export interface Pushdown {
  /** For each dimension, the written coordinates that a row may have. */
  readonly sets: readonly ValueSet[];
  /** Whether libtiledb can be given the sets themselves, rather than their hulls. */
  readonly keepsGaps: boolean;
  readonly condition: Condition | undefined;
  /** What must still be tested afterwards. */
  readonly rest: BoundTest;
}

export function pushDown(source: TableSource, test: BoundTest): Pushdown {
  const { schema, fields, written, order } = source;
  const dimensions = fields.slice(0, schema.dimensions.length);
  const sets = dimensions.map(({ name, type }, axis) => {
    const [low, high] = written?.[axis] ?? [];
    return high === undefined
      ? noValues
      : intersectionOf([valuesAllowed(test, name), valuesIn([low, keyAfter(type, high)])]);
  });
  // With several ranges, libtiledb gives the rows of each in turn.
  const keepsGaps =
    schema.sparse && order === "unordered" && product(sets.map(({ cuts }) => cuts.length / 2)) <= mostRanges;
  const isAnswered = (part: BoundTest): boolean =>
    part.kind === "values" &&
    dimensions.some(
      ({ name, type }, axis) =>
        name === part.column && type.kind === "cells" && (keepsGaps || at(sets, axis).cuts.length <= 2),
    );
  const rest = joinTests(
    "and",
    conjunctsOf(test).filter((part) => !isAnswered(part)),
  );
  // On a dense array a condition reads as much, and turns the cells that fail it into fill.
  const condition = schema.sparse ? conditionOf(rest, source) : undefined;
  return {
    sets,
    keepsGaps,
    rest,
    condition: conditionTerms(condition, fields).length > 8 * mostComparisons ? undefined : condition,
  };
}

/** Ranges that hold a set of coordinates: exactly, unless they are text, which has no value just before another. */
export function rangesHolding(type: ColumnType, set: ValueSet): KeyRange[] {
  return intervalsOf(set).map(([low = 0, stop = 0]) => [
    low,
    "dtype" in type ? neighbour(type.dtype, stop, -1) : (stop as string).replace(/\0$/, ""),
  ]);
}

export function showCondition(condition: Condition, fields: readonly Field[]): string {
  if ("parts" in condition)
    return condition.parts
      .map((part) => ("parts" in part ? `(${showCondition(part, fields)})` : showCondition(part, fields)))
      .join(` ${condition.kind} `);
  const { name, comparator, key } = condition;
  const { type } = at(fields, placeOfField("filter", fields, name));
  return `${type.kind === "labelled" ? "code of " : ""}${showName(name)} ${comparator} ${key === undefined ? "null" : showKey(type, key)}`;
}
