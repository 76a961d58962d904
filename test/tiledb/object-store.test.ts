import { setTimeout as delay } from "node:timers/promises";
import { inspect } from "node:util";

import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import { readTable, writeTable } from "tilewise/table";
import { afterAll, beforeAll, expect, test } from "vitest";

import { cells, count, failure } from "../support/cells.js";
import { isLong, outcomesOf, sweepMoments } from "../support/effort.js";
import { closedPort, optionsFor, secret, startS3 } from "../support/s3.js";
import { allSchedulers } from "../support/cluster.js";
import { parallelSchedulers } from "../support/schedulers.js";
import { startScript } from "../support/scripts.js";
import { readInPython } from "../support/stored.js";

let s3, storageOptions;
let made = 0;
const freshUri = () => `s3://arrays/array-${++made}`;
const keysOf = (uri) => s3.keys(uri.replace("s3://arrays/", ""));
const open = (uri, options = {}) => tw.fromTileDB(uri, { storageOptions, ...options });

beforeAll(async () => {
  s3 = await startS3();
  storageOptions = s3.storageOptions;
});
afterAll(() => s3.stop());

test.each(allSchedulers)("create, update, replace and read on %s", async (scheduler) => {
  const [uri, options] = [freshUri(), { storageOptions, scheduler }];
  const { timestamp } = await count(4).toTileDB(`${uri}/`, options);
  await count(2)
    .add(8)
    .toTileDB(uri, { ...options, ifExists: "update", offset: 1 });
  expect([
    await (await open(uri)).toArray({ scheduler }),
    await (await open(uri, { timestamp })).toArray(),
  ]).toEqual([
    [0n, 8n, 9n, 3n],
    [0n, 1n, 2n, 3n],
  ]);
  expect((await failure(() => count(4).toTileDB(uri, options))).code).toBe("ALREADY_EXISTS");

  const old = await open(uri);
  await old
    .astype("float32")
    .slice("::-2")
    .toTileDB(uri, { ...options, ifExists: "replace" });
  expect(await readInPython(uri, { config: storageOptions })).toEqual(cells("float32", [3, 8]));
  expect([(await failure(() => old.compute())).code, (await keysOf(uri)).length]).toEqual([
    "VERSION_CHANGED",
    4,
  ]);
});

test("many fragments, a key, appending, metadata and tidying", async () => {
  const [uri, options] = [freshUri(), { storageOptions: { ...storageOptions, key: "k".repeat(32) } }];
  const small = { ...options, memoryLimit: "4MiB", tile: 2 ** 13 };
  expect((await tw.ones(3e5).toTileDB(uri, { ...small, maxShape: [null] })).fragments).toBeGreaterThan(2);
  await tw.full([3e5], 2).toTileDB(uri, { ...small, ifExists: "update", offset: 3e5 });
  await (await tw.openArray(uri, { ...options, mode: "w" })).setMetadata({ unit: "K" });
  await tw.consolidate(uri, options);
  await tw.vacuum(uri, options);
  const array = await tw.openArray(uri, options);
  expect([
    await (await tw.fromTileDB(array)).sum().item(),
    await array.getMetadata(),
    (await array.fragments()).length,
  ]).toEqual([9e5, { unit: "K" }, 1]);
});

test("of several creators one wins, and several updaters all land", async () => {
  const uri = freshUri();
  const outcomes = await Promise.all(
    [1, 2, 3].map((value) =>
      tw
        .full([3], value)
        .toTileDB(uri, { storageOptions })
        .then(
          () => value,
          (error) => error.code,
        ),
    ),
  );
  const [winner, ...losers] = outcomes.sort();
  expect([await (await open(uri)).toArray(), losers]).toEqual([
    [winner, winner, winner],
    ["ALREADY_EXISTS", "ALREADY_EXISTS"],
  ]);
  await Promise.all(
    [0, 1, 2].map((offset) =>
      tw.full([1], offset + 5).toTileDB(uri, { storageOptions, ifExists: "update", offset }),
    ),
  );
  expect(await (await open(uri)).toArray()).toEqual([5, 6, 7]);
});

test("a write that fails leaves nothing", async () => {
  const uri = freshUri();
  const failing = tw
    .zeros(3e5, { chunks: 5000 })
    .mapBlocks((block, { index }) => (index[0] === 55 ? Promise.reject(new Error("late")) : block));
  expect(
    (await failure(() => failing.toTileDB(uri, { storageOptions, memoryLimit: "4MiB", tile: 2 ** 13 }))).code,
  ).toBe("TASK_FAILED");
  expect(await keysOf(uri)).toEqual([]);
});

const killedWrites: [ifExists: string, allowed: string[]][] = [
  ["replace", ["1", "nothing", "2"]],
  ["error", ["nothing", "2"]],
  ["update", ["1", "2"]],
];

// A short run sweeps only the write with the most steps. The model test kills all three on a simulated store.
test.each(isLong ? killedWrites : killedWrites.slice(0, 1))(
  "a writer killed at any request (ifExists: %s) shows only %j, and vacuum recovers it",
  async (ifExists, allowed) => {
    const seen = (uri) =>
      open(uri).then(
        async (x) => [...new Set((await x.compute()).data)].join(),
        (error) => (error.code === "NOT_FOUND" ? "nothing" : error.message),
      );
    const attempts = await sweepMoments(8, async (moment) => {
      const uri = freshUri();
      if (ifExists !== "error") await tw.ones(9e4).toTileDB(uri, { storageOptions, tile: 2 ** 12 });
      // Only a change to the array itself can alter what is seen.
      let left = moment + 1;
      const isChange = ({ method, url }) =>
        /PUT|DELETE/.test(method) && !url.includes(".tilewise") && !url.endsWith("a0.tdb");
      const proxy = await s3.startProxy((incoming) =>
        (isChange(incoming) || (incoming.url.endsWith("journal") && incoming.method === "DELETE")) &&
        --left === 0
          ? (writer.child.kill("SIGKILL"), "drop")
          : "pass",
      );
      const options = {
        storageOptions: proxy.storageOptions,
        ifExists,
        scheduler: "sync",
        memoryLimit: "2MiB",
        workers: 1,
        tile: 2 ** 12,
      };
      const writer = startScript(`await tw.full([9e4], 2).toTileDB("${uri}", ${JSON.stringify(options)});`);
      const { signal, stderr } = await writer.ended;
      proxy.close();
      const outcome = await seen(uri);
      await tw.vacuum(uri, { storageOptions });
      const settled = await seen(uri);
      expect(stderr).toBe("");
      expect(settled).toBeOneOf([allowed[0], "2"]);
      const fragments =
        settled === "nothing" ? 0 : (await (await tw.openArray(uri, { storageOptions })).fragments()).length;
      expect((await keysOf(uri)).filter((name) => /^(\.tilewise|__fragments)/.test(name))).toHaveLength(
        2 * fragments,
      );
      return { wasInterrupted: signal === "SIGKILL", outcome };
    });
    expect(outcomesOf(attempts)).toEqual(allowed);
  },
);

test("one worker keeps several requests in flight", async () => {
  const uri = freshUri();
  await tw.ones([4096, 4096], { dtype: "float32" }).toTileDB(uri, { storageOptions, tile: 512 });
  const wanted = 4;
  let inFlight = 0;
  let most = 0;
  const proxy = await s3.startProxy(async ({ url }) => {
    if (!url.endsWith("a0.tdb")) return;
    most = Math.max(most, ++inFlight);
    // Requests are held until enough have come, however slowly. The deadline frees a reader that sends too few.
    const deadline = Date.now() + 5000;
    while (most < wanted && Date.now() < deadline) await delay(5);
    inFlight--;
  });
  expect(
    await (
      await tw.fromTileDB(uri, { storageOptions: proxy.storageOptions })
    )
      .sum()
      .item({ workers: 1 })
      .finally(proxy.close),
  ).toBe(2 ** 24);
  expect(most).toBeGreaterThanOrEqual(wanted);
});

test.each(parallelSchedulers)(
  "a second computation finds the array open, yet notices a change, on %s",
  async (scheduler) => {
    const uri = freshUri();
    await count(10).toTileDB(uri, { storageOptions, timestamp: 20 });
    let openings = 0;
    const proxy = await s3.startProxy(({ url }) => (openings += Number(url.includes("__fragment_metadata"))));
    try {
      const x = await tw.fromTileDB(uri, { storageOptions: proxy.storageOptions });
      const total = () => x.sum().item({ scheduler, workers: 1 });
      expect(await total()).toBe(45n);
      const before = openings;
      // Each of the two workers that earlier tests have left may have to open it once.
      const totals = [];
      for (let run = 0; run < 4; run++) totals.push(await total());
      expect(totals).toEqual([45n, 45n, 45n, 45n]);
      expect(before).toBeGreaterThan(0);
      expect(openings).toBeLessThanOrEqual(2 * before);
      await count(5).toTileDB(uri, { storageOptions, timestamp: 10, ifExists: "update" });
      expect((await failure(total)).code).toBe("VERSION_CHANGED");
    } finally {
      proxy.close();
    }
  },
);

test("an array that is replaced opens with its new schema", async () => {
  const uri = freshUri();
  await count(10).toTileDB(uri, { storageOptions, timestamp: 5 });
  expect((await open(uri)).shape).toEqual([10]);
  await tw.ones([2, 3]).toTileDB(uri, { storageOptions, timestamp: 5, ifExists: "replace" });
  expect(await open(uri)).toMatchObject({ shape: [2, 3], dtype: "float64" });
  expect((await failure(() => open(uri, { key: "k".repeat(32) }))).code).toBe("WRONG_KEY");
});

test("a missing array, a missing bucket and a refused connection are clear errors without secrets", async () => {
  const closed = { storageOptions: optionsFor(await closedPort()) };
  const faults: [RegExp, () => unknown][] = [
    [/no TileDB array was found at s3:\/\/arrays\/none/, () => open("s3://arrays/none")],
    [/bucket s3:\/\/missing does not exist/, () => open("s3://missing/array")],
    [
      /bucket s3:\/\/missing does not exist/,
      () => count(1).toTileDB("s3://missing/array", { storageOptions }),
    ],
    [/could not connect/i, () => tw.fromTileDB("s3://arrays/array", closed)],
    [/could not connect/i, () => count(1).toTileDB("s3://arrays/array", closed)],
  ];
  for (const [message, call] of faults) {
    const error = await failure(call);
    expect(error.message).toMatch(message);
    expect(inspect(error, { depth: 9 })).not.toContain(secret);
  }
});

test.each([true, false])("tables are written and read, with sparse: %s", async (sparse) => {
  const [uri, options] = [freshUri(), { storageOptions, key: "k".repeat(32) }];
  const rows = (start) => sql(`SELECT range AS d, 'w' || range AS word FROM range(${start}, 100)`);
  await writeTable(rows(50), uri, {
    ...options,
    sparse,
    dimensions: [{ name: "d", domain: [0, 99] }],
    metadata: { unit: "mm" },
    writeBufferSize: 400,
  });
  await writeTable(rows(0), uri, { ...options, ifExists: "update" });
  expect(await (await readTable(uri, options)).count({ scheduler: "processes" })).toBe(100);
  expect((await sql(`SELECT word FROM tiledb('${uri}') WHERE d = 7`, options).compute()).get(0).word).toBe(
    "w7",
  );
  expect(await (await tw.openArray(uri, options)).getMetadata()).toEqual({ unit: "mm" });
  expect((await keysOf(uri)).filter((key) => key.includes(".tilewise"))).toEqual([]);
});
