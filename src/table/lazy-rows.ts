// The base class of lazy tables and of query results, with the methods that read their rows.
import { type RecordBatch, type Schema, Table } from "apache-arrow";

import { publicMethods } from "../core/calls.js";
import { invalid } from "../core/errors.js";
import type { LoweringContext } from "../graph/lazy.js";
import { computeOne, streamRun } from "../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../scheduler/options.js";
import { fieldsOfArrow } from "./arrow/arrow-types.js";
import { isArrowRows } from "./arrow/from-arrow.js";
import { arrowBatch, arrowSchema } from "./arrow/to-arrow.js";
import { emptyBatch, type RowBatch } from "./columns.js";
import { batchesOf, countRows } from "./execution.js";
import { performAction, runAction, TableAction } from "./table-actions.js";
import type { TablePlan } from "./table-plan.js";

/** The private plan of some lazy rows. The class's static block sets this function. */
export let planOf: (rows: LazyRows) => TablePlan;

/** Rows that have not been read yet: a lazy table, or the result of a query. */
export abstract class LazyRows extends TableAction<Table> {
  readonly #plan: TablePlan;

  static {
    publicMethods(this);
    planOf = (rows) => rows.#plan;
  }

  /** @internal */
  constructor(plan: TablePlan) {
    super();
    this.#plan = plan;
  }

  /** All the rows, as an Arrow table. */
  async compute(options?: RunOptions): Promise<Table> {
    return computeOne(this, checkRunOptions("compute", options));
  }

  /**
   * The rows a batch at a time, read no further ahead than the memory limit allows. Leaving the loop stops the work.
   */
  batches(options?: RunOptions): AsyncGenerator<RecordBatch, void> {
    const plan = this.#plan;
    return streamRun(checkRunOptions("batches", options), async function* (run) {
      let schema: Schema | undefined;
      for await (const batch of batchesOf(plan, run, "one round")) {
        if (batch.length === 0) continue;
        schema ??= arrowSchema(plan.fields ?? batch.fields);
        yield arrowBatch(run.operation, batch, schema);
      }
    });
  }

  /** The number of rows. */
  async count(options?: RunOptions): Promise<number> {
    return runAction(checkRunOptions("count", options), (run) => countRows(this.#plan, run));
  }

  /** @internal */
  async [performAction](run: LoweringContext): Promise<Table> {
    const batches: RowBatch[] = [];
    for await (const batch of batchesOf(this.#plan, run, "all")) batches.push(batch);
    const fields = this.#plan.fields ?? batches[0]?.fields ?? [];
    const schema = arrowSchema(fields);
    const filled = batches.filter(({ length }) => length > 0);
    return new Table(
      schema,
      (filled.length > 0 ? filled : [emptyBatch(fields)]).map((batch) =>
        arrowBatch(run.operation, batch, schema),
      ),
    );
  }
}

/** Checks an argument that may be lazy rows or an Arrow table, and gives its plan. */
export function checkRows(operation: string, parameter: string, rows: unknown): TablePlan {
  if (rows instanceof LazyRows) return planOf(rows);
  if (isArrowRows(rows))
    return { origin: { kind: "memory", rows }, steps: [], fields: fieldsOfArrow(operation, rows.schema) };
  throw invalid(
    operation,
    parameter,
    `an Arrow table, a lazy table or a query's result${rows instanceof Promise ? " (await it first)" : ""}`,
    rows,
  );
}
