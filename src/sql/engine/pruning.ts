// DuckDB tells a table function nothing of the filters above it, but its optimised plan shows them. A test made from
// one may pass more rows than the filter does, never fewer, and DuckDB still applies its own.
import { isDatetime, isFloat, isInteger, type TimeUnit, unitOf } from "../../core/dtypes.js";
import { at, isList } from "../../core/lists.js";
import { type ColumnType, type Field, valueType } from "../../table/columns.js";
import {
  checkConstant,
  type Comparator,
  type RowTest,
  type TestValue,
} from "../../table/filter/predicate.js";
import { recount, shownDType } from "../../table/times.js";
import type { QueryParameters, ScanName, ScanUse } from "../protocol.js";

/** The parts of the serialised plan that we read. Numbers are text, so that none is rounded. */
interface SqlValue {
  readonly type: { readonly id: string; readonly type_info?: { readonly scale?: string } | null };
  readonly is_null: boolean;
  readonly value?: string | boolean | { readonly upper?: string; readonly lower?: string };
}

interface Expression extends Partial<
  Record<"left" | "right" | "child" | "input" | "lower" | "upper", Expression>
> {
  readonly type: string;
  readonly return_type?: SqlValue["type"];
  readonly children?: readonly Expression[];
  readonly index?: string;
  readonly identifier?: string;
  readonly value?: SqlValue;
  readonly try_cast?: boolean;
  readonly lower_inclusive?: boolean;
  readonly upper_inclusive?: boolean;
}

interface PlanNode {
  readonly type: string;
  readonly children?: readonly PlanNode[];
  readonly expressions?: readonly Expression[];
  readonly name?: string;
  readonly names?: readonly string[];
  readonly parameters?: readonly SqlValue[];
  readonly column_indexes?: readonly { readonly index: string }[];
  readonly projection_ids?: readonly string[];
}

interface PlanScope {
  /** The column that the filter's input has in each place. */
  readonly fields: readonly (Field | undefined)[];
  readonly parameters: QueryParameters | undefined;
}

export const scanFunctions = { byUri: "tiledb", byPlace: "tilewise_table" } as const;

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
const anyRow: RowTest = { kind: "and", tests: [] };
/** Below this, an integer compares with a double or a decimal as it would exactly. */
const exactBelow = 2 ** 50;

function constantOf(expression: Expression | undefined, { parameters }: PlanScope): TestValue | undefined {
  if (expression?.type === "VALUE_PARAMETER") {
    const { identifier = "" } = expression;
    const given = isList(parameters)
      ? parameters[Number(identifier) - 1]
      : new Map(Object.entries(parameters ?? {})).get(identifier);
    return given === undefined || given === null || isList(given) ? undefined : checkConstant("sql", given);
  }
  if (expression?.type !== "VALUE_CONSTANT" || expression.value?.is_null !== false) return undefined;
  const { type, value: given } = expression.value;
  const value =
    typeof given === "object" && given.upper && given.lower
      ? String((BigInt(given.upper) << 64n) + BigInt(given.lower))
      : given;
  if (typeof value !== "string" || type.id === "VARCHAR")
    return typeof value === "object" ? undefined : value;
  const unit = timeTypes[type.id];
  if (unit) return { count: BigInt(value), unit };
  if (type.id === "DECIMAL")
    return Math.abs(Number(value)) < exactBelow
      ? Number(`${value}e-${type.type_info?.scale ?? 0}`)
      : undefined;
  if (type.id === "FLOAT" || type.id === "DOUBLE")
    return type.id === "FLOAT" ? Math.fround(Number(value)) : Number(value);
  return /^U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)$/.test(type.id) ? BigInt(value) : undefined;
}

/** The column that an expression is, perhaps through a cast that keeps its values. */
function fieldOf(expression: Expression | undefined, scope: PlanScope): Field | undefined {
  if (expression?.type === "BOUND_REF") return scope.fields[Number(expression.index)];
  const field =
    expression?.type === "OPERATOR_CAST" && !expression.try_cast && expression.child?.type === "BOUND_REF"
      ? fieldOf(expression.child, scope)
      : undefined;
  const [type, target] = [field && valueType(field.type), expression?.return_type?.id ?? ""];
  if (type?.kind !== "cells") return undefined;
  return (isInteger(type.dtype) && /INT|DECIMAL|DOUBLE/.test(target) && target !== "INTERVAL") ||
    (isFloat(type.dtype) && target === "DOUBLE")
    ? field
    : undefined;
}

/** Whether the comparison comes out the same whichever common type DuckDB takes for it. */
function isComparable(type: ColumnType, value: TestValue): boolean {
  if (type.kind !== "cells")
    return type.kind === "text" && typeof value === "string" && !/\p{Surrogate}/u.test(value);
  const { dtype } = type;
  if (typeof value === "object") {
    const common = shownDType(dtype);
    return "unit" in value && isDatetime(common) && recount(value.count, value.unit, unitOf(common)).isExact;
  }
  if (typeof value !== "number" && typeof value !== "bigint")
    return typeof value === "boolean" && dtype === "bool";
  if (!isFloat(dtype)) return isInteger(dtype) && (typeof value === "bigint" || Math.abs(value) < exactBelow);
  const rounded = dtype === "float32" ? Math.fround(Number(value)) : Number(value);
  return rounded <= value && rounded >= value;
}

function comparison(
  operand: Expression | undefined,
  comparator: Comparator,
  constant: Expression | undefined,
  scope: PlanScope,
): RowTest | undefined {
  const [field, value] = [fieldOf(operand, scope), constantOf(constant, scope)];
  if (!field || value === undefined || !isComparable(valueType(field.type), value)) return undefined;
  const [test, type] = [
    { kind: "compare", column: field.name, comparator, value } as const,
    valueType(field.type),
  ];
  // In DuckDB, NaN is above every number.
  return type.kind === "cells" && isFloat(type.dtype) && comparator.startsWith(">")
    ? { kind: "or", tests: [test, { kind: "nan", column: field.name }] }
    : test;
}

function allOf(tests: readonly (RowTest | undefined)[]): RowTest | undefined {
  const known = tests.filter((test) => test !== undefined);
  return known.length > 1 ? { kind: "and", tests: known } : known[0];
}

const anyOf = (tests: readonly (RowTest | undefined)[]): RowTest | undefined =>
  tests.every((test) => test !== undefined) ? { kind: "or", tests } : undefined;

/** Undefined for an expression that says nothing we can use. */
function testFrom(expression: Expression, scope: PlanScope): RowTest | undefined {
  const { type, left, right, input, children = [] } = expression;
  const [comparator, mirrored] = comparators[type] ?? [];
  if (comparator && mirrored)
    return comparison(left, comparator, right, scope) ?? comparison(right, mirrored, left, scope);
  const column = fieldOf(children[0], scope)?.name;
  switch (type) {
    case "CONJUNCTION_AND":
      return allOf(children.map((child) => testFrom(child, scope)));
    case "CONJUNCTION_OR":
      return anyOf(children.map((child) => testFrom(child, scope)));
    case "COMPARE_BETWEEN":
      return allOf([
        comparison(input, expression.lower_inclusive ? ">=" : ">", expression.lower, scope),
        comparison(input, expression.upper_inclusive ? "<=" : "<", expression.upper, scope),
      ]);
    case "COMPARE_IN":
      return anyOf(children.slice(1).map((child) => comparison(children[0], "=", child, scope)));
    case "OPERATOR_IS_NULL":
      return column === undefined ? undefined : { kind: "null", column };
    case "OPERATOR_IS_NOT_NULL":
      return column === undefined ? undefined : { kind: "not", tests: [{ kind: "null", column }] };
    default:
      return undefined;
  }
}

/** Every scan of ours in a plan. Undefined if there is no plan, or it is not as we know it. */
export function usesInPlan(
  serialised: string,
  fieldsOf: (name: ScanName) => readonly Field[],
  parameters: QueryParameters | undefined,
): ScanUse[] | undefined {
  const quoted = serialised.replace(
    /"[^"\\]*(?:\\.[^"\\]*)*"|(-?(?:Infinity|NaN|\d[\d.eE+-]*))/g,
    (token, number: string | undefined) => (number === undefined ? token : `"${number}"`),
  );
  const { plans } = JSON.parse(quoted) as { plans?: PlanNode[] };
  if (plans?.length !== 1) return undefined;
  const [uses, unvisited] = [
    [] as ScanUse[],
    [[at(plans, 0), undefined]] as [PlanNode, PlanNode | undefined][],
  ];
  for (let next; (next = unvisited.pop());) {
    const [node, parent] = next;
    for (const child of node.children ?? []) unvisited.push([child, node]);
    if (
      node.type !== "LOGICAL_GET" ||
      (node.name !== scanFunctions.byUri && node.name !== scanFunctions.byPlace)
    )
      continue;
    const given = node.parameters?.[0]?.value;
    if (typeof given !== "string" || node.projection_ids?.length) return undefined;
    const name = node.name === scanFunctions.byUri ? given : Number(given);
    const fields = (node.column_indexes ?? []).map(({ index }) => fieldsOf(name)[Number(index)]);
    const filters = parent?.type === "LOGICAL_FILTER" ? (parent.expressions ?? []) : [];
    uses.push({
      name,
      columns: fields.flatMap((field) => field?.name ?? []),
      test: allOf(filters.map((filter) => testFrom(filter, { fields, parameters }))) ?? anyRow,
    });
  }
  return uses;
}
