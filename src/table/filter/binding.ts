// Binds a condition to the types of its columns. Negations are pushed down to the leaves, and comparisons with
// constants become sets of values. Both the pushdown and the filter after it work from this one form, so they cannot
// disagree about a constant.
//
// For example, on an int32 column, `not (a < 2.5 or a > 7)` is bound to the set of values from 3 up to but without 8.
import { type DType, type FloatDType, isDatetime, kindOfDType, unitOf } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, getOrInsert } from "../../core/lists.js";
import { integerBounds } from "../casting.js";
import { type Field, fieldNamed, typeName, valueType } from "../columns.js";
import { convertTimeCount } from "../times.js";
import { keyAfter, adjacentKey, type SortKey, textKey, integerKey } from "./keys.js";
import { type Comparator, type RowTest, showValue, type TestValue } from "./predicate.js";
import {
  allValues,
  complement,
  intersectionOf,
  noValues,
  unionOf,
  type ValueSet,
  valuesInInterval,
} from "./value-sets.js";

/** A test that a column's value is in a set. NaN has no place in the order, so `hasNaN` says whether it passes. */
export interface ValuesTest {
  readonly kind: "values";
  readonly column: string;
  readonly set: ValueSet;
  readonly hasNaN: boolean;
}

/** A condition that has been bound to the types of its columns. */
export type BoundTest =
  | ValuesTest
  | { readonly kind: "null"; readonly column: string; readonly isNegated: boolean }
  | (Extract<RowTest, { kind: "pair" }> & { readonly isNegated: boolean })
  | { readonly kind: "and" | "or"; readonly tests: readonly BoundTest[] };

const operation = "filter";

function comparisonError({ name, type }: Field, other: string): TilewiseError {
  return new TilewiseError(
    "DTYPE_MISMATCH",
    operation,
    `the column ${show(name)} holds ${typeName(valueType(type))}, which cannot be compared with ${other}`,
  );
}

const valuesFrom = (key: SortKey): ValueSet => valuesInInterval([key, undefined]);

/** The values that are at least some constant, and those that are above it. */
type Tails = readonly [atLeast: ValueSet, above: ValueSet];

function floatTails(dtype: FloatDType, given: number): Tails {
  // As in NumPy, 0.1 means the column's own nearest number.
  const value = dtype === "float32" ? Math.fround(given) : given;
  const above = value === Infinity ? noValues : valuesFrom(adjacentKey(dtype, value, 1));
  const atLeast = value === -Infinity ? allValues : valuesFrom(value);
  if (Number.isFinite(value) || value === given) return [atLeast, above];
  // The constant overflowed float32, and so lies between the finite values and an infinity.
  return value > 0 ? [atLeast, atLeast] : [above, above];
}

/** The tails of a constant that is `floor` if `isExact`, and otherwise lies between that and the next integer. */
function integerTails(dtype: DType, floor: number | bigint, isExact: boolean): Tails {
  const [low, high] = integerBounds(dtype);
  if (floor < low) return [allValues, allValues];
  const above = floor >= high ? noValues : valuesFrom(integerKey(BigInt(floor) + 1n));
  if (!isExact || floor > high) return [above, above];
  return [floor > low ? valuesFrom(integerKey(BigInt(floor))) : allValues, above];
}

function numberTails(dtype: DType, value: number | bigint | boolean): Tails {
  switch (kindOfDType(dtype)) {
    case "float":
      return floatTails(dtype as FloatDType, Number(value));
    case "bool":
    case "signed":
    case "unsigned":
    case "datetime":
    case "timedelta":
      return typeof value === "bigint"
        ? integerTails(dtype, value, true)
        : integerTails(dtype, Math.floor(Number(value)), Number.isInteger(Number(value)));
  }
}

/** The tails of a constant among a column's values. NaN has none. It throws if the two cannot be compared. */
function tailsOf(field: Field, value: TestValue): Tails | undefined {
  const type = valueType(field.type);
  const isBytes = typeof value === "string" || value instanceof Uint8Array;
  if (type.kind === "list" || isBytes === (type.kind === "cells"))
    throw comparisonError(field, showValue(value));
  if (isBytes || type.kind !== "cells") {
    const key = textKey(Buffer.from(value as string));
    return [key === "" ? allValues : valuesFrom(key), valuesFrom(keyAfter(type, key))];
  }
  if (typeof value === "object") {
    if (!isDatetime(type.dtype)) throw comparisonError(field, "a date");
    const { floor, isExact } = convertTimeCount(value.count, value.unit, unitOf(type.dtype));
    return integerTails(type.dtype, floor, isExact);
  }
  return Number.isNaN(value) ? undefined : numberTails(type.dtype, value);
}

function valuesWhere(field: Field, comparator: Comparator, value: TestValue): ValueSet {
  if (comparator === "!=") return complement(valuesWhere(field, "=", value));
  const tails = tailsOf(field, value);
  if (!tails) return noValues;
  const [atLeast, above] = tails;
  if (comparator === "=") return intersectionOf([atLeast, complement(above)]);
  return { "<": complement(atLeast), "<=": complement(above), ">": above, ">=": atLeast }[comparator];
}

/** A name that two columns share if they can be compared with each other. A list has none. */
function familyOf({ type }: Field): string | undefined {
  const values = valueType(type);
  if (values.kind !== "cells") return values.kind === "list" ? undefined : "bytes";
  switch (kindOfDType(values.dtype)) {
    case "bool":
    case "signed":
    case "unsigned":
    case "float":
      return "number";
    case "datetime":
    case "timedelta":
      return values.dtype;
  }
}

/** Joins tests with "and" or "or". Those on the values of one column are merged into one set. */
export function joinTests(kind: "and" | "or", given: readonly BoundTest[]): BoundTest {
  const byColumn = new Map<string, ValuesTest[]>();
  const others: BoundTest[] = [];
  for (const test of given.flatMap((part) => (part.kind === kind ? part.tests : part))) {
    if (test.kind === "values") getOrInsert(byColumn, test.column, () => []).push(test);
    else others.push(test);
  }
  const merged = [...byColumn].map(([column, parts]): ValuesTest => ({
    kind: "values",
    column,
    set: (kind === "and" ? intersectionOf : unionOf)(parts.map(({ set }) => set)),
    hasNaN: parts[kind === "and" ? "every" : "some"](({ hasNaN }) => hasNaN),
  }));
  const tests = [...merged, ...others];
  return tests.length === 1 ? at(tests, 0) : { kind, tests };
}

/** Binds a condition to some fields. It throws if a column is missing or cannot be compared as asked. */
export function bindTest(test: RowTest, fields: readonly Field[], isNegated = false): BoundTest {
  if ("tests" in test) {
    const parts = test.tests.map((part) => bindTest(part, fields, isNegated !== (test.kind === "not")));
    // By De Morgan's laws, a negation swaps "and" and "or". A "not" has one part, which either join leaves alone.
    return joinTests((test.kind === "or") === isNegated ? "and" : "or", parts);
  }
  const { column } = test;
  const field = fieldNamed(operation, fields, column);
  const values = (set: ValueSet, hasNaN: boolean): ValuesTest => ({
    kind: "values",
    column,
    set: isNegated ? complement(set) : set,
    hasNaN: hasNaN !== isNegated,
  });
  switch (test.kind) {
    case "null":
      return { kind: "null", column, isNegated };
    case "nan":
      if (familyOf(field) !== "number") throw comparisonError(field, "NaN");
      return values(noValues, true);
    case "compare":
      return values(valuesWhere(field, test.comparator, test.value), test.comparator === "!=");
    case "in":
      return values(unionOf(test.values.map((value) => valuesWhere(field, "=", value))), false);
    case "pair": {
      const other = fieldNamed(operation, fields, test.other);
      if (familyOf(field) === undefined || familyOf(field) !== familyOf(other))
        throw comparisonError(field, typeName(other.type));
      return { ...test, isNegated };
    }
  }
}

export function columnsTested(test: BoundTest): string[] {
  if ("tests" in test) return test.tests.flatMap(columnsTested);
  return test.kind === "pair" ? [test.column, test.other] : [test.column];
}

/** The tests that must all hold for a test to hold. There are none if it passes every row. */
export const conjunctsOf = (test: BoundTest): readonly BoundTest[] =>
  test.kind === "and" ? test.tests : [test];
