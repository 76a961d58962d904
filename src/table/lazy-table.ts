// The public class `LazyTable`. Each method checks its arguments and adds a step to the plan.
import { inspect, type InspectOptions } from "node:util";

import type { RecordBatch, Schema, Table } from "apache-arrow";

import { publicMethods, variadic } from "../core/calls.js";
import { invalid, TilewiseError } from "../core/errors.js";
import { isList } from "../core/lists.js";
import { checkInteger, checkOptions, checkText } from "../core/options.js";
import { checkUserFunction, taskOptionNames, type TaskOptions } from "../delayed/delayed.js";
import { card } from "../display/markup.js";
import { htmlBundle, inspected, jupyterDisplay, type MediaBundle } from "../display/notebook.js";
import { describeLazy, type LazyDescription } from "../graph/lazy.js";
import { dryRun } from "../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../scheduler/options.js";
import { fieldsOfArrow } from "./arrow/arrow-types.js";
import { isArrowSchema } from "./arrow/from-arrow.js";
import { arrowSchema } from "./arrow/to-arrow.js";
import { fieldsText, typeName } from "./columns.js";
import { type Predicate, testOf } from "./filter/predicate.js";
import { LazyRows, planOf } from "./lazy-rows.js";
import { explainTable, type TablePlan, withLimit, withStep } from "./table-plan.js";

/** What a function given to `mapBatches` may return. */
export type BatchLike = RecordBatch | Table | Readonly<Record<string, ArrayLike<unknown>>>;

export interface MapBatchesOptions extends TaskOptions {
  /** The schema of what the function returns. Without it, the table's is known only once it has run. */
  readonly schema?: Schema | undefined;
}

/** The cells of a TileDB array as rows, which are read when they are asked for. */
export class LazyTable extends LazyRows {
  static {
    publicMethods(this, { select: variadic });
  }

  /** The columns, as Arrow describes them. */
  get schema(): Schema {
    const { fields } = planOf(this);
    if (fields) return arrowSchema(fields);
    throw new TilewiseError(
      "UNSUPPORTED",
      "schema",
      "the columns that mapBatches gives are not known until it runs",
      { remedy: "Give it the option schema." },
    );
  }

  /** Just these columns, in this order. The others are not read. */
  select(...names: readonly (string | readonly string[])[]): LazyTable {
    const columns = names.flatMap((given) =>
      Array.from(isList(given) ? given : [given], (name) => checkText("select", "each column's name", name)),
    );
    if (columns.length === 0 || new Set(columns).size < columns.length)
      throw invalid("select", "the columns", "one or more different names", columns);
    return new LazyTable(withStep(planOf(this), { kind: "select", columns }));
  }

  /** The rows for which a condition is true. */
  filter(condition: Predicate): LazyTable {
    return new LazyTable(withStep(planOf(this), { kind: "filter", test: testOf("filter", condition) }));
  }

  /** The first rows. Reading stops once there are enough. */
  limit(count: number): LazyTable {
    return new LazyTable(withLimit(planOf(this), checkInteger("limit", "the count", count, 0)));
  }

  /** Calls a function on each batch that has rows, in parallel. Every call must give the same columns. */
  mapBatches(
    callee: (batch: RecordBatch) => BatchLike | PromiseLike<BatchLike>,
    options?: MapBatchesOptions,
  ): LazyTable {
    const operation = "mapBatches";
    const { schema, ...given } = checkOptions(operation, options, [...taskOptionNames, "schema"]);
    if (typeof callee !== "function") throw invalid(operation, "the first argument", "a function", callee);
    if (schema !== undefined && !isArrowSchema(schema))
      throw invalid(operation, "schema", "an Arrow Schema", schema);
    return new LazyTable(
      withStep(planOf(this), {
        kind: "map",
        callee: checkUserFunction(operation, callee, callee.name, given),
        fields: schema && fieldsOfArrow(operation, schema),
      }),
    );
  }

  /** The columns, ranges, condition and partitions of the read, and what is done after it. */
  explain(options?: RunOptions): string {
    return [this.toString(), ...explainTable(planOf(this), dryRun(checkRunOptions("explain", options)))].join(
      "\n",
    );
  }

  override toString(): string {
    const { fields } = planOf(this);
    return `LazyTable { ${fields ? fieldsText(fields) : "columns not known yet"} }`;
  }

  /** @internal */
  [inspect.custom](depth: number, options: InspectOptions): string {
    return inspected(this, depth, options);
  }

  /** @internal */
  [jupyterDisplay](): MediaBundle {
    return htmlBundle(
      this.toString(),
      card(
        "LazyTable",
        planOf(this).fields?.map(({ name, type }) => [name, typeName(type)]) ?? [
          ["columns", "not known yet"],
        ],
      ),
    );
  }

  /** @internal */
  [describeLazy](): LazyDescription {
    return { reviver: "table", data: planOf(this) };
  }
}

/** Rebuilds a lazy table that has been serialised for a worker. */
export const reviveTable = (plan: TablePlan): LazyTable => new LazyTable(plan);
