// The public API of `tilewise/sql`: the function `sql`, and the lazy rows that it gives.
import { inspect, type InspectOptions, types } from "node:util";

import type { RecordBatch, Table } from "apache-arrow";

import { publicFunction, publicMethods } from "../core/calls.js";
import { invalid, show } from "../core/errors.js";
import { isList, isPlainObject } from "../core/lists.js";
import { checkAttached, checkOptions, checkText } from "../core/options.js";
import { card } from "../display/markup.js";
import { htmlBundle, inspected, jupyterDisplay, type MediaBundle } from "../display/notebook.js";
import { describeLazy, type LazyDescription } from "../graph/lazy.js";
import { checkRunOptions, type RunOptions } from "../scheduler/options.js";
import { checkRows, LazyRows } from "../table/lazy-rows.js";
import { runAction } from "../table/table-actions.js";
import type { RowProducer } from "../table/table-plan.js";
import { checkParameters, type StorageAccess, storageOptionNames } from "../tiledb/config.js";
import { checkWindow, type TimeRange } from "../tiledb/snapshot.js";
import type { QueryParameter, QueryParameters } from "./protocol.js";
import { queryMayHoldSecrets, QueryRun, type SqlQuery } from "./query-run.js";

/** The options of `sql`. */
export interface SqlOptions extends StorageAccess {
  /** Tables that the query can name. */
  readonly tables?: Readonly<Record<string, LazyRows | Table | RecordBatch>> | undefined;
  /** The query's parameters: a list for `$1`, or an object for `$name`. */
  readonly params?: QueryParameters | undefined;
  /** The time as of which `tiledb('uri')` reads its array. */
  readonly timestamp?: TimeRange | undefined;
}

/** The rows of a query, which runs each time that they are asked for. */
export class SqlResult extends LazyRows {
  readonly #query: SqlQuery;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(query: SqlQuery) {
    const producer: RowProducer = {
      name: "sql",
      mayHoldSecrets: () => queryMayHoldSecrets(query),
      batches: (run) => new QueryRun(query, run).batches(),
    };
    super({ origin: { kind: "producer", producer }, steps: [], fields: undefined });
    this.#query = query;
  }

  /** Describes the columns, ranges, condition and partitions of each scan, and then DuckDB's plan. */
  async explain(options?: RunOptions): Promise<string> {
    return runAction(checkRunOptions("explain", options), (run) => new QueryRun(this.#query, run).explain());
  }

  override toString(): string {
    return `SqlResult { ${JSON.stringify(this.#query.text)} }`;
  }

  /** @internal */
  [inspect.custom](depth: number, options: InspectOptions): string {
    return inspected(this, depth, options);
  }

  /** @internal */
  [jupyterDisplay](): MediaBundle {
    return htmlBundle(this.toString(), card("SqlResult", [["query", this.#query.text.replace(/\s+/g, " ")]]));
  }

  /** @internal */
  [describeLazy](): LazyDescription {
    return { reviver: "sql", data: this.#query };
  }
}

export const reviveResult = (query: SqlQuery): SqlResult => new SqlResult(query);

const operation = "sql";
/** A parameter's lists may nest this deep, which also refuses a list that holds itself. */
const deepestParameter = 16;

/** Checks a parameter and copies it, so that the user may change the original. */
function checkParameter(value: unknown, depth = 0): QueryParameter {
  if (isList(value) && depth < deepestParameter)
    return Array.from(value, (item) => checkParameter(item, depth + 1));
  checkAttached(operation, "a parameter", value);
  if (types.isUint8Array(value)) return new Uint8Array(value);
  if (types.isDate(value) && !Number.isNaN(value.getTime())) return new Date(value);
  if (value === null || ["boolean", "number", "bigint", "string"].includes(typeof value))
    return value as QueryParameter;
  throw invalid(
    operation,
    "each of params",
    "null, a number, boolean, text, bytes, a valid Date or a list of such",
    value,
  );
}

function makeQuery(text: string, options?: SqlOptions): SqlResult {
  const {
    tables = {},
    params,
    timestamp,
    ...access
  } = checkOptions(operation, options, ["tables", "params", "timestamp", ...storageOptionNames]);
  if (!isPlainObject(tables)) throw invalid(operation, "tables", "an object of tables", tables);
  if (params !== undefined && !isList(params) && !isPlainObject(params))
    throw invalid(operation, "params", "a list or an object", params);
  return new SqlResult({
    text: checkText(operation, "the query", text),
    parameters: isPlainObject(params)
      ? Object.fromEntries(Object.entries(params).map(([name, value]) => [name, checkParameter(value)]))
      : params && (checkParameter(params) as QueryParameter[]),
    tables: new Map(
      Object.entries(tables).map(([name, rows]) => [
        checkText(operation, "a table's name", name),
        checkRows(operation, `the table ${show(name)}`, rows),
      ]),
    ),
    access: checkParameters(operation, access),
    window: checkWindow(operation, timestamp),
  });
}

/** A query in DuckDB's SQL, in which `tiledb('uri')` is a table. */
export const sql = publicFunction(operation, makeQuery);
