// One run of a query. DuckDB's process asks for the rows of each table, and the scheduler's scans provide them.
import { abortError, TilewiseError } from "../core/errors.js";
import { at, getOrInsert, isList } from "../core/lists.js";
import { usableCores } from "../core/machine.js";
import { isConfidential } from "../core/secrets.js";
import { MiB } from "../core/sizes.js";
import type { LoweringContext } from "../graph/lazy.js";
import type { RowBatch } from "../table/columns.js";
import type { RowTest } from "../table/filter/predicate.js";
import { batchesOf, fieldsOfPlan } from "../table/execution.js";
import { openStoredTable } from "../table/scan/open-table.js";
import { targetBatchBytes } from "../table/scan/scan-plan.js";
import { defaultScanSettings } from "../table/scan/stored-table.js";
import {
  estimateRows,
  explainTable,
  mayHoldSecrets,
  planOfStoredTable,
  type TablePlan,
  withStep,
} from "../table/table-plan.js";
import { keyParameter, redact } from "../tiledb/config.js";
import type { Location } from "../tiledb/contexts.js";
import type { Window } from "../tiledb/names.js";
import { checkReaderOption } from "../tiledb/direct/option.js";
import { checkWindow, takeSnapshot } from "../tiledb/snapshot.js";
import { checkUri } from "../tiledb/uris.js";
import { EngineProcess } from "./engine-process.js";
import type { EngineRequest, OpenedTable, QueryParameters, QuerySetup, ScanIdentity } from "./protocol.js";
import { SpillFolder } from "./spill-folder.js";

/** A query and its options, checked. */
export interface SqlQuery {
  readonly text: string;
  readonly parameters: QueryParameters | undefined;
  readonly tables: ReadonlyMap<string, TablePlan>;
  /** The storage parameters for the arrays that the text names. */
  readonly access: Location["parameters"];
  readonly window: Window | undefined;
}

const operation = "sql";
/** DuckDB gets this fraction of the memory limit, and the scans get the rest. */
const engineShare = 1 / 2;
/** The result comes in record batches of at most about this size. */
const largestBatchBytes = 4 * MiB;

/** Whether a query may see decrypted rows. A list among its parameters counts as rows. */
export const queryMayHoldSecrets = ({ access, tables, parameters }: SqlQuery): boolean =>
  keyParameter in access ||
  [...tables.values()].some(mayHoldSecrets) ||
  (isConfidential() && Object.values(parameters ?? []).some(isList));

const describeTable = (plan: TablePlan): OpenedTable => ({
  fields: plan.fields ?? [],
  estimatedRows: estimateRows(plan),
});

/** Runs or explains a query once. */
export class QueryRun {
  readonly #query: SqlQuery;
  readonly #run: LoweringContext;
  /** The tables that have been opened, by their identities as JSON. */
  readonly #tables = new Map<string, { table: ScanIdentity; plan: TablePlan }>();
  /** The scans in progress, by the numbers that DuckDB's process gave them. */
  readonly #scans = new Map<number, AsyncGenerator<RowBatch, void>>();
  #spill: SpillFolder | undefined;
  #planned: Extract<EngineRequest, { kind: "plan" }> | undefined;

  constructor(query: SqlQuery, run: LoweringContext) {
    this.#query = query;
    this.#run = { ...run, usableBytes: run.usableBytes * (1 - engineShare) };
  }

  /** Yields the result's record batches. The first has the fields and no rows. */
  async *batches(onlyExplains = false): AsyncGenerator<RowBatch, void> {
    const { signal, spillDirectory } = this.#run;
    const engine = new EngineProcess(operation);
    const stop = (): void => void engine.stop();
    signal?.addEventListener("abort", stop);
    try {
      // DuckDB cannot encrypt what it spills without an extension, so a query that may hold secrets gets no folder.
      if (!queryMayHoldSecrets(this.#query) && !onlyExplains)
        this.#spill = await SpillFolder.choose(spillDirectory);
      while (!signal?.aborted) {
        const { body: request, batch } = await engine.receive();
        if (request.kind === "done") return;
        if (batch) yield batch;
        else if (request.kind === "start") engine.reply(this.#setup(onlyExplains));
        else if (request.kind === "open") engine.reply(describeTable(await this.#open(request.table)));
        else if (request.kind === "next") engine.reply(undefined, await this.#next(request));
        else if (request.kind === "plan") this.#planned = request;
        else if (request.kind === "failed") throw this.#failure(request);
      }
    } catch (error) {
      if (!signal?.aborted) throw error;
    } finally {
      signal?.removeEventListener("abort", stop);
      await engine.stop();
      for (const scan of this.#scans.values()) await scan.return();
      await this.#spill?.remove();
    }
    throw abortError(this.#run.operation, signal.reason);
  }

  async explain(): Promise<string> {
    await this.batches(true).next();
    const scans = [...this.#tables.values()].flatMap(({ table, plan }) => {
      const uses = this.#planned?.uses?.filter(({ name }) => name === table.name);
      if (uses?.length === 0) return [];
      const columns = (plan.fields ?? [])
        .map(({ name }) => name)
        .filter((name) => uses?.some((use) => use.columns.includes(name)) ?? true);
      return explainTable(this.#prune(table, plan, columns), this.#run);
    });
    return [...scans, this.#planned?.text ?? ""].join("\n");
  }

  #setup(onlyExplains: boolean): QuerySetup {
    const { text, parameters, tables } = this.#query;
    const { workers, memoryLimit } = this.#run;
    const configuration = {
      autoinstall_known_extensions: "false",
      threads: String(Math.min(workers, usableCores())),
      memory_limit: `${Math.floor(memoryLimit * engineShare)} bytes`,
      temp_directory: this.#spill?.path ?? "",
    };
    return {
      text,
      parameters,
      configuration,
      onlyExplains,
      tables: [...tables.keys()],
      batchBytes: Math.min(targetBatchBytes(this.#run), largestBatchBytes),
    };
  }

  /** Opens a table. Each is opened only once, so that all its scans see one version. */
  async #open(table: ScanIdentity): Promise<TablePlan> {
    const key = JSON.stringify(table);
    const known = this.#tables.get(key)?.plan;
    if (known) return known;
    const { name, timestamp } = table;
    const given =
      typeof name === "number"
        ? at([...this.#query.tables.values()], name)
        : await this.#openUri(name, timestamp);
    const plan = { ...given, fields: await fieldsOfPlan(given, this.#run) };
    this.#tables.set(key, { table, plan });
    return plan;
  }

  async #openUri(uri: string, timestamp: number | undefined): Promise<TablePlan> {
    const location = { uri: checkUri(operation, uri), parameters: this.#query.access };
    const snapshot = await takeSnapshot(
      operation,
      location,
      checkWindow(operation, timestamp) ?? this.#query.window,
    );
    const readerOff = checkReaderOption(operation, undefined);
    return planOfStoredTable(
      await openStoredTable(operation, { ...snapshot, readerOff }, defaultScanSettings),
    );
  }

  /**
   * Restricts a table to the columns and rows that a scan needs. DuckDB does not say which of the plan's uses of
   * the table a scan serves, so it gives the rows that any of them wants.
   */
  #prune(table: ScanIdentity, plan: TablePlan, columns: readonly string[]): TablePlan {
    const tests =
      this.#planned?.uses?.filter(({ name }) => name === table.name).map(({ test }) => test) ?? [];
    const isOneVersion =
      [...this.#tables.values()].filter((other) => other.table.name === table.name).length === 1;
    const test: RowTest = tests.length === 1 ? at(tests, 0) : { kind: "or", tests };
    const canPrune = this.#run.optimize && tests.length > 0 && isOneVersion && plan.origin.kind === "array";
    return withStep(canPrune ? withStep(plan, { kind: "filter", test }) : plan, { kind: "select", columns });
  }

  /** Reads a scan's next record batch, and starts the scan if this is its first. */
  async #next({
    scan,
    table,
    columns,
  }: Extract<EngineRequest, { kind: "next" }>): Promise<RowBatch | undefined> {
    const plan = await this.#open(table);
    const batches = getOrInsert(this.#scans, scan, () =>
      batchesOf(this.#prune(table, plan, columns), this.#run, "one round"),
    );
    const { value: batch } = await batches.next();
    // A user's function in this very batch may have been the first to use an encryption key.
    if (this.#spill && queryMayHoldSecrets(this.#query) && !(await this.#spill.forbidSpilling()))
      throw this.#outOfMemory("the query does not fit in memory");
    return batch ?? undefined;
  }

  #failure({ code, problem }: Extract<EngineRequest, { kind: "failed" }>): TilewiseError {
    if (this.#spill?.isRefusedSpill(problem)) return this.#outOfMemory("the query does not fit in memory");
    const message = redact(problem, this.#query.access);
    return code === "MEMORY_LIMIT" ? this.#outOfMemory(message) : new TilewiseError(code, operation, message);
  }

  #outOfMemory(problem: string): TilewiseError {
    const reason = queryMayHoldSecrets(this.#query)
      ? " A query of encrypted data never spills to disk, nor does one of rows from a script that has used a key."
      : "";
    return new TilewiseError("MEMORY_LIMIT", operation, problem, {
      remedy: `Raise memoryLimit, of which DuckDB has half.${reason}`,
    });
  }
}
