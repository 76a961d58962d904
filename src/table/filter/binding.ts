// A condition in the terms of its columns' types, without negations. Both the read and the filter after it work
// from this one form, so they cannot disagree about a constant.
import {
  type DType,
  type FloatDType,
  type IntegerDType,
  integerRange,
  isDatetime,
  isFloat,
  isTime,
  storageOf,
  unitOf,
} from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, getOrInsert } from "../../core/lists.js";
import { type Field, placeOfField, typeName, valueType } from "../columns.js";
import { recount } from "../times.js";
import { keyAfter, neighbour, type SortKey, textKey, wholeKey } from "./keys.js";
import { type Comparator, type RowTest, showValue, type TestValue } from "./predicate.js";
import {
  allValues,
  complement,
  intersectionOf,
  noValues,
  unionOf,
  type ValueSet,
  valuesIn,
} from "./value-sets.js";

export interface ValuesTest {
  readonly kind: "values";
  readonly column: string;
  readonly set: ValueSet;
  readonly hasNaN: boolean;
}

export type BoundTest =
  | ValuesTest
  | { readonly kind: "null"; readonly column: string; readonly isNegated: boolean }
  | (Extract<RowTest, { kind: "pair" }> & { readonly isNegated: boolean })
  | { readonly kind: "and" | "or"; readonly tests: readonly BoundTest[] };

const operation = "filter";

function refuse({ name, type }: Field, other: string): TilewiseError {
  return new TilewiseError(
    "DTYPE_MISMATCH",
    operation,
    `the column ${show(name)} holds ${typeName(valueType(type))}, which cannot be compared with ${other}`,
  );
}

const valuesFrom = (key: SortKey): ValueSet => valuesIn([key, undefined]);

/** The values from a constant up, and those above it. */
type Tails = readonly [atLeast: ValueSet, above: ValueSet];

function floatTails(dtype: FloatDType, given: number): Tails {
  // As in NumPy, 0.1 means the column's own nearest number.
  const value = dtype === "float32" ? Math.fround(given) : given;
  const above = value === Infinity ? noValues : valuesFrom(neighbour(dtype, value, 1));
  const atLeast = value === -Infinity ? allValues : valuesFrom(value);
  if (Number.isFinite(value) || value === given) return [atLeast, above];
  return value > 0 ? [atLeast, atLeast] : [above, above];
}

function wholeTails(dtype: DType, floor: number | bigint, isExact: boolean): Tails {
  const [low, high] = dtype === "bool" ? [0n, 1n] : integerRange(storageOf(dtype) as IntegerDType);
  if (floor < low) return [allValues, allValues];
  const above = floor >= high ? noValues : valuesFrom(wholeKey(BigInt(floor) + 1n));
  return [
    !isExact || floor > high ? above : floor > low ? valuesFrom(wholeKey(BigInt(floor))) : allValues,
    above,
  ];
}

/** Undefined for NaN. */
function tailsOf(field: Field, value: TestValue): Tails | undefined {
  const type = valueType(field.type);
  const isBytes = typeof value === "string" || value instanceof Uint8Array;
  if (type.kind === "list" || isBytes === (type.kind === "cells")) throw refuse(field, showValue(value));
  if (isBytes || type.kind !== "cells") {
    const key = textKey(Buffer.from(value as string));
    return [key === "" ? allValues : valuesFrom(key), valuesFrom(keyAfter(type, key))];
  }
  if (typeof value === "object") {
    if (!isDatetime(type.dtype)) throw refuse(field, "a date");
    const { floor, isExact } = recount(value.count, value.unit, unitOf(type.dtype));
    return wholeTails(type.dtype, floor, isExact);
  }
  if (Number.isNaN(value)) return undefined;
  if (isFloat(type.dtype)) return floatTails(type.dtype, Number(value));
  return typeof value === "bigint"
    ? wholeTails(type.dtype, value, true)
    : wholeTails(type.dtype, Math.floor(Number(value)), Number.isInteger(Number(value)));
}

function valuesWhere(field: Field, comparator: Comparator, value: TestValue): ValueSet {
  if (comparator === "!=") return complement(valuesWhere(field, "=", value));
  const tails = tailsOf(field, value);
  if (!tails) return noValues;
  const [atLeast, above] = tails;
  if (comparator === "=") return intersectionOf([atLeast, complement(above)]);
  return { "<": complement(atLeast), "<=": complement(above), ">": above, ">=": atLeast }[comparator];
}

function familyOf({ type }: Field): string | undefined {
  const values = valueType(type);
  if (values.kind !== "cells") return values.kind === "list" ? undefined : "bytes";
  return isTime(values.dtype) ? values.dtype : "number";
}

/** Joins tests, and those on the values of one column into one. */
export function joinTests(kind: "and" | "or", given: readonly BoundTest[]): BoundTest {
  const [byColumn, others] = [new Map<string, ValuesTest[]>(), [] as BoundTest[]];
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

export function bindTest(test: RowTest, fields: readonly Field[], isNegated = false): BoundTest {
  if ("tests" in test) {
    const parts = test.tests.map((part) => bindTest(part, fields, isNegated !== (test.kind === "not")));
    return joinTests((test.kind === "or") === isNegated ? "and" : "or", parts);
  }
  const { column } = test;
  const field = at(fields, placeOfField(operation, fields, column));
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
      if (familyOf(field) !== "number") throw refuse(field, "NaN");
      return values(noValues, true);
    case "compare":
      return values(valuesWhere(field, test.comparator, test.value), test.comparator === "!=");
    case "in":
      return values(unionOf(test.values.map((value) => valuesWhere(field, "=", value))), false);
    case "pair": {
      const other = at(fields, placeOfField(operation, fields, test.other));
      if (familyOf(field) === undefined || familyOf(field) !== familyOf(other))
        throw refuse(field, typeName(other.type));
      return { ...test, isNegated };
    }
  }
}

export function columnsTested(test: BoundTest): string[] {
  return "tests" in test
    ? test.tests.flatMap(columnsTested)
    : test.kind === "pair"
      ? [test.column, test.other]
      : [test.column];
}

export const conjunctsOf = (test: BoundTest): readonly BoundTest[] =>
  test.kind === "and" ? test.tests : [test];
