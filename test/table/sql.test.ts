import { mkdirSync, readdirSync, writeFileSync } from "node:fs";

import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import { col, readTable, writeTable } from "tilewise/table";
import { beforeAll, describe, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { arrowFromPython, columnOf, ipcOf, pyarrow, rowsOf } from "../support/rows.js";
import { freshFolder, freshPath, runScript, startScript } from "../support/scripts.js";

const [uri, length] = [freshPath(), 100_000];
const rows = async (text, options?, run?) => rowsOf(await sql(text, options).compute(run));

beforeAll(() =>
  writeTable(
    sql(
      `SELECT n // 100 AS "row", n % 100 AS col, n::DOUBLE AS a, 'w' || n % 3 AS word FROM range(${length}) t(n)`,
    ),
    uri,
    { dimensions: ["row", "col"], capacity: 500 },
  ),
);

test.each(allSchedulers)("groups, joins and windows on %s", async (scheduler) => {
  const tables = {
    'odd name"': tableFromArrays({ word: ["w0", "w1"], weight: [10, 20] }),
    low: (await readTable(uri)).filter(col("col").lt(2)),
  };
  const text = `SELECT word, count(*), sum(t.a * weight), rank() OVER (ORDER BY word DESC)
    FROM tiledb('${uri}') t JOIN "odd name""" USING (word) SEMI JOIN low USING (row, col) WHERE row < $limit GROUP BY word ORDER BY word`;
  expect(await rows(text, { tables, params: { limit: 2 } }, { scheduler })).toEqual([
    ["w0", 1n, 0, 2n],
    ["w1", 2n, 2020, 1n],
  ]);
});

test("pushes columns and conditions into each scan", async () => {
  const query = sql(
    `SELECT avg(a) FROM tiledb('${uri}') WHERE row BETWEEN 10 AND $1 AND col < 49.5 AND word IN ('w1', 'w2')`,
    { params: [19] },
  );
  expect(await query.explain()).toMatch(
    /columns: row, col, a, word\n.*ranges: row \[10, 19\]; col \[0, 49\]\n.*condition: .*word.*\n.*\n.*partitions: 1/,
  );
  const bytes: number[] = [];
  for (const optimize of [true, false])
    await query.compute({ optimize, onReport: ({ bytesRead }) => bytes.push(bytesRead) });
  expect(bytes[0]).toBeLessThan(bytes[1] / 20);
  const twice = `SELECT (SELECT count(*) FROM t WHERE row = 1), (SELECT count(*) FROM t WHERE row > 997), (SELECT max(a) FROM t)`;
  expect(await rows(twice, { tables: { t: await readTable(uri) } })).toEqual([[100n, 200n, length - 1]]);
  expect(await rows(`SELECT count(*) FROM tiledb($1) WHERE row = 5`, { params: [uri] })).toEqual([[100n]]);
});

test("types go in and come out", async () => {
  const expression =
    `pa.table({**{str(kind): pa.array([0, 1, None, 100] * 700, kind) for kind in [pa.int8(), pa.uint32(), pa.int64(), pa.float32(), pa.date32(), pa.timestamp("ns"), pa.timestamp("s"), pa.duration("us"), pa.time64("us")]},
    "flag": [True, None, False, True] * 700, "huge": pa.array([0, 2**64 - 1, 2**63, None] * 700, pa.uint64()), "text": ["", None, "twelve bytes", "größer als zwölf Bytes"] * 700,
    "bytes": [b"", b"\\0\\xff" * 9, None, b"a"] * 700, "lists": [[["a"], []], [], None, [["b", None]]] * 700, "label": pa.array(["u", "v", None, "u"] * 700).dictionary_encode()})`.replaceAll(
      "\n",
      " ",
    );
  const found = await sql("SELECT * FROM t", { tables: { t: await arrowFromPython(expression) } }).compute();
  await pyarrow(
    `found = from_ipc(given); found.validate(full=True); assert found.equals(${expression}.cast(found.schema))`,
    { given: ipcOf(found) },
  );
  expect(
    await rows(
      "SELECT sum(n), 1.25, [1, 2]::INT[2], {'a': 1}, 'a'::ENUM('a'), NULL, TIMESTAMPTZ '1970-01-01 00:00:01+00' FROM range(4) t(n)",
    ),
  ).toEqual([[6n, 1.25, [1, 2], "{'a': 1}", "a", null, 1000]]);
  expect(
    await rows("SELECT $1, $2, $3, $4, $5, $6", {
      params: [2 ** 40, "'; --", new Date(5), [1, 2.5], null, Uint8Array.of(1)],
    }),
  ).toEqual([[2n ** 40n, "'; --", 5, [1, 2.5], null, [1]]]);
  expect((await sql("SELECT 1 AS a WHERE false").compute()).schema.names).toEqual(["a"]);
});

test("imports a CSV file, exports Parquet, and nests", async () => {
  const [csv, parquet, target] = [`${freshPath()}.csv`, `${freshPath()}.parquet`, freshPath()];
  writeFileSync(csv, "day,place,rain\n2024-01-02,Oslo,1.5\n2024-01-01,Bern,\n");
  await writeTable(sql(`SELECT * FROM '${csv}'`), target, { dimensions: ["day", "place"] });
  await sql(`COPY (FROM tiledb('${target}')) TO '${parquet}'`).compute();
  const inner = sql(`FROM '${parquet}'`);
  expect(await rows("SELECT place, rain FROM t ORDER BY day", { tables: { t: inner } })).toEqual([
    ["Bern", null],
    ["Oslo", 1.5],
  ]);
  expect(
    await tw
      .delayed((table: any) => table.numRows)(inner)
      .compute(),
  ).toBe(2);
  expect(await Promise.all(Array.from({ length: 6 }, () => sql(`FROM tiledb('${target}')`).count()))).toEqual(
    [2, 2, 2, 2, 2, 2],
  );
});

test("reads encrypted arrays and earlier versions, and spills only what is not encrypted", async () => {
  const [secret, key, spillDirectory] = [freshPath(), "s".repeat(32), freshPath()];
  mkdirSync(spillDirectory);
  for (const timestamp of [10, 20])
    await writeTable(tableFromArrays({ d: [1], a: [timestamp] }), secret, {
      dimensions: ["d"],
      ifExists: "update",
      key,
      timestamp,
    });
  expect(await rows(`SELECT a FROM tiledb('${secret}')`, { storageOptions: { key }, timestamp: 15 })).toEqual(
    [[10]],
  );
  expect(
    await rows(`SELECT x.a, y.a FROM tiledb('${secret}', "timestamp" := 15) x, tiledb('${secret}') y`, {
      key,
    }),
  ).toEqual([[10, 20]]);
  expect((await failure(async () => rows(`FROM tiledb('${secret}')`))).code).toBe("WRONG_KEY");
  const [large, run] = [
    "SELECT count(*) FROM (SELECT DISTINCT n FROM range(6000000) r(n), t)",
    { memoryLimit: "200MiB", workers: 1, spillDirectory },
  ];
  const plain = (await readTable(uri)).limit(1);
  expect(await rows(large, { tables: { t: plain } }, run)).toEqual([[6_000_000n]]);
  const encrypted = await readTable(secret, { key });
  const decrypted = await encrypted.compute();
  for (const options of [
    { tables: { t: encrypted } },
    { tables: { t: decrypted } },
    { tables: { t: sql("FROM inner_rows", { tables: { inner_rows: decrypted } }) } },
    { tables: { t: plain.mapBatches(() => ({ a: [20] })) } },
    { tables: { t: sql("SELECT unnest($1)", { params: [[20]] }) } },
  ]) {
    const error = await failure(async () => rows(large, options, run));
    expect([error.code, error.message]).toEqual(["MEMORY_LIMIT", expect.stringMatching(/never spills/)]);
  }
  expect(readdirSync(spillDirectory)).toEqual([]);
  expect(
    await rows("SELECT current_setting('autoinstall_known_extensions'), current_setting('threads')", {}, run),
  ).toEqual([[false, 1n]]);
});

test("rows in memory spill until a key is used, even if that is in the middle of a query", async () => {
  const secret = freshPath();
  const key = "s".repeat(32);
  const spillDirectory = freshFolder();
  await tw.arange(3).toTileDB(secret, { key });
  const printed = await runScript(`
    import { tableFromArrays } from "apache-arrow";
    import { sql } from "tilewise/sql";
    import { readTable } from "tilewise/table";
    const run = { memoryLimit: "200MiB", workers: 1, spillDirectory: "${spillDirectory}" };
    const count = (t) => sql("SELECT DISTINCT n FROM range(6000000) r(n), t", { tables: { t } }).count(run);
    const one = tableFromArrays({ d: [1] });
    console.log(await count(one));
    const decrypting = (await readTable("${uri}")).limit(1).mapBatches(
      async () => ({ d: [Number(await (await tw.fromTileDB("${secret}", { key: "${key}" })).max().item())] }),
      { schema: one.schema },
    );
    console.log(await count(decrypting).catch((error) => error.code));`);
  expect(printed.split("\n")).toEqual(["6000000", "MEMORY_LIMIT"]);
  expect(readdirSync(spillDirectory)).toEqual([]);
});

const sorting = "SELECT n FROM range(1000000000) r(n) ORDER BY hash(n)";
test.each([
  ["SIGINT", "as DuckDB works", `await sql("${sorting}").count(run)`],
  ["SIGKILL", "as DuckDB works", `await sql("${sorting}").count(run)`],
  [
    "SIGKILL",
    "as DuckDB waits for its rows to be taken",
    `await sql("${sorting.replace("1000000000", "8000000")}").batches(run).next(); console.log("waiting"); setInterval(() => {}, 1000)`,
  ],
])("the spill folder goes after a %s to the script's process group %s", async (signal, _, work) => {
  const spillDirectory = freshFolder();
  const script = startScript(
    `import { sql } from "tilewise/sql";
    const run = { memoryLimit: "128MiB", workers: 1, spillDirectory: "${spillDirectory}" };
    ${work}`,
    { detached: true },
  );
  const files = () => readdirSync(spillDirectory, { recursive: true });
  if (work.includes("waiting")) await script.printed("waiting");
  await expect.poll(() => files().length, { timeout: 60_000 }).toBeGreaterThan(1);
  process.kill(-script.child.pid, signal);
  // The script's output stays open until DuckDB's process has gone too.
  expect(await script.ended).toMatchObject({ signal, stderr: "" });
  expect(files()).toEqual([]);
});

test("a window is filtered by its rank above a filtered scan", async () => {
  const latest = `SELECT "row", col FROM tiledb('${uri}') WHERE col BETWEEN 1 AND 20 AND "row" < 2
    QUALIFY row_number() OVER (PARTITION BY "row" ORDER BY col DESC) = 1 ORDER BY 1`;
  for (const text of [latest, `SELECT 1; ${latest}`])
    expect(await rows(text)).toEqual([
      [0n, 20n],
      [1n, 20n],
    ]);
});

test("a window sees one scan of a table whose rows differ from scan to scan", async () => {
  const t = (await readTable(uri)).limit(1).mapBatches(() => ({ k: [Math.random()] }));
  const text = "SELECT count(*) FROM (FROM t QUALIFY count(*) OVER (PARTITION BY k) = 1)";
  expect(await rows(text, { tables: { t } })).toEqual([[1n]]);
});

test("a sum is right for a table with more rows than were expected", async () => {
  const t = (await readTable(uri)).limit(1).mapBatches(() => ({ n: [1, 1, 1, 1] }));
  const text = "SELECT sum(CASE WHEN n > 0 THEN 4000000000000000000 ELSE 0 END)::VARCHAR FROM t";
  expect(await rows(text, { tables: { t } })).toEqual([["16000000000000000000"]]);
});

describe("parameters", () => {
  const days = freshPath();
  const noon = new Date("2024-01-02T12:00Z");
  beforeAll(() =>
    writeTable(
      sql(`SELECT n::INTEGER AS i, t::TIMESTAMP_MS AS t, t::DATE AS day, t::TIMESTAMP_NS AS fine, 'w' || n AS word
        FROM (SELECT n, TIMESTAMP '2024-01-01' + n * INTERVAL 12 HOUR AS t FROM range(6) r(n))`),
      days,
      { dimensions: ["i", "t"] },
    ),
  );

  test.each([
    ["i = $1::INTEGER", [1.7], [2], "i [2, 2]"],
    ["i = TRY_CAST($1 AS TINYINT)", ["3"], [3], "i [3, 3]"],
    ["i < $1", [1.7], [0, 1], "i [0, 1]"],
    ["i IN ($1::INTEGER, $2, $1)", [0.6, 4], [1, 4], "i [1, 1], [4, 4]"],
    ["t >= $1::DATE", [noon], [2, 3, 4, 5], "t [1704153600000,"],
    ["t >= $1", [noon], [3, 4, 5], "t [1704196800000,"],
    ["t >= $1", ["2024-01-03"], [4, 5], "t [1704240000000,"],
    ["day >= $1", [noon], [4, 5], "condition: day >="],
    ["fine >= $1", [noon], [3, 4, 5], "condition: fine >="],
    ["word = $1 COLLATE NOCASE", ["W1"], [1], "i [0, 5]"],
    ["i = $1 OR i = 5", [null], [5], "i [5, 5]"],
    ["i IN $1 AND i > $2", [[1, 2], 1], [2], "i [2, 5]"],
    ["i BETWEEN ? AND ?", [1, 2], [1, 2], "i [1, 2]"],
    ["i = $Low OR i = $low + 1", { Low: 1 }, [1, 2], "i [1, 2]"],
    [`/* $2 /* ' */ ? */ word NOT IN ('$2', $$'$2$$, E'\\'?') AND i = $1 -- ?`, [3], [3], "i [3, 3]"],
    ["position(? IN word || ?) = 3 AND i = ?", ["x", "xy", 1], [1], "i [1, 1]"],
  ])("%s with %j", async (condition, params, expected, pruning) => {
    const query = sql(`SELECT i FROM tiledb('${days}') WHERE ${condition}\nORDER BY i`, { params });
    expect(columnOf(await query.compute(), "i")).toEqual(expected);
    expect(await query.explain()).toContain(pruning);
  });

  test("the time is the same for the pruning as for the query", async () => {
    const clock = freshPath();
    const start = Date.now();
    await writeTable(sql(`SELECT epoch_ms(${start} + n) AS t, n FROM range(100000) r(n)`), clock, {
      dimensions: ["t"],
    });
    const text = `SELECT count(*) FROM tiledb('${clock}') WHERE t = epoch_ms(epoch_ms(now()))`;
    expect(await rows(text)).toEqual([[1n]]);
  });
});

test("streams, stops when its reader leaves, and can be aborted", async () => {
  for await (const batch of sql("FROM range(1000000000000)").batches()) {
    expect(batch.get(0).range).toBe(0n);
    break;
  }
  expect(
    (
      await failure(async () =>
        sql("SELECT sum(sqrt(range)) FROM range(1000000000000)").compute({
          signal: AbortSignal.timeout(500),
        }),
      )
    ).code,
  ).toBe("ABORTED");
  expect(
    await runScript(
      `const { sql } = await import("tilewise/sql"); console.log((await sql("FROM range(1000000000000)").batches().next()).done);`,
    ),
  ).toBe("false");
});

test.each([
  ["SELEC 1", "INVALID_ARGUMENT", /syntax error/],
  ["", "INVALID_VALUE", /no statement/i],
  [`SELECT b FROM tiledb('${uri}')`, "INVALID_ARGUMENT", /"b" not found/],
  [`FROM tiledb('${uri}-absent')`, "NOT_FOUND", /no TileDB array/],
  ["SELECT $1", "INVALID_ARGUMENT", /no value for \$1/],
  ["SELECT 9223372036854775808::HUGEINT", "INVALID_VALUE", /int64 cannot hold/],
  [
    "SELECT CASE WHEN range < 3000000 THEN '1' ELSE 'x' END::INT FROM range(4000000)",
    "INVALID_VALUE",
    /Could not convert/,
  ],
])("%j is an error", async (text, code, message) => {
  const error = await failure(async () => rows(text));
  expect([error.code, error.message]).toEqual([code, expect.stringMatching(message)]);
});

test.each(["large JOIN small", "small JOIN large"])(
  "%s holds only the smaller table in memory",
  async (join) => {
    // With a key DuckDB cannot spill, and the larger table is more than its share of the limit.
    const [path, key] = [freshPath(), "k".repeat(32)];
    await tw.arange(4e6).toTileDB(path, { key, attribute: "n" });
    const tables = { large: await readTable(path, { key }), small: tableFromArrays({ n: [5, 7] }) };
    const found = await rows(
      `SELECT count(*)::INT AS n FROM ${join} USING (n)`,
      { tables },
      { memoryLimit: "96MiB" },
    );
    expect(found).toEqual([[2]]);
  },
);
