// Derives from DuckDB's plan which rows each scan needs, so that the scan can skip the others. DuckDB tells a table
// function nothing of the filters above it, but its optimised plan shows them.
//
// A test that is made from a filter may pass more rows than the filter does, but never fewer, and DuckDB still
// applies its own. So `x > 5 AND lower(s) = 'a'` gives the test `x > 5`, and `x > 5 OR lower(s) = 'a'` gives none.
//
// In the plan, DuckDB has cast both sides of each comparison to one type and folded the constants. Only the forms
// that are listed here make a test: a column, perhaps under a cast that keeps its order and its values, against a
// constant.
import {
  type DType,
  isDatetime,
  isFloat,
  isInteger,
  kindOfDType,
  type TimeUnit,
  unitOf,
} from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { attoseconds } from "../../core/times.js";
import { type ColumnType, type Field, valueType } from "../../table/columns.js";
import type { Comparator, RowTest, TestValue } from "../../table/filter/predicate.js";
import { exportedDType } from "../../table/times.js";
import type { ScanName, ScanUse } from "../protocol.js";

// These four types are the parts of DuckDB's serialised plan that are read. Numbers are text, so that none is rounded.

interface SqlType {
  readonly id: string;
  readonly type_info?: { readonly scale?: string; readonly collation?: string } | null;
}

interface SqlValue {
  readonly type: SqlType;
  readonly is_null: boolean;
  readonly value?: string | boolean | { readonly upper?: string; readonly lower?: string };
}

interface PlanExpression extends Partial<
  Record<"left" | "right" | "child" | "input" | "lower" | "upper", PlanExpression>
> {
  readonly type: string;
  readonly return_type?: SqlType;
  readonly children?: readonly PlanExpression[];
  readonly index?: string;
  readonly value?: SqlValue;
  readonly try_cast?: boolean;
  readonly lower_inclusive?: boolean;
  readonly upper_inclusive?: boolean;
}

interface SqlPlanNode {
  readonly type: string;
  readonly children?: readonly SqlPlanNode[];
  readonly expressions?: readonly PlanExpression[];
  readonly name?: string;
  readonly names?: readonly string[];
  readonly parameters?: readonly SqlValue[];
  readonly column_indexes?: readonly { readonly index: string }[];
  readonly projection_ids?: readonly string[];
}

/** The fields of a filter's input, by the indices with which its expressions refer to them. */
type FilterInputs = readonly (Field | undefined)[];

/** The names of our two table functions. */
export const scanFunctions = { byUri: "tiledb", byIndex: "tilewise_table" } as const;

/** For each of DuckDB's comparisons, ours, and ours with the two sides exchanged. */
const comparators: Readonly<Record<string, readonly [Comparator, mirrored: Comparator]>> = {
  COMPARE_EQUAL: ["=", "="],
  COMPARE_NOTEQUAL: ["!=", "!="],
  COMPARE_LESSTHAN: ["<", ">"],
  COMPARE_LESSTHANOREQUALTO: ["<=", ">="],
  COMPARE_GREATERTHAN: [">", "<"],
  COMPARE_GREATERTHANOREQUALTO: [">=", "<="],
};
const timeTypes: Readonly<Record<string, TimeUnit>> = {
  DATE: "D",
  TIMESTAMP_S: "s",
  TIMESTAMP_SEC: "s",
  TIMESTAMP_MS: "ms",
  TIMESTAMP: "us",
  TIMESTAMP_NS: "ns",
};
const integerType = /^U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)$/;
const anyRow: RowTest = { kind: "and", tests: [] };
const noRow: RowTest = { kind: "or", tests: [] };
/** An integer below this magnitude compares with a double or a decimal just as it would in exact arithmetic. */
const exactBelow = 2 ** 50;
/** The counts that stand for an infinite date and an infinite timestamp. A cast does not scale them. */
const infiniteDate = 2n ** 31n - 1n;
const infiniteTimestamp = 2n ** 63n - 1n;

const isNull = (expression: PlanExpression | undefined): boolean =>
  expression?.type === "VALUE_CONSTANT" && expression.value?.is_null === true;

/** The value of an expression that is a constant, if a test can hold it exactly. */
function constantOf(expression: PlanExpression | undefined): TestValue | undefined {
  if (expression?.type !== "VALUE_CONSTANT" || expression.value?.is_null !== false) return undefined;
  const { type, value: given } = expression.value;
  if (type.id === "BOOLEAN") return typeof given === "boolean" ? given : undefined;
  const value =
    typeof given === "object" && given.upper && given.lower
      ? String((BigInt(given.upper) << 64n) + BigInt(given.lower))
      : given;
  if (typeof value !== "string") return undefined;
  const unit = timeTypes[type.id];
  if (unit) {
    const count = BigInt(value);
    const infinity = type.id === "DATE" ? infiniteDate : infiniteTimestamp;
    return count < infinity && count > -infinity ? { count, unit } : undefined;
  }
  switch (type.id) {
    case "VARCHAR":
      return type.type_info?.collation ? undefined : value;
    case "DECIMAL":
      return Math.abs(Number(value)) < exactBelow
        ? Number(`${value}e-${type.type_info?.scale ?? 0}`)
        : undefined;
    case "FLOAT":
      return Math.fround(Number(value));
    case "DOUBLE":
      return Number(value);
    default:
      return integerType.test(type.id) ? BigInt(value) : undefined;
  }
}

/** Whether a cast leaves each value on the same side of any constant that `isComparable` accepts, or else fails. */
function keepsValues(dtype: DType, target: string): boolean {
  switch (kindOfDType(dtype)) {
    case "float":
      return target === "DOUBLE";
    case "signed":
    case "unsigned":
      return integerType.test(target) || target === "DECIMAL" || target === "DOUBLE";
    case "datetime": {
      const shown = exportedDType(dtype);
      const unit = timeTypes[target];
      return isDatetime(shown) && unit !== undefined && attoseconds[unit] <= attoseconds[unitOf(shown)];
    }
    case "bool":
    case "timedelta":
      return false;
  }
}

/** The column that an expression is, perhaps through a cast that keeps its values. */
function fieldOf(expression: PlanExpression | undefined, inputs: FilterInputs): Field | undefined {
  if (expression?.return_type?.type_info?.collation) return undefined;
  if (expression?.type === "BOUND_REF") return inputs[Number(expression.index)];
  if (expression?.type !== "OPERATOR_CAST" || expression.try_cast || expression.child?.type !== "BOUND_REF")
    return undefined;
  const field = fieldOf(expression.child, inputs);
  const type = field && valueType(field.type);
  return type?.kind === "cells" && keepsValues(type.dtype, expression.return_type?.id ?? "")
    ? field
    : undefined;
}

/** Whether our own comparison of a column with a constant is the one that DuckDB makes. */
function isComparable(type: ColumnType, value: TestValue): boolean {
  if (type.kind !== "cells") return type.kind === "text" && typeof value === "string";
  const { dtype } = type;
  switch (typeof value) {
    case "object":
      return isDatetime(exportedDType(dtype));
    case "boolean":
      return dtype === "bool";
    case "bigint":
      return isInteger(dtype);
    case "number":
      // Our test would round the constant to a float32 column's type. This also refuses NaN, which no row of ours
      // matches.
      if (isFloat(dtype)) return value === (dtype === "float32" ? Math.fround(value) : value);
      return isInteger(dtype) && Math.abs(value) < exactBelow;
    default:
      return false;
  }
}

/** The test for `operand comparator constant`, if the operand is a column and the comparison is safe. */
function comparison(
  operand: PlanExpression | undefined,
  comparator: Comparator,
  constant: PlanExpression | undefined,
  inputs: FilterInputs,
): RowTest | undefined {
  if (isNull(constant)) return noRow;
  const field = fieldOf(operand, inputs);
  const value = constantOf(constant);
  if (!field || value === undefined) return undefined;
  const type = valueType(field.type);
  if (!isComparable(type, value)) return undefined;
  const test: RowTest = { kind: "compare", column: field.name, comparator, value };
  // DuckDB orders NaN above every number.
  return type.kind === "cells" && isFloat(type.dtype) && (comparator === ">" || comparator === ">=")
    ? { kind: "or", tests: [test, { kind: "nan", column: field.name }] }
    : test;
}

/** The conjunction of some tests. An unknown one is left out, which only lets more rows pass. */
function allOf(tests: readonly (RowTest | undefined)[]): RowTest | undefined {
  const known = tests.filter((test) => test !== undefined);
  return known.length > 1 ? { kind: "and", tests: known } : known[0];
}

/** The disjunction of some tests, which is unknown if any of them is. */
const anyOf = (tests: readonly (RowTest | undefined)[]): RowTest | undefined =>
  tests.every((test) => test !== undefined) ? { kind: "or", tests } : undefined;

/** Makes a test of a filter's expression, or gives undefined if the expression says nothing that a scan can use. */
function testFrom(expression: PlanExpression, inputs: FilterInputs): RowTest | undefined {
  if (isNull(expression)) return noRow;
  const { type, left, right, input, children = [] } = expression;
  const [comparator, mirrored] = comparators[type] ?? [];
  if (comparator && mirrored)
    return comparison(left, comparator, right, inputs) ?? comparison(right, mirrored, left, inputs);
  const column = fieldOf(children[0], inputs)?.name;
  switch (type) {
    case "CONJUNCTION_AND":
      return allOf(children.map((child) => testFrom(child, inputs)));
    case "CONJUNCTION_OR":
      return anyOf(children.map((child) => testFrom(child, inputs)));
    case "COMPARE_BETWEEN":
      return allOf([
        comparison(input, expression.lower_inclusive ? ">=" : ">", expression.lower, inputs),
        comparison(input, expression.upper_inclusive ? "<=" : "<", expression.upper, inputs),
      ]);
    case "COMPARE_IN":
      return anyOf(children.slice(1).map((child) => comparison(children[0], "=", child, inputs)));
    case "OPERATOR_IS_NULL":
      return column === undefined ? undefined : { kind: "null", column };
    case "OPERATOR_IS_NOT_NULL":
      return column === undefined ? undefined : { kind: "not", tests: [{ kind: "null", column }] };
    default:
      return undefined;
  }
}

/** Whether DuckDB has had to guess the type of a parameter, and with it the types of the comparisons near it. */
const hasUntypedParameter = (serialized: string): boolean =>
  /"type":"VALUE_PARAMETER",[^{]*"return_type":\{"id":"(?!LIST"|BLOB")/.test(serialized);

/** Parses a plan's JSON with its numbers as text. That also accepts the Infinity and NaN that DuckDB writes. */
function parsePlans(serialized: string): SqlPlanNode[] | undefined {
  const quoted = serialized.replace(
    /"[^"\\]*(?:\\.[^"\\]*)*"|(-?(?:Infinity|NaN|\d[\d.eE+-]*))/g,
    (token, number: string | undefined) => (number === undefined ? token : `"${number}"`),
  );
  return (JSON.parse(quoted) as { plans?: SqlPlanNode[] }).plans;
}

const isOurScan = ({ type, name }: SqlPlanNode): boolean =>
  type === "LOGICAL_GET" && (name === scanFunctions.byUri || name === scanFunctions.byIndex);

/** Finds every scan of our tables in a plan. It gives undefined if there is no plan, or it has an unexpected form. */
export function usesInPlan(
  serialized: string,
  fieldsOf: (name: ScanName) => readonly Field[],
): ScanUse[] | undefined {
  if (hasUntypedParameter(serialized)) return undefined;
  const plans = parsePlans(serialized);
  if (plans?.length !== 1) return undefined;
  const uses: ScanUse[] = [];
  const nodes: { node: SqlPlanNode; parent?: SqlPlanNode }[] = [{ node: at(plans, 0) }];
  // The loop also visits the nodes that it appends.
  for (const { node, parent } of nodes) {
    for (const child of node.children ?? []) nodes.push({ node: child, parent: node });
    if (!isOurScan(node)) continue;
    const given = node.parameters?.[0]?.value;
    if (typeof given !== "string" || node.projection_ids?.length) return undefined;
    const name = node.name === scanFunctions.byUri ? given : Number(given);
    const inputs = (node.column_indexes ?? []).map(({ index }) => fieldsOf(name)[Number(index)]);
    const filters = parent?.type === "LOGICAL_FILTER" ? (parent.expressions ?? []) : [];
    uses.push({
      name,
      columns: inputs.flatMap((field) => field?.name ?? []),
      test: allOf(filters.map((filter) => testFrom(filter, inputs))) ?? anyRow,
    });
  }
  return uses;
}
