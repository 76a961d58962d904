// A lazy table is where its rows come from, and the steps that each batch of them then goes through.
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
import { explainScan, planScan, type ScanRequest } from "./scan/scan-plan.js";
import type { TableSource } from "./scan/table-source.js";
import { plainField } from "./stored-fields.js";

export type TableStep =
  | { readonly kind: "filter"; readonly test: RowTest }
  | { readonly kind: "select"; readonly columns: readonly string[] }
  | { readonly kind: "map"; readonly callee: UserFunction; readonly fields: readonly Field[] | undefined };

/** Rows that something outside this folder makes. */
export interface RowProducer {
  readonly name: string;
  /** As the function of that name, for whatever the rows are made from. */
  mayHoldSecrets(): boolean;
  /** The first batch may be empty, and tells the fields. */
  batches(run: LoweringContext): AsyncGenerator<RowBatch, void>;
}

export type Origin =
  | { readonly kind: "array"; readonly source: TableSource }
  | { readonly kind: "memory"; readonly rows: ArrowRows }
  | { readonly kind: "limit"; readonly plan: TablePlan; readonly count: number }
  | { readonly kind: "producer"; readonly producer: RowProducer };

export interface TablePlan {
  readonly origin: Origin;
  readonly steps: readonly TableStep[];
  /** Undefined where only running can tell. */
  readonly fields: readonly Field[] | undefined;
}

export const sourcePlan = (source: TableSource): TablePlan => ({
  origin: { kind: "array", source },
  steps: [],
  fields: source.fields.map(plainField),
});

export function withLimit(plan: TablePlan, count: number): TablePlan {
  const { origin, steps, fields } = plan;
  if (origin.kind === "limit" && steps.length === 0)
    return withLimit(origin.plan, Math.min(count, origin.count));
  return { origin: { kind: "limit", plan, count }, steps: [], fields };
}

/** Checks a step against the fields, if they are known. */
export function withStep({ origin, steps, fields }: TablePlan, step: TableStep): TablePlan {
  if (step.kind === "select" && origin.kind === "limit" && steps.length === 0)
    return withLimit(withStep(origin.plan, step), origin.count);
  if (step.kind === "filter" && fields) bindTest(step.test, fields);
  const next =
    step.kind === "map"
      ? step.fields
      : step.kind === "select" && fields
        ? selectColumns("select", emptyBatch(fields), step.columns).fields
        : fields;
  return { origin, steps: [...steps, step], fields: next };
}

/** The read that does a plan's first steps itself, and the steps that are left. */
export function splitScan(
  source: TableSource,
  steps: readonly TableStep[],
  optimize: boolean,
): { request: ScanRequest; later: readonly TableStep[] } {
  const firstMap = steps.findIndex(({ kind }) => kind === "map");
  const taken = steps.slice(0, !optimize ? 0 : firstMap < 0 ? undefined : firstMap);
  const tests = taken.flatMap((step) => (step.kind === "filter" ? step.test : []));
  const columns =
    taken.findLast((step) => step.kind === "select")?.columns ?? source.fields.map(({ name }) => name);
  return {
    request: { source, columns, test: tests.length === 1 ? at(tests, 0) : { kind: "and", tests } },
    later: steps.slice(taken.length),
  };
}

/** Whether a plan's rows may have been decrypted. Those that pass through user code may, once any key has been used. */
export function mayHoldSecrets({ origin, steps }: TablePlan): boolean {
  if (isConfidential() && steps.some(({ kind }) => kind === "map")) return true;
  switch (origin.kind) {
    case "array":
      return keyParameter in origin.source.pinned.location.parameters;
    case "memory":
      return isConfidential();
    case "limit":
      return mayHoldSecrets(origin.plan);
    case "producer":
      return origin.producer.mayHoldSecrets();
  }
}

/** About how many rows go into a plan's steps. Undefined where only running can tell. */
export function estimateRows({ origin }: TablePlan): number | undefined {
  if (origin.kind === "producer") return undefined;
  if (origin.kind === "memory") return origin.rows.numRows;
  if (origin.kind === "limit") return Math.min(origin.count, estimateRows(origin.plan) ?? Infinity);
  const { schema, groups, written } = origin.source;
  if (schema.sparse || !written) return sum(groups.map(({ cells }) => cells));
  return product(written.map(([low, high]) => Number(BigInt(high) - BigInt(low)) + 1));
}

function showStep(step: TableStep): string {
  if (step.kind === "map") return `mapBatches ${step.callee.name}`;
  return step.kind === "filter"
    ? `filter ${showTest(step.test)}`
    : `select ${step.columns.map(showName).join(", ")}`;
}

/** A line for each thing that is done, in order. */
export function explainTable({ origin, steps }: TablePlan, run: LoweringContext): string[] {
  if (origin.kind === "array") {
    const { request, later } = splitScan(origin.source, steps, run.optimize);
    return [...explainScan(request, planScan(request, run)), ...later.map(showStep)];
  }
  const start =
    origin.kind === "limit"
      ? [...explainTable(origin.plan, run), `limit ${origin.count}`]
      : [
          origin.kind === "memory"
            ? `${formatCount(origin.rows.numRows, "row")} in memory`
            : origin.producer.name,
        ];
  return [...start, ...steps.map(showStep)];
}
