// Conditions on rows, as users write them.
import { inspect, types } from "node:util";

import { publicFunction, publicMethods, variadic } from "../../core/calls.js";
import type { TimeUnit } from "../../core/dtypes.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { isList, largest, sum } from "../../core/lists.js";
import { checkAttached, checkText } from "../../core/options.js";
import { formatCount } from "../../core/sizes.js";
import { describeLazy, type LazyDescription } from "../../graph/lazy.js";

/** What a column can be compared with. For a time, a number counts the column's own unit. */
export type Constant = number | bigint | boolean | string | Date | Uint8Array;

/** A point in time, as a count of some unit since 1970. */
export interface TimeConstant {
  readonly count: bigint;
  readonly unit: TimeUnit;
}
export type TestValue = number | bigint | boolean | string | Uint8Array | TimeConstant;
export type Comparator = "=" | "!=" | "<" | "<=" | ">" | ">=";

/** A condition as plain data, not yet bound to column types. A "pair" compares two columns. */
export type RowTest =
  | {
      readonly kind: "compare";
      readonly column: string;
      readonly comparator: Comparator;
      readonly value: TestValue;
    }
  | {
      readonly kind: "pair";
      readonly column: string;
      readonly comparator: Comparator;
      readonly other: string;
    }
  | { readonly kind: "in"; readonly column: string; readonly values: readonly TestValue[] }
  | { readonly kind: "null" | "nan"; readonly column: string }
  | { readonly kind: "and" | "or" | "not"; readonly tests: readonly RowTest[] };

/** The limits on a condition, which bound the recursion over it and the time to bind it. */
const deepestTest = 100;
const mostComparisons = 10_000;

/**
 * Checks that an argument is a `Predicate`, and gives its private test. The class's static block sets this function.
 */
export let testOf: (operation: string, predicate: unknown) => RowTest;

/** A condition on a row. As in SQL, a comparison with a null is neither true nor false, and drops the row. */
export class Predicate {
  readonly #test: RowTest;
  readonly #depth: number;
  readonly #size: number;

  static {
    publicMethods(this, { and: variadic, or: variadic });
    testOf = (operation, predicate) => {
      if (predicate instanceof Predicate) return predicate.#test;
      throw invalid(operation, "the condition", 'one such as col("a").gt(3)', predicate);
    };
  }

  /** @internal */
  constructor(test: RowTest, depth = 1, size = 1) {
    if (depth > deepestTest || size > mostComparisons)
      throw new TilewiseError(
        "TOO_LARGE",
        "filter",
        `a condition may have ${mostComparisons} comparisons, nested ${deepestTest} deep, and this one has more`,
        { remedy: "isIn takes any number of values." },
      );
    this.#test = test;
    this.#depth = depth;
    this.#size = size;
  }

  and(...others: Predicate[]): Predicate {
    return Predicate.#join("and", [this, ...others]);
  }

  or(...others: Predicate[]): Predicate {
    return Predicate.#join("or", [this, ...others]);
  }

  not(): Predicate {
    return new Predicate({ kind: "not", tests: [this.#test] }, this.#depth + 1, this.#size);
  }

  /** @internal */
  [inspect.custom](): string {
    return `Predicate { ${showTest(this.#test)} }`;
  }

  /** @internal */
  [describeLazy](): LazyDescription {
    return { reviver: "predicate", data: [this.#test, this.#depth, this.#size] };
  }

  static #join(kind: "and" | "or", parts: readonly Predicate[]): Predicate {
    const tests = parts
      .map((part) => testOf(kind, part))
      .flatMap((test) => (test.kind === kind ? test.tests : test));
    const depth = largest(parts.map((part) => part.#depth + Number(part.#test.kind !== kind)));
    return new Predicate({ kind, tests }, depth, sum(parts.map((part) => part.#size)));
  }
}

/** Rebuilds a predicate that has been serialised for a worker. */
export const revivePredicate = (parts: [RowTest, number, number]): Predicate => new Predicate(...parts);

function checkConstant(operation: string, value: unknown): TestValue {
  if (
    typeof value === "number" ||
    typeof value === "bigint" ||
    typeof value === "boolean" ||
    typeof value === "string"
  )
    return value;
  checkAttached(operation, "the value", value);
  if (types.isUint8Array(value)) return new Uint8Array(value);
  if (types.isDate(value) && !Number.isNaN(value.getTime()))
    return { count: BigInt(value.getTime()), unit: "ms" };
  throw invalid(
    operation,
    "the value",
    `a number, boolean, text, bytes or valid Date${value === null ? " (isNull tests for null)" : ""}`,
    value,
  );
}

/** A column, to make conditions from. */
export class ColumnName {
  readonly name: string;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(name: string) {
    this.name = name;
  }

  eq(other: Constant | ColumnName): Predicate {
    return this.#compare("eq", "=", other);
  }

  ne(other: Constant | ColumnName): Predicate {
    return this.#compare("ne", "!=", other);
  }

  lt(other: Constant | ColumnName): Predicate {
    return this.#compare("lt", "<", other);
  }

  le(other: Constant | ColumnName): Predicate {
    return this.#compare("le", "<=", other);
  }

  gt(other: Constant | ColumnName): Predicate {
    return this.#compare("gt", ">", other);
  }

  ge(other: Constant | ColumnName): Predicate {
    return this.#compare("ge", ">=", other);
  }

  /** Both ends are included. */
  between(low: Constant | ColumnName, high: Constant | ColumnName): Predicate {
    return this.#compare("between", ">=", low).and(this.#compare("between", "<=", high));
  }

  isIn(values: Iterable<Constant>): Predicate {
    if (!isList(values) && !types.isSet(values) && !types.isTypedArray(values))
      throw invalid("isIn", "the values", "a list, a Set or a typed array", values);
    checkAttached("isIn", "the values", values);
    return new Predicate({
      kind: "in",
      column: this.name,
      values: Array.from(values as Iterable<unknown>, (value) => checkConstant("isIn", value)),
    });
  }

  isNull(): Predicate {
    return new Predicate({ kind: "null", column: this.name });
  }

  isNotNull(): Predicate {
    return this.isNull().not();
  }

  isNaN(): Predicate {
    return new Predicate({ kind: "nan", column: this.name });
  }

  #compare(operation: string, comparator: Comparator, other: unknown): Predicate {
    const common = { column: this.name, comparator };
    return new Predicate(
      other instanceof ColumnName
        ? { ...common, kind: "pair", other: other.name }
        : { ...common, kind: "compare", value: checkConstant(operation, other) },
    );
  }
}

/** Names a column in a condition: `col("a").gt(3)`. */
export const col = publicFunction(
  "col",
  (name: string): ColumnName => new ColumnName(checkText("col", "the name", name)),
);

/** A column's name as `explain()` shows it: quoted, unless it is an identifier. */
export const showName = (name: string): string => (/^[a-z_]\w*$/i.test(name) ? name : JSON.stringify(name));

const mostItemsShown = 8;

/** The first few items of a list, with an ellipsis if there are more. */
export function showFirstFew<T>(items: readonly T[], showItem: (item: T) => string): string {
  const shown = items.slice(0, mostItemsShown).map(showItem).join(", ");
  return items.length > mostItemsShown ? `${shown}, ...` : shown;
}

export function showValue(value: TestValue): string {
  if (typeof value !== "object") return typeof value === "string" ? JSON.stringify(value) : String(value);
  return "unit" in value ? `${value.count} ${value.unit} from 1970` : formatCount(value.length, "byte");
}

export function showTest(test: RowTest): string {
  if ("tests" in test) {
    const parts = test.tests.map((part) =>
      "tests" in part || test.kind === "not" ? `(${showTest(part)})` : showTest(part),
    );
    return test.kind === "not" ? `not ${parts.join("")}` : parts.join(` ${test.kind} `);
  }
  const name = showName(test.column);
  if (test.kind === "in") return `${name} in (${showFirstFew(test.values, showValue)})`;
  if (!("comparator" in test)) return `${name} is ${test.kind}`;
  return `${name} ${test.comparator} ${test.kind === "pair" ? showName(test.other) : showValue(test.value)}`;
}
