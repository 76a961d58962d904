// `filter` and `sql` keep the rows that plain DuckDB keeps, whatever has been done to the array.
import * as duckdb from "@duckdb/node-api";
import { sql } from "tilewise/sql";
import { readTable } from "tilewise/table";
import { expect, test } from "vitest";

import { withReport } from "../support/cells.js";
import { effort, rounds } from "../support/effort.js";
import { columnOf } from "../support/rows.js";
import { columns, History, type Layout, Random, type State } from "./histories.js";
import { filterCondition, sqlComparison, sqlCondition, type Text } from "./predicates.js";

const seed = Number(process.env.TEST_SEED ?? 20261218);
const historiesEach = rounds(1);
const filtersEach = 80;
const queriesEach = 50;

const layouts: Record<string, Layout> = {
  "a sparse array": { dimensions: ["i", "at_ms"], sparse: true, deletes: true },
  "a sparse array by ASCII and floats": { dimensions: ["code", "x"], sparse: true, deletes: true },
  // Beyond ASCII, libtiledb can show a cell again once the one that overwrote it is deleted.
  "a sparse array by any text": { dimensions: ["name", "j"], sparse: true },
  "an array with duplicates": {
    dimensions: ["key", "j"],
    sparse: true,
    allowsDuplicates: true,
    deletes: true,
  },
  "a dense array": { dimensions: ["i", "j"], sparse: false },
};

/** A parameter with the type that `sql` gives it. */
function typed(value: any): [duckdb.DuckDBValue, duckdb.DuckDBType] {
  if (value === null) return [null, duckdb.SQLNULL];
  if (value instanceof Date)
    return [duckdb.timestampValue(BigInt(value.getTime()) * 1000n), duckdb.TIMESTAMP];
  if (typeof value === "bigint")
    return [value, BigInt.asIntN(64, value) === value ? duckdb.BIGINT : duckdb.HUGEINT];
  if (typeof value === "number") return [value, Object.is(value | 0, value) ? duckdb.INTEGER : duckdb.DOUBLE];
  return [value, typeof value === "string" ? duckdb.VARCHAR : duckdb.BOOLEAN];
}

function cellInSql(name: string, value: any): string {
  const { sqlType, unit } = columns[name];
  if (value === null) return "NULL";
  if (unit !== undefined) return `make_timestamp_ns(${value * unit})::VARCHAR::${sqlType}`;
  return `'${Object.is(value, -0) ? "-0" : value}'::${sqlType}`;
}

/** The expected rows, in a table of plain DuckDB. */
async function loadReference({ names, rows }: State) {
  const instance = await duckdb.DuckDBInstance.create(":memory:", { threads: "1" });
  const connection = await instance.connect();
  await connection.run(
    `CREATE TABLE cells (${names.map((name) => `"${name}" ${columns[name].sqlType}`).join()})`,
  );
  const tuples = rows.map((row) => `(${names.map((name) => cellInSql(name, row[name])).join()})`);
  if (rows.length > 0) await connection.run(`INSERT INTO cells VALUES ${tuples.join()}`);
  // With statistics, DuckDB can skip a cast that would fail on these very rows.
  await connection.run("SET disabled_optimizers = 'statistics_propagation'");
  return {
    /** The ids of the rows that a condition keeps. */
    async idsWhere(condition: Text): Promise<number[]> {
      const parameters: ReturnType<typeof typed>[] = [];
      const text = condition((value) => `$${parameters.push(typed(value))}`);
      // OFFSET keeps the condition out of DuckDB's own scan, so that the reference has no push-down at all.
      const result = await connection.runAndReadAll(
        `SELECT id FROM (FROM cells OFFSET 0) WHERE ${text} ORDER BY id`,
        parameters.map(([value]) => value),
        parameters.map(([, type]) => type),
      );
      return result.getRows().map(([id]) => id as number);
    },
    close() {
      connection.closeSync();
      instance.closeSync();
    },
  };
}

type Reference = Awaited<ReturnType<typeof loadReference>>;

/** How many conditions were compared, how many kept some rows but not all, and how many libtiledb was told of. */
class Tally {
  compared = 0;
  selective = 0;
  pushed = 0;
  /** How many were read by several tasks. */
  divided = 0;

  add(ids: readonly number[], { rows }: State) {
    this.compared++;
    this.selective += Number(ids.length > 0 && ids.length < rows.length);
  }
}

/** The dimensions come up more often than the rest, since they become ranges. */
const namesToTest = ({ names }: State) => [...names, ...names.slice(0, 2), ...names.slice(0, 2)];

const scansIn = (explanation: string) => explanation.match(/ {2}ranges: .*(\n {2}condition: .*)?/g) ?? [];

/** How many filters had a task that gave more than one record batch. */
let inSeveralBatches = 0;

async function compareFilters(uri: string, state: State, reference: Reference, random: Random, tally: Tally) {
  const tables = [];
  for (const order of ["unordered", "unordered", "row-major", "col-major", "global"] as const) {
    // Global order needs libtiledb's merge, which can miss a row whose coordinate is text beyond ASCII.
    const isBeyondAscii = state.names.includes("name");
    const options = {
      order: order === "global" && isBeyondAscii ? "unordered" : order,
      partitionCount: random.pick([1, 4]),
      readBufferSize: random.pick([undefined, 64]),
    };
    tables.push({ options, table: await readTable(uri, { ...options, timestamp: state.timestamp }) });
  }
  for (let count = 0; count < filtersEach; count++) {
    const { predicate, text } = filterCondition(random, namesToTest(state));
    const { options, table } = random.pick(tables);
    const filtered = table.filter(predicate).select("id");
    const [result, { tasks }] = await withReport(filtered, { scheduler: "sync" });
    const found = columnOf(result, "id").sort((first, second) => first - second);
    const expected = await reference.idsWhere(() => text);
    expect(found, `${text} with ${JSON.stringify(options)}`).toEqual(expected);
    tally.add(expected, state);
    tally.divided += Number(tasks > 1);
    inSeveralBatches += Number(result.batches.length > tasks);
    tally.pushed += Number(scansIn(filtered.explain())[0] !== scansIn(table.explain())[0]);
  }
}

async function compareQueries(uri: string, state: State, reference: Reference, random: Random, tally: Tally) {
  const tryOn = (condition: Text) => reference.idsWhere(condition).catch(() => undefined);
  const comparisons: Text[] = [];
  for (let count = 0; count < 2 * queriesEach; count++) {
    const comparison = sqlComparison(random, namesToTest(state));
    if (await tryOn(comparison)) comparisons.push(comparison);
  }
  const cases = [];
  for (let count = 0; count < queriesEach; count++) {
    const condition = sqlCondition(random, comparisons);
    const expected = await tryOn(condition);
    // The scans of one table share their pruning, so most conditions have a table of their own.
    const table = `t${random.below(5) === 0 ? Math.max(count - 1, 0) : count}`;
    if (expected) cases.push({ condition, expected, table });
  }

  // DuckDB's process is slow to start, so one query asks about all the conditions.
  const params: any[] = [];
  const selects = cases.map(
    ({ condition, table }, place) =>
      `SELECT ${place} AS place, id FROM ${table} WHERE ${condition((value) => `$${params.push(value)}`)}`,
  );
  const lazy = await readTable(uri, { timestamp: state.timestamp });
  const divided = await readTable(uri, { timestamp: state.timestamp, partitionCount: 3 });
  const tables = Object.fromEntries(
    cases.map(({ table }, place) => [table, place % 3 === 0 ? divided : lazy]),
  );
  const query = sql(`${selects.join(" UNION ALL ")} ORDER BY id`, { params, tables });
  const [result, explanation] = await Promise.all([query.compute({ scheduler: "sync" }), query.explain()]);
  const places = columnOf(result, "place");
  const ids = columnOf(result, "id");
  for (const [place, { condition, expected }] of cases.entries()) {
    const found = ids.filter((_, row) => places[row] === place);
    expect(
      found,
      condition((value) => `$(${typeof value} ${String(value)})`),
    ).toEqual(expected);
    tally.add(expected, state);
  }
  tally.divided += [...explanation.matchAll(/partitions: (\d+)/g)].filter(
    ([, count]) => Number(count) > 1,
  ).length;
  const [whole] = scansIn(lazy.explain());
  tally.pushed += scansIn(explanation).filter((scan) => scan !== whole).length;
}

const filters = new Tally();
const queries = new Tally();

test.each(Object.keys(layouts))(
  "on %s with a history",
  { timeout: 120_000 * Math.max(effort, 1) },
  async (name) => {
    for (let round = 0; round < historiesEach; round++) {
      const random = new Random(seed * 100_003 + round * 7 + Object.keys(layouts).indexOf(name));
      const history = await History.make(layouts[name], random);
      const state = random.below(4) === 0 ? random.pick(history.states) : history.states.at(-1);
      const reference = await loadReference(state);
      try {
        await compareFilters(history.uri, state, reference, random, filters);
        await compareQueries(history.uri, state, reference, random, queries);
      } catch (error) {
        const stepsAfter = history.states.length - 1 - history.states.indexOf(state);
        error.message += `\nin round ${round}, read ${stepsAfter} steps before the end of: ${history.log.join("; ")}`;
        throw error;
      } finally {
        reference.close();
      }
    }
  },
);

test("most conditions were compared, and a good share of them were selective, pushed down and divided among tasks", () => {
  const histories = historiesEach * Object.keys(layouts).length;
  for (const [tally, each] of [
    [filters, filtersEach],
    [queries, queriesEach],
  ] as const) {
    expect(tally.compared).toBeGreaterThan(0.8 * each * histories);
    expect(tally.selective).toBeGreaterThan(0.25 * tally.compared);
    expect(tally.pushed).toBeGreaterThan(0.08 * tally.compared);
    expect(tally.divided).toBeGreaterThan(0.15 * tally.compared);
  }
  expect(inSeveralBatches).toBeGreaterThan(0.05 * filters.compared);
});
