// What the DuckDB process does: one query, whose result it sends as it comes.
import { mkdirSync, rmSync } from "node:fs";

import {
  type DuckDBConnection,
  DuckDBInstance,
  type DuckDBResult,
  quotedIdentifier,
  ResultReturnType,
} from "@duckdb/node-api";

import { addon } from "../../core/addon.js";
import { messageOf, TilewiseError } from "../../core/errors.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { columnBytes, emptyBatch, type Field, type RowBatch } from "../../table/columns.js";
import { joinBatches } from "../../table/rows.js";
import type { Assignment, QueryParameters, ScanName, ScanUse } from "../protocol.js";
import { ask, tell } from "./asking.js";
import { bindings } from "./bindings.js";
import { drainVector } from "./draining.js";
import { bindParameters, inlineParameters } from "./parameters.js";
import { scanFunctions, usesInPlan } from "./pruning.js";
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

/** What a statement reads of our tables, if its plan can tell. */
async function findUses(
  connection: DuckDBConnection,
  { text, parameters }: Assignment,
  known: ReadonlyMap<ScanName, readonly Field[]>,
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
  const uses = usesInPlan(plan.getRows()[0]?.[0] as string, (name) => known.get(name) ?? []);
  // A statement that scans nothing of ours may be one that cannot run in a transaction.
  if (!uses?.length) await connection.run("ROLLBACK");
  return uses;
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
  // The failure has spoilt the transaction, if there is one.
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

async function perform(assignment: Assignment): Promise<void> {
  const { text, parameters, tables, configuration, batchBytes, onlyExplains } = assignment;
  const connection = await (await DuckDBInstance.create(":memory:", configuration)).connect();
  await disablePasses(connection, unsafePasses);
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
  const uses = isSingle ? await findUses(connection, assignment, known) : undefined;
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
        : /^IO Error/.test(problem) || (error instanceof Error && "syscall" in error)
          ? "STORAGE"
          : /^(Conversion|Out of Range|Invalid Input) Error/.test(problem)
            ? "INVALID_VALUE"
            : "INVALID_ARGUMENT";
  tell({ kind: "failed", code, problem });
}

/** Makes the folder that DuckDB spills to. If the script ends without stopping this process, the folder goes with it. */
function createSpillFolder(folder: string): void {
  process.on("exit", () => rmSync(folder, { recursive: true, force: true, maxRetries: 5 }));
  mkdirSync(folder, { mode: 0o700 });
}

export async function serveQuery(): Promise<void> {
  const parent = process.ppid;
  const assignment = ask({ kind: "start" }).message as Assignment;
  const folder = assignment.configuration["temp_directory"] || undefined;
  addon().exitWithParent(parent, folder);
  try {
    if (folder) createSpillFolder(folder);
    await perform(assignment);
    tell({ kind: "done" });
  } catch (error) {
    reportFailure(error);
  }
}
