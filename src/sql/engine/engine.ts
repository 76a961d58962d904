// The main code of the DuckDB process. It runs one query, and sends the result's rows as they come.
import { mkdirSync, rmSync } from "node:fs";

import type { DuckDBConnection, DuckDBExtractedStatements, DuckDBResult } from "@duckdb/node-api";

import { addon } from "../../core/addon.js";
import { type ErrorCode, messageOf, TilewiseError } from "../../core/errors.js";
import { at, sum } from "../../core/lists.js";
import { columnBytes, emptyBatch, type Field, type RowBatch } from "../../table/columns.js";
import { concatBatches } from "../../table/rows.js";
import type { QueryParameters, QuerySetup, ScanName, ScanUse } from "../protocol.js";
import { bindings, duckdb } from "./bindings.js";
import { noteEngineGarbage } from "./garbage.js";
import { bindParameters, inlineParameters } from "./parameters.js";
import { scanFunctions, usesInPlan } from "./pruning.js";
import { readVector } from "./read-vectors.js";
import { requestReply, sendRequest } from "./requests.js";
import { columnTypeOf } from "./sql-types.js";
import { registerScans } from "./table-functions.js";

const operation = "sql";

/**
 * The optimiser's passes that go wrong on a table function:
 * - `top_n_window_elimination` fails with an internal error if a filter stands between the scan and the window.
 * - `window_self_join` scans a table twice and expects the same rows, which a user's function need not give.
 */
const unsafePasses = ["top_n_window_elimination", "window_self_join"];

async function disablePasses(connection: DuckDBConnection, passes: readonly string[]): Promise<void> {
  await connection.run(`SET disabled_optimizers = '${passes.join()}'`);
}

/** Finds what a statement reads of our tables, if its plan can tell. */
async function findUses(
  connection: DuckDBConnection,
  { text, parameters }: QuerySetup,
  fieldsByTable: ReadonlyMap<ScanName, readonly Field[]>,
): Promise<ScanUse[] | undefined> {
  const inlined = await inlineParameters(connection, text, parameters);
  if (inlined === undefined) return undefined;
  // `now()` is the start of the transaction, and must be the same in the plan as in the run.
  await connection.run("BEGIN");
  // The pass `in_clause` would turn a long IN into a join, which shows no values.
  await disablePasses(connection, [...unsafePasses, "in_clause"]);
  const plan = await connection.runAndReadAll("SELECT json_serialize_plan($1::VARCHAR, optimize := true)", [
    inlined,
  ]);
  await disablePasses(connection, unsafePasses);
  const uses = usesInPlan(plan.getRows()[0]?.[0] as string, (name) => fieldsByTable.get(name) ?? []);
  // A statement that scans none of our tables may be of a kind that cannot run in a transaction.
  if (!uses?.length) await connection.run("ROLLBACK");
  return uses;
}

/** Rows that have waited this long are sent even if they are few, so that a slow query still streams. */
const longestWaitMilliseconds = 1000;
/** The garbage that sent rows leave, as a multiple of their size: DuckDB's own chunks, and our copies of them. */
const garbagePerByteSent = 4;

/** Sends a result's fields, and then its rows in record batches of about `batchBytes`. */
async function sendRows(result: DuckDBResult, batchBytes: number): Promise<void> {
  const types = result.columnTypes();
  const names = result.deduplicatedColumnNames();
  const fields = types.map((type, index): Field => ({
    name: at(names, index),
    type: columnTypeOf(type),
    isNullable: true,
  }));
  sendRequest({ kind: "rows" }, emptyBatch(fields));
  const pending: RowBatch[] = [];
  let pendingBytes = 0;
  let lastSent = performance.now();
  const flush = (): void => {
    sendRequest({ kind: "rows" }, concatBatches(pending.splice(0)));
    noteEngineGarbage(garbagePerByteSent * pendingBytes);
    pendingBytes = 0;
    lastSent = performance.now();
  };
  for (let next = await result.fetchChunk(); next?.rowCount; next = await result.fetchChunk()) {
    const { rowCount, chunk } = next;
    const columns = types.map((type, index) =>
      readVector(at(names, index), type, bindings.data_chunk_get_vector(chunk, index), rowCount),
    );
    pending.push({ length: rowCount, fields, columns });
    pendingBytes += sum(columns.map(columnBytes));
    if (pendingBytes >= batchBytes || performance.now() - lastSent > longestWaitMilliseconds) flush();
  }
  if (pending.length > 0) flush();
}

/**
 * Throws the error that ended a result's stream. DuckDB's package does not give that error, but running the query
 * again without a result does.
 */
async function findStreamError(
  connection: DuckDBConnection,
  text: string,
  parameters: QueryParameters | undefined,
): Promise<never> {
  // The failure has aborted the transaction, if there is one.
  await connection.run("ROLLBACK").catch(() => undefined);
  const statement = await connection.prepare(`EXPLAIN ANALYZE ${text}`).catch(() => undefined);
  if (statement) bindParameters(statement, parameters);
  await statement?.run();
  throw new TilewiseError(
    "INVALID_VALUE",
    operation,
    "the query failed after its first rows, and DuckDB did not say why",
  );
}

/** DuckDB's plan for a single statement, as text. */
async function explain(connection: DuckDBConnection, { text, parameters }: QuerySetup): Promise<string> {
  const statement = await connection.prepare(`EXPLAIN ${text}`);
  bindParameters(statement, parameters);
  return ((await statement.runAndReadAll()).getRows()[0]?.[1] ?? "") as string;
}

/** Runs statements in order, and sends the rows of the last. */
async function runStatements(
  connection: DuckDBConnection,
  statements: DuckDBExtractedStatements,
  { text, parameters, batchBytes }: QuerySetup,
): Promise<void> {
  for (let index = 0; index < statements.count; index++) {
    const statement = await statements.prepare(index);
    bindParameters(statement, parameters);
    if (index < statements.count - 1) {
      await statement.run();
    } else {
      const result = await statement.stream();
      await sendRows(result, batchBytes);
      if (result.returnType === duckdb.ResultReturnType.INVALID)
        await findStreamError(connection, text, parameters);
    }
  }
}

async function runQuery(setup: QuerySetup): Promise<void> {
  const { text, tables, configuration, onlyExplains } = setup;
  const connection = await (await duckdb.DuckDBInstance.create(":memory:", configuration)).connect();
  await disablePasses(connection, unsafePasses);
  const fieldsByTable = registerScans(connection, reportFailure);
  for (const [index, name] of tables.entries())
    await connection.run(
      `CREATE VIEW ${duckdb.quotedIdentifier(name)} AS SELECT * FROM ${scanFunctions.byIndex}(${index})`,
    );

  // DuckDB expands some statements, such as PIVOT, into several.
  const statements = await connection.extractStatements(text).catch(async (error: unknown) => {
    // For text without a statement, the error of `prepare` says what is wrong, and this one does not.
    await connection.prepare(text);
    throw error;
  });
  const isSingle = statements.count === 1;
  const uses = isSingle ? await findUses(connection, setup, fieldsByTable) : undefined;
  sendRequest({ kind: "plan", uses, text: onlyExplains && isSingle ? await explain(connection, setup) : "" });
  if (!onlyExplains) await runStatements(connection, statements, setup);
}

/** Chooses the code for an error. DuckDB's errors have none, but their messages start with their kind. */
function errorCodeOf(error: unknown, problem: string): ErrorCode {
  if (error instanceof TilewiseError) return error.code;
  if (/^Out of Memory/.test(problem)) return "MEMORY_LIMIT";
  if (/^IO Error/.test(problem) || (error instanceof Error && "syscall" in error)) return "STORAGE";
  return /^(Conversion|Out of Range|Invalid Input) Error/.test(problem)
    ? "INVALID_VALUE"
    : "INVALID_ARGUMENT";
}

function reportFailure(error: unknown): void {
  const problem = messageOf(error).replace(/^sql: |^Failed to extract statements: /, "");
  sendRequest({ kind: "failed", code: errorCodeOf(error, problem), problem });
}

/**
 * Makes the folder that DuckDB spills to. If the script ends without stopping this process, the folder goes with it.
 */
function createSpillFolder(folder: string): void {
  process.on("exit", () => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  mkdirSync(folder, { mode: 0o700 });
}

/** Asks the parent process for a query, runs it, and reports how it ended. */
export async function serveQuery(): Promise<void> {
  const parent = process.ppid;
  const setup = requestReply({ kind: "start" }).body as QuerySetup;
  const folder = setup.configuration["temp_directory"] || undefined;
  addon().exitWithParent(parent, folder);
  try {
    if (folder) createSpillFolder(folder);
    await runQuery(setup);
    sendRequest({ kind: "done" });
  } catch (error) {
    reportFailure(error);
  }
}
