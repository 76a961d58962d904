// The plan of a lazy table: where its rows come from, and the steps that each record batch then goes through.
//
// A step sees one batch at a time. A limit must see them all in order, so it is an origin that wraps another plan.
import { at, product, sum } from "../core/lists.js";
import { isConfidential } from "../core/secrets.js";
import { formatCount } from "../core/sizes.js";
import type { LoweringContext } from "../graph/lazy.js";
import type { UserFunction } from "../scheduler/serialization/callables.js";
import { keyParameter } from "../tiledb/config.js";
import type { ArrowRows } from "./arrow/from-arrow.js";
import { emptyBatch, type Field, type RowBatch, selectColumns } from "./columns.js";
import { bindTest } from "./filter/binding.js";
import { type RowTest, showName, showTest } from "./filter/predicate.js";
import { explainScan } from "./scan/explain-scan.js";
import { planTableScan, type ScanRequest } from "./scan/scan-plan.js";
import type { StoredTable } from "./scan/stored-table.js";
import { plainField } from "./stored-fields.js";

export type TableStep =
  | { readonly kind: "filter"; readonly test: RowTest }
  | { readonly kind: "select"; readonly columns: readonly string[] }
  | { readonly kind: "map"; readonly callee: UserFunction; readonly fields: readonly Field[] | undefined };

/** Rows that are made outside this folder, such as the result of a query. */
export interface RowProducer {
  readonly name: string;
  /** Whether the rows may come from decrypted data. */
  mayHoldSecrets(): boolean;
  /** The record batches. The first gives the fields, and may have no rows. */
  batches(run: LoweringContext): AsyncGenerator<RowBatch, void>;
}

/** Where a plan's rows come from. */
export type Origin =
  | { readonly kind: "array"; readonly table: StoredTable }
  | { readonly kind: "memory"; readonly rows: ArrowRows }
  | { readonly kind: "limit"; readonly plan: TablePlan; readonly count: number }
  | { readonly kind: "producer"; readonly producer: RowProducer };

export interface TablePlan {
  readonly origin: Origin;
  readonly steps: readonly TableStep[];
  /** The fields after the last step. They are undefined if only running the plan can tell. */
  readonly fields: readonly Field[] | undefined;
}

/** The plan that reads all of a stored table. */
export const planOfStoredTable = (table: StoredTable): TablePlan => ({
  origin: { kind: "array", table },
  steps: [],
  fields: table.fields.map(plainField),
});

export function withLimit(plan: TablePlan, count: number): TablePlan {
  const { origin, steps, fields } = plan;
  if (origin.kind === "limit" && steps.length === 0)
    return withLimit(origin.plan, Math.min(count, origin.count));
  return { origin: { kind: "limit", plan, count }, steps: [], fields };
}

/** Adds a step to a plan. If the plan's fields are known, it checks the step against them. */
export function withStep({ origin, steps, fields }: TablePlan, step: TableStep): TablePlan {
  if (step.kind === "select" && origin.kind === "limit" && steps.length === 0)
    return withLimit(withStep(origin.plan, step), origin.count);
  return { origin, steps: [...steps, step], fields: fieldsAfter(step, fields) };
}

function fieldsAfter(step: TableStep, fields: TablePlan["fields"]): TablePlan["fields"] {
  switch (step.kind) {
    case "map":
      return step.fields;
    case "select":
      return fields && selectColumns("select", emptyBatch(fields), step.columns).fields;
    case "filter":
      if (fields) bindTest(step.test, fields);
      return fields;
  }
}

/**
 * Splits a plan's steps into a scan, which does those before the first user's function, and the steps that are left.
 */
export function splitScan(
  table: StoredTable,
  steps: readonly TableStep[],
  optimize: boolean,
): { request: ScanRequest; later: readonly TableStep[] } {
  const firstMap = steps.findIndex(({ kind }) => kind === "map");
  const beforeMap = firstMap < 0 ? steps : steps.slice(0, firstMap);
  const taken = optimize ? beforeMap : [];
  const tests = taken.flatMap((step) => (step.kind === "filter" ? step.test : []));
  const columns =
    taken.findLast((step) => step.kind === "select")?.columns ?? table.fields.map(({ name }) => name);
  return {
    request: { table, columns, test: tests.length === 1 ? at(tests, 0) : { kind: "and", tests } },
    later: steps.slice(taken.length),
  };
}

/** Whether a plan's rows may have been decrypted. Once any key has been used, so may all rows from user code. */
export function mayHoldSecrets({ origin, steps }: TablePlan): boolean {
  if (isConfidential() && steps.some(({ kind }) => kind === "map")) return true;
  switch (origin.kind) {
    case "array":
      return keyParameter in origin.table.pinned.location.parameters;
    case "memory":
      return isConfidential();
    case "limit":
      return mayHoldSecrets(origin.plan);
    case "producer":
      return origin.producer.mayHoldSecrets();
  }
}

/** About how many rows go into a plan's steps. It is undefined if only running the plan can tell. */
export function estimateRows({ origin }: TablePlan): number | undefined {
  if (origin.kind === "producer") return undefined;
  if (origin.kind === "memory") return origin.rows.numRows;
  if (origin.kind === "limit") return Math.min(origin.count, estimateRows(origin.plan) ?? Infinity);
  const { schema, distribution, written } = origin.table;
  if (schema.sparse || !written) return sum(distribution.map(({ cells }) => cells));
  return product(written.map(([low, high]) => Number(BigInt(high) - BigInt(low)) + 1));
}

function showStep(step: TableStep): string {
  if (step.kind === "map") return `mapBatches ${step.callee.name}`;
  return step.kind === "filter"
    ? `filter ${showTest(step.test)}`
    : `select ${step.columns.map(showName).join(", ")}`;
}

/** The lines of `explain()`: one for each thing that is done, in order. */
export function explainTable({ origin, steps }: TablePlan, run: LoweringContext): string[] {
  switch (origin.kind) {
    case "array": {
      const { request, later } = splitScan(origin.table, steps, run.optimize);
      return [...explainScan(request, planTableScan(request, run)), ...later.map(showStep)];
    }
    case "limit":
      return [...explainTable(origin.plan, run), `limit ${origin.count}`, ...steps.map(showStep)];
    case "memory":
      return [`${formatCount(origin.rows.numRows, "row")} in memory`, ...steps.map(showStep)];
    case "producer":
      return [origin.producer.name, ...steps.map(showStep)];
  }
}
