// One run of a query: DuckDB's questions are answered from scans that the scheduler runs.
import { abortError, TilewiseError } from "../core/errors.js";
import { at, getOrInsert, isList } from "../core/lists.js";
import { usableCores } from "../core/machine.js";
import { isConfidential } from "../core/secrets.js";
import { MiB } from "../core/sizes.js";
import type { LoweringContext } from "../graph/lazy.js";
import type { RowBatch } from "../table/columns.js";
import type { RowTest } from "../table/filter/predicate.js";
import { batchesOf, fieldsOfPlan } from "../table/running.js";
import { partBytes } from "../table/scan/scan-plan.js";
import { defaultScan, openSource } from "../table/scan/table-source.js";
import {
  estimateRows,
  explainTable,
  mayHoldSecrets,
  sourcePlan,
  type TablePlan,
  withStep,
} from "../table/table-plan.js";
import { keyParameter, redact } from "../tiledb/config.js";
import type { Location } from "../tiledb/contexts.js";
import type { Window } from "../tiledb/names.js";
import { checkWindow, takeSnapshot } from "../tiledb/snapshot.js";
import { checkUri } from "../tiledb/uris.js";
import { EngineProcess } from "./engine-process.js";
import type { Assignment, EngineRequest, OpenedTable, QueryParameters, ScanIdentity } from "./protocol.js";
import { SpillFolder } from "./spill-folder.js";

export interface SqlQuery {
  readonly text: string;
  readonly parameters: QueryParameters | undefined;
  readonly tables: ReadonlyMap<string, TablePlan>;
  /** For the arrays that the text names. */
  readonly access: Location["parameters"];
  readonly window: Window | undefined;
}

const operation = "sql";

/** Whether a query may see decrypted rows. A list among its parameters counts as rows. */
export const queryMayHoldSecrets = ({ access, tables, parameters }: SqlQuery): boolean =>
  keyParameter in access ||
  [...tables.values()].some(mayHoldSecrets) ||
  (isConfidential() && Object.values(parameters ?? []).some(isList));

const describe = (plan: TablePlan): OpenedTable => ({
  fields: plan.fields ?? [],
  estimatedRows: estimateRows(plan),
});

export class QueryRun {
  readonly #query: SqlQuery;
  readonly #run: LoweringContext;
  readonly #tables = new Map<string, { table: ScanIdentity; plan: TablePlan }>();
  readonly #scans = new Map<number, AsyncGenerator<RowBatch, void>>();
  #spill: SpillFolder | undefined;
  #planned: Extract<EngineRequest, { kind: "plan" }> | undefined;

  constructor(query: SqlQuery, run: LoweringContext) {
    this.#query = query;
    // DuckDB has the other half.
    this.#run = { ...run, usableBytes: run.usableBytes / 2 };
  }

  /** The result. Its first batch is empty. */
  async *batches(onlyExplains = false): AsyncGenerator<RowBatch, void> {
    const { signal, spillDirectory } = this.#run;
    const engine = new EngineProcess(operation);
    const stop = (): void => void engine.stop();
    signal?.addEventListener("abort", stop);
    try {
      // DuckDB cannot encrypt what it spills without an extension, so then it has nowhere to.
      if (!queryMayHoldSecrets(this.#query) && !onlyExplains)
        this.#spill = await SpillFolder.choose(spillDirectory);
      while (!signal?.aborted) {
        const { message, batch } = await engine.receive();
        if (message.kind === "done") return;
        if (batch) yield batch;
        else if (message.kind === "start") engine.answer(this.#assignment(onlyExplains));
        else if (message.kind === "open") engine.answer(describe(await this.#open(message.table)));
        else if (message.kind === "next") engine.answer(undefined, await this.#next(message));
        else if (message.kind === "plan") this.#planned = message;
        else if (message.kind === "failed") throw this.#failure(message);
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
      return explainTable(this.#narrow(table, plan, columns), this.#run);
    });
    return [...scans, this.#planned?.text ?? ""].join("\n");
  }

  #assignment(onlyExplains: boolean): Assignment {
    const [{ text, parameters, tables }, { workers, memoryLimit }] = [this.#query, this.#run];
    const configuration = {
      autoinstall_known_extensions: "false",
      threads: String(Math.min(workers, usableCores())),
      memory_limit: `${Math.floor(memoryLimit / 2)} bytes`,
      temp_directory: this.#spill?.path ?? "",
    };
    return {
      text,
      parameters,
      configuration,
      onlyExplains,
      tables: [...tables.keys()],
      batchBytes: Math.min(partBytes(this.#run), 4 * MiB),
    };
  }

  /** Each table is opened once, so that all its scans see one version. */
  async #open(table: ScanIdentity): Promise<TablePlan> {
    const [key, { name, timestamp }, { access, window, tables }] = [
      JSON.stringify(table),
      table,
      this.#query,
    ];
    const known = this.#tables.get(key)?.plan;
    if (known) return known;
    const given =
      typeof name === "number"
        ? at([...tables.values()], name)
        : sourcePlan(
            await openSource(
              operation,
              await takeSnapshot(
                operation,
                { uri: checkUri(operation, name), parameters: access },
                checkWindow(operation, timestamp) ?? window,
              ),
              defaultScan,
            ),
          );
    const plan = { ...given, fields: await fieldsOfPlan(given, this.#run) };
    this.#tables.set(key, { table, plan });
    return plan;
  }

  /** A scan is not told which use of its table it serves, so it gives the rows that any of them wants. */
  #narrow(table: ScanIdentity, plan: TablePlan, columns: readonly string[]): TablePlan {
    const tests =
      this.#planned?.uses?.filter(({ name }) => name === table.name).map(({ test }) => test) ?? [];
    const isOneVersion =
      [...this.#tables.values()].filter((other) => other.table.name === table.name).length === 1;
    const test: RowTest = tests.length === 1 ? at(tests, 0) : { kind: "or", tests };
    const prunes = this.#run.optimize && tests.length > 0 && isOneVersion && plan.origin.kind === "array";
    return withStep(prunes ? withStep(plan, { kind: "filter", test }) : plan, { kind: "select", columns });
  }

  async #next({
    scan,
    table,
    columns,
  }: Extract<EngineRequest, { kind: "next" }>): Promise<RowBatch | undefined> {
    const plan = await this.#open(table);
    const batches = getOrInsert(this.#scans, scan, () =>
      batchesOf(this.#narrow(table, plan, columns), this.#run, "steady"),
    );
    const { value: batch } = await batches.next();
    // A user's function may have been the first to use a key, just now.
    if (this.#spill && queryMayHoldSecrets(this.#query) && !(await this.#spill.seal()))
      throw this.#outOfMemory("the query does not fit in memory");
    return batch ?? undefined;
  }

  #failure({ code, problem }: Extract<EngineRequest, { kind: "failed" }>): TilewiseError {
    if (this.#spill?.explains(problem)) return this.#outOfMemory("the query does not fit in memory");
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
