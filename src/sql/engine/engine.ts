// What the DuckDB process does: one query, whose result it sends as it comes.
import {
  type DuckDBConnection,
  DuckDBInstance,
  type DuckDBPreparedStatement,
  type DuckDBResult,
  quotedIdentifier,
  ResultReturnType,
} from "@duckdb/node-api";

import { addon } from "../../core/addon.js";
import { messageOf, TilewiseError } from "../../core/errors.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, isList, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { columnBytes, emptyBatch, type Field, type RowBatch } from "../../table/columns.js";
import { joinBatches } from "../../table/rows.js";
import type { Assignment, QueryParameters } from "../protocol.js";
import { ask, tell } from "./asking.js";
import { bindings } from "./bindings.js";
import { drainVector } from "./draining.js";
import { scanFunctions, usesInPlan } from "./pruning.js";
import { columnTypeOf, sqlParameter } from "./sql-types.js";
import { registerScans } from "./table-functions.js";

const operation = "sql";

function bindParameters(statement: DuckDBPreparedStatement, parameters: QueryParameters = []): void {
  const given = new Map(
    isList(parameters)
      ? parameters.map((value, place) => [String(place + 1), value])
      : Object.entries(parameters),
  );
  for (let place = 1; place <= statement.parameterCount; place++) {
    const name = statement.parameterName(place);
    const value = given.get(name);
    if (value === undefined)
      throw new TilewiseError("INVALID_ARGUMENT", operation, `params has no value for $${name}`);
    statement.bindValue(place, ...sqlParameter(value));
  }
}

async function serialisePlan(connection: DuckDBConnection, text: string): Promise<string> {
  // It would turn a long IN into a join, which shows no values.
  await connection.run("SET disabled_optimizers = 'in_clause'");
  const rows = (
    await connection.runAndReadAll("SELECT json_serialize_plan($1::VARCHAR, optimize := true)", [text])
  ).getRows();
  await connection.run("RESET disabled_optimizers");
  return rows[0]?.[0] as string;
}

async function sendRows(result: DuckDBResult, most: number): Promise<void> {
  const [types, names] = [result.columnTypes(), result.deduplicatedColumnNames()];
  const fields = types.map((type, place): Field => ({
    name: at(names, place),
    type: columnTypeOf(type),
    isNullable: true,
  }));
  tell({ kind: "rows" }, emptyBatch(fields));
  const pending: RowBatch[] = [];
  let [bytes, lastSent] = [0, performance.now()];
  const flush = (): void => {
    tell({ kind: "rows" }, joinBatches(pending.splice(0)));
    // DuckDB's own chunks are freed only once they are collected.
    noteGarbage(4 * bytes, 16 * MiB);
    [bytes, lastSent] = [0, performance.now()];
  };
  for (let chunk; (chunk = await result.fetchChunk())?.rowCount;) {
    const { rowCount, chunk: own } = chunk;
    const columns = types.map((type, place) =>
      drainVector(at(names, place), type, bindings.data_chunk_get_vector(own, place), rowCount),
    );
    pending.push({ length: rowCount, fields, columns });
    if ((bytes += sum(columns.map(columnBytes))) >= most || performance.now() - lastSent > 1000) flush();
  }
  if (pending.length > 0) flush();
}

/** A stream that fails just ends, and the package does not give its error. Running the query for no result does. */
async function findStreamError(
  connection: DuckDBConnection,
  text: string,
  parameters: QueryParameters | undefined,
): Promise<never> {
  const statement = await connection.prepare(`EXPLAIN ANALYZE ${text}`).catch(() => undefined);
  if (statement) bindParameters(statement, parameters);
  await statement?.run();
  throw new TilewiseError(
    "INVALID_VALUE",
    operation,
    "the query failed after its first rows, and DuckDB did not say why",
  );
}

async function perform({
  text,
  parameters,
  tables,
  configuration,
  batchBytes,
  onlyExplains,
}: Assignment): Promise<void> {
  const connection = await (await DuckDBInstance.create(":memory:", configuration)).connect();
  const known = registerScans(connection, reportFailure);
  for (const [place, name] of tables.entries())
    await connection.run(
      `CREATE VIEW ${quotedIdentifier(name)} AS SELECT * FROM ${scanFunctions.byPlace}(${place})`,
    );

  // Some statements, such as PIVOT, are several to DuckDB.
  const statements = await connection.extractStatements(text).catch(async (error: unknown) => {
    // Its message for text without a statement says nothing, and this one does.
    await connection.prepare(text);
    throw error;
  });
  const isSingle = statements.count === 1;
  const uses = isSingle
    ? usesInPlan(await serialisePlan(connection, text), (name) => known.get(name) ?? [], parameters)
    : undefined;
  if (onlyExplains) {
    const explaining = isSingle ? await connection.prepare(`EXPLAIN ${text}`) : undefined;
    if (explaining) bindParameters(explaining, parameters);
    tell({
      kind: "plan",
      uses,
      text: ((await explaining?.runAndReadAll())?.getRows()[0]?.[1] ?? "") as string,
    });
    return;
  }
  tell({ kind: "plan", uses, text: "" });
  for (let place = 0; place < statements.count; place++) {
    const statement = await statements.prepare(place);
    bindParameters(statement, parameters);
    if (place < statements.count - 1) await statement.run();
    else {
      const result = await statement.stream();
      await sendRows(result, batchBytes);
      if (result.returnType === ResultReturnType.INVALID) await findStreamError(connection, text, parameters);
    }
  }
}

function reportFailure(error: unknown): void {
  const problem = messageOf(error).replace(/^sql: |^Failed to extract statements: /, "");
  const code =
    error instanceof TilewiseError
      ? error.code
      : /^Out of Memory/.test(problem)
        ? "MEMORY_LIMIT"
        : /^IO Error/.test(problem)
          ? "STORAGE"
          : /^(Conversion|Out of Range|Invalid Input) Error/.test(problem)
            ? "INVALID_VALUE"
            : "INVALID_ARGUMENT";
  tell({ kind: "failed", code, problem });
}

export async function serveQuery(): Promise<void> {
  addon().exitWithParent(process.ppid);
  await perform(ask({ kind: "start" }).message as Assignment).then(
    () => tell({ kind: "done" }),
    reportFailure,
  );
}
