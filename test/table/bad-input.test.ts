// Whatever `tilewise/table` and `tilewise/sql` are given, they answer with a result or a TilewiseError that holds no secret.
import { inspect } from "node:util";

import * as Arrow from "apache-arrow";
import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import * as tables from "tilewise/table";
import { expect, test } from "vitest";

import { failure, methodsOf } from "../support/cells.js";
import { rounds } from "../support/effort.js";
import { freshPath } from "../support/scripts.js";
import { Random } from "./histories.js";

const { col, fromArrow, readTable, toArrow, writeTable } = tables as any;
const key = "a-secret-that-is-32-bytes-long!!";
const makeRows = () => Arrow.tableFromArrays({ d: Int32Array.of(1, 2), a: Float64Array.of(3, 4) });
const rows = makeRows();
const { uri } = await writeTable(rows, freshPath(), { dimensions: ["d"] });
const table = await readTable(uri);

function detach<T>(holder: T, view = holder as ArrayBufferView): T {
  structuredClone(view.buffer, { transfer: [view.buffer as ArrayBuffer] });
  return holder;
}

const detachedRows = makeRows();
detach(detachedRows, detachedRows.getChild("a").data[0].values);
const detachedText = Arrow.vectorFromArray(["some", "text"], new Arrow.Utf8());
detach(detachedText, detachedText.data[0].values);
const cyclic: any[] = [];
cyclic.push(cyclic, cyclic);

const oddValues: unknown[] = [
  ...[
    undefined,
    null,
    true,
    false,
    0,
    -1,
    0.5,
    NaN,
    Infinity,
    2 ** 31,
    2 ** 53,
    3n,
    2n ** 200n,
    Symbol("odd"),
  ],
  ...["", "d", "a\0", "\ud800", new Date(NaN), new Date(8.64e15), () => 1, /x/, new Map(), new Set([1])],
  ...[[], [null], [[]], ["d", "d"], [1, "a"], [{}], new Array(2 ** 32 - 1), cyclic, {}, Object.create(null)],
  ...[
    { key },
    [{ key }],
    { storageOptions: { key } },
    { fields: [null] },
    { fields: [{ name: 1, type: {} }] },
  ],
  ...[{ type: null, data: [] }, { type: new Arrow.Int32(), data: [null] }, Promise.resolve(1)],
  ...[Uint8Array.of(1), detach(Uint8Array.of(1)), detach(Float64Array.of(1))],
  ...[rows, rows.schema, rows.getChild("a"), new Arrow.Table(), detachedRows, detachedRows.getChild("a")],
  ...[
    new Arrow.Table({ d: rows.getChild("d"), a: detachedText }),
    table,
    col("a"),
    col("a").gt(1),
    tw.ones(2),
  ],
];

/** Uses a result as far as can be done without starting DuckDB. */
async function use(result: any) {
  const value = await result;
  if (value instanceof tables.LazyTable) await value.compute({ scheduler: "sync" });
  else if (value instanceof tw.LazyArray) await value.compute({ scheduler: "sync" });
  else if (value?.constructor?.name === "Predicate") await use(table.filter(value));
  else if (value?.[Symbol.asyncIterator]) for await (const batch of value) inspect(batch.numRows);
  else inspect(value);
}

/** What is wrong with the outcome of a call, if anything is. */
async function faultOf(call: () => unknown): Promise<string | undefined> {
  try {
    await use(call());
    return undefined;
  } catch (error) {
    if (!(error instanceof tw.TilewiseError) || error.code === "INTERNAL")
      return error.stack.split("\n", 4).join("");
    return inspect(error, { depth: 9, showHidden: true }).includes(key)
      ? "the error holds the key"
      : undefined;
  }
}

const objects = { table, column: col("a"), predicate: col("a").gt(1) };
const methods = Object.entries(objects).flatMap(([kind, object]) =>
  methodsOf(object).map((name): [string, any] => [`${kind}.${name}`, object[name].bind(object)]),
);
const runOptions = ["scheduler", "workers", "memoryLimit", "signal", "optimize"];
const named = (names: string[], call) =>
  names.map((name): [string, any] => [`${String(call)} with ${name}`, (value) => call({ [name]: value })]);
const write = (options) =>
  writeTable(rows, freshPath(), { dimensions: ["d"], scheduler: "sync", ...options });

/** Calls that take one odd value, at each place where it can go. */
const places: [string, (value: any, other: any) => unknown][] = [
  ...methods,
  ["col", col],
  ["sql", sql as any],
  ["readTable", (value) => readTable(value)],
  ["readTable's options", (value) => readTable(uri, value)],
  ["fromArrow", fromArrow],
  ["toArrow", (value) => toArrow(value, { scheduler: "sync" })],
  ["toArrow's column", (value) => toArrow({ a: value }, { scheduler: "sync" })],
  ["writeTable's rows", (value) => writeTable(value, freshPath(), { dimensions: ["d"], scheduler: "sync" })],
  ["isIn's value", (value) => col("a").isIn([value])],
  ["mapBatches's result", (value) => table.mapBatches(() => value, { local: true })],
  ["mapBatches's column", (value) => table.mapBatches(() => ({ a: value }), { local: true })],
  ["sql's table", (value) => sql("FROM t", { tables: { t: value } })],
  ["sql's parameter", (value) => sql("SELECT $1", { params: [value] })],
  ...named(["tables", "params", "timestamp", "key", "storageOptions"], (options) => sql("SELECT 1", options)),
  ...named(
    ["partitionCount", "readBufferSize", "allowReadBufferRealloc", "order", "timestamp", "key"],
    (options) => readTable(uri, options),
  ),
  ...named(["schema", "name", "retries", "local"], (options) => table.mapBatches((batch) => batch, options)),
  ...named(["fill", "chunks"], (options) => fromArrow(Arrow.vectorFromArray([1, null]), options)),
  ...named(runOptions, (options) => table.explain(options)),
  ...named(
    ["dimensions", "attributes", "sparse", "filters", "capacity", "cellOrder", "metadata", "writeBufferSize"],
    write,
  ),
  ...named(["name", "dtype", "domain", "tile", "filters"], (options) =>
    write({ dimensions: [{ name: "d", ...options }] }),
  ),
  ...named(["name", "dtype", "nullable", "fill", "valuesPerCell", "enumeration"], (options) =>
    write({ attributes: [{ name: "a", ...options }] }),
  ),
];

test("each odd value, at each place", async () => {
  const faults = [];
  for (const [name, call] of places)
    for (const [place, value] of oddValues.entries()) {
      const fault = await faultOf(() => call(value, undefined));
      if (fault) faults.push(`${name}, value ${place}: ${fault}`);
    }
  expect(faults).toEqual([]);
});

test("random pairs of odd values", async () => {
  const random = new Random(Number(process.env.TEST_SEED ?? 20261218));
  for (let count = 0; count < rounds(500); count++) {
    const [name, call] = random.pick([...methods, ["fromArrow", fromArrow], ["sql", sql]]);
    const [first, second] = random.list(2, 2, () => random.below(oddValues.length));
    expect(
      await faultOf(() => call(oddValues[first], oddValues[second])),
      `${name}, values ${first} and ${second}`,
    ).toBeUndefined();
  }
});

test.each([
  ["a huge bigint", { params: [2n ** 200n] }],
  ["a list of mixed kinds", { params: [[1, "a", new Date(0), [2]]] }],
  ["rows whose buffer is detached", { params: [1], tables: { t: detachedRows } }],
])("a query with %s is refused", async (_, options: any) => {
  const error = await failure(() => sql(`SELECT $1${options.tables ? ", a FROM t" : ""}`, options).compute());
  expect(error.code).toMatch(/^INVALID_/);
});

test("rows whose buffers are detached are refused, not read as empty", async () => {
  for (const call of [
    () => fromArrow(detachedRows),
    () => writeTable(detachedRows, freshPath(), { dimensions: ["d"] }),
  ])
    expect((await failure(call)).message).toMatch(/detached/);
});

test("a surplus argument is refused", async () => {
  const query: any = sql("SELECT 1");
  const calls = [
    () => col("a", "b"),
    () => col("a").eq(1, 2),
    () => col("a").isIn([1], 2),
    () => col("a").isNull(true),
    () => col("a").gt(1).not(1),
    () => table.filter(col("a").gt(1), col("d").gt(1)),
    () => table.limit(1, 1),
    () => table.count({}, 1),
    () => table.batches({}, 1),
    () => table.mapBatches(() => rows, {}, 1),
    () => readTable(uri, {}, 1),
    () => writeTable(rows, freshPath(), { dimensions: ["d"] }, 1),
    () => fromArrow(rows, {}, 1),
    () => toArrow(tw.ones(1), {}, 1),
    () => (sql as any)("SELECT $1", {}, [1]),
    () => query.explain({}, 1),
  ];
  for (const call of calls) expect((await failure(call)).message, String(call)).toMatch(/it takes/);
});

test("a call as map's callback has one argument", async () => {
  expect(["d", "a"].map(col).map(({ name }) => name)).toEqual(["d", "a"]);
  expect((await Promise.all([uri, uri].map(readTable))).map(String)).toEqual([String(table), String(table)]);
  expect(await ["SELECT 1", "FROM range(2)"].map(sql as any)[1].count()).toBe(2);
});

test("options that made an array stay legal when it is updated", async () => {
  const options = { dimensions: ["d"], capacity: 9, cellOrder: "row-major", ifExists: "update" };
  const target = freshPath();
  await writeTable(rows, target, options);
  await writeTable(Arrow.tableFromArrays({ d: Int32Array.of(5), a: Float64Array.of(6) }), target, options);
  expect(await (await readTable(target)).count()).toBe(3);
});
