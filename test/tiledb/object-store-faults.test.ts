// Commits to an S3 server that refuses requests or goes away, and the requests that they leave readers to make.
import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { readTable, writeTable } from "tilewise/table";
import { afterAll, beforeAll, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { sweepMoments } from "../support/effort.js";
import { startS3 } from "../support/s3.js";
import { runScript } from "../support/scripts.js";

let s3, storageOptions;
let made = 0;
const freshUri = () => `s3://arrays/array-${++made}`;
const keysOf = (uri) => s3.keys(uri.replace("s3://arrays/", ""));
const request = (uri, key, ...rest) => s3.request(`${uri.replace("s3://arrays/", "")}/${key}`, ...rest);
const valuesAt = async (uri) => (await tw.fromTileDB(uri, { storageOptions })).toArray();
const denied = [403, "AccessDenied"];
const rows = (...positions) =>
  tableFromArrays({ d: Int32Array.from(positions), v: Int32Array.from(positions) });

beforeAll(async () => {
  s3 = await startS3();
  storageOptions = s3.storageOptions;
});
afterAll(() => s3.stop());

/** Runs a call through a proxy that `before` steers. */
async function through(before, call: (storageOptions) => Promise<unknown>) {
  const proxy = await s3.startProxy(before);
  return call(proxy.storageOptions).finally(proxy.close);
}

test("a replacement keeps its metadata, whichever deletion in the array is refused", async () => {
  await sweepMoments(3, async (moment) => {
    const uri = freshUri();
    const options = { dimensions: ["d"], ifExists: "replace" } as const;
    await writeTable(rows(1), uri, { ...options, storageOptions, metadata: { rows: 1 } });
    let left = moment + 1;
    await through(
      ({ method, url }) =>
        method === "DELETE" && /array-\d+\/__|journal$/.test(url) && --left === 0 && denied,
      (storageOptions) => writeTable(rows(1, 2), uri, { ...options, storageOptions, metadata: { rows: 2 } }),
    );
    const array = await tw.openArray(uri, { storageOptions });
    expect([
      await (await readTable(array)).count(),
      await array.getMetadata(),
      (await keysOf(uri)).length,
    ]).toEqual([2, { rows: 2 }, 6]);
    return { wasInterrupted: left <= 0, outcome: "replaced" };
  });
});

test("an update that may not commit fails, leaves nothing, and never lands later", async () => {
  const uri = freshUri();
  await writeTable(rows(1), uri, { storageOptions, dimensions: ["d"] });
  const before = await keysOf(uri);
  const error = await through(
    ({ method, url }) => method === "PUT" && /array-\d+\/__commits/.test(url) && denied,
    (storageOptions) =>
      failure(() => writeTable(rows(2), uri, { storageOptions, ifExists: "update", metadata: { rows: 2 } })),
  );
  expect([error, await keysOf(uri)]).toEqual([expect.objectContaining({ code: "STORAGE" }), before]);
});

test("a commit that an outage cuts off holds up nobody once the store is back", async () => {
  const uri = freshUri();
  await tw.zeros(2).toTileDB(uri, { storageOptions });
  let state = "before";
  const proxy = await s3.startProxy(({ method, url }) => {
    if (state === "before" && method === "PUT" && /array-\d+\/__commits/.test(url)) state = "down";
    return state === "down" && denied;
  });
  const error = await failure(() =>
    tw.ones(2).toTileDB(uri, { storageOptions: proxy.storageOptions, ifExists: "update" }),
  );
  state = "after";
  await tw.full([1], 2).toTileDB(uri, { storageOptions, ifExists: "update" }).finally(proxy.close);
  expect([error.remedy, await valuesAt(uri)]).toEqual([
    expect.stringMatching(/may still take effect/),
    [2, 1],
  ]);
});

test("a write that takes longer than a lease survives a vacuum, and never deletes the proof that it lives", async () => {
  const uri = freshUri();
  await tw.zeros(1).toTileDB(uri, { storageOptions });
  const deleted = [];
  const printed = await through(
    ({ method, url }) => method === "DELETE" && deleted.push(url.replace(/^.*\//, "")),
    (storageOptions) =>
      runScript(`
        // The clock jumps a minute at each heartbeat, and heartbeats come quickly.
        const [now, every] = [Date.now, setInterval];
        let minutes = -20;
        Date.now = () => now() + minutes * 60_000;
        globalThis.setInterval = (beat, period) => every(() => (minutes < 0 && period === 15_000 && minutes++, beat()), 100);
        const options = { storageOptions: ${JSON.stringify(storageOptions)} };
        const slowly = async (block) => {
          while (minutes < 0) await new Promise((resolve) => setTimeout(resolve, 100));
          await tw.vacuum("${uri}", options);
          return block;
        };
        await tw.ones(1).mapBlocks(slowly, { dtype: "float64" }).toTileDB("${uri}", { ...options, ifExists: "update", scheduler: "sync" });
        console.log("written");`),
  );
  const firstOwner = deleted.indexOf("owner");
  const beats = deleted.slice(0, firstOwner).filter((name) => name.startsWith("beat-"));
  expect([printed, await valuesAt(uri)]).toEqual(["written", [1]]);
  expect(beats.length).toBeGreaterThan(3);
});

test("a writer of version 0.1.0 is waited for, until it has been silent for a lease", async () => {
  const uri = freshUri();
  await tw.zeros(1).toTileDB(uri, { storageOptions });
  const put = (name, body) => request(uri, `.tilewise-0123456789ab-1/${name}`, "PUT", body);
  const owner = (time) => put("owner", JSON.stringify({ machine: "another", process: 1, time }));
  await Promise.all([owner(Date.now()), put("claim", "\n")]);
  const options = { storageOptions, ifExists: "update" } as const;
  const waited = await failure(() =>
    tw.ones(1).toTileDB(uri, { ...options, signal: AbortSignal.timeout(2500) }),
  );
  expect([waited.code, await valuesAt(uri)]).toEqual(["ABORTED", [0]]);
  await owner(Date.now() - 16 * 60_000);
  await tw.ones(1).toTileDB(uri, options);
  expect([await valuesAt(uri), (await keysOf(uri)).filter((key) => key.includes(".tilewise"))]).toEqual([
    [1],
    [],
  ]);
});

test("updates of several fragments cost readers one commit list", async () => {
  const uri = freshUri();
  const options = {
    storageOptions,
    ifExists: "update",
    memoryLimit: "2MiB",
    workers: 1,
    tile: 2 ** 12,
  } as const;
  for (const value of [1, 2, 3, 4])
    expect((await tw.full([9e4], value).toTileDB(uri, options)).fragments).toBeGreaterThan(1);
  const lists = async () => (await keysOf(uri)).filter((key) => key.endsWith(".con"));
  expect([(await lists()).length, (await valuesAt(uri)).at(-1)]).toEqual([1, 4]);
  await tw.vacuum(uri, { storageOptions });
  expect([await lists(), (await valuesAt(uri)).at(-1)]).toEqual([[], 4]);
});

test("a storage class is kept through writes and consolidation", async () => {
  const uri = freshUri();
  const options = { storageOptions: { ...storageOptions, "vfs.s3.storage_class": "STANDARD_IA" } };
  for (const value of [1, 2]) await tw.full([2e6], value).toTileDB(uri, { ...options, ifExists: "update" });
  await tw.consolidate(uri, options);
  const classes = new Set();
  for (const key of await keysOf(uri))
    classes.add((await request(uri, key, "HEAD")).headers.get("x-amz-storage-class"));
  expect([[...classes], await (await tw.fromTileDB(uri, options)).sum().item()]).toEqual([
    ["STANDARD_IA"],
    4e6,
  ]);
});

test("a file that is too large for the store to copy is uploaded again", async () => {
  const uri = freshUri();
  let refusals = 0;
  await through(
    ({ headers }) =>
      headers["x-amz-copy-source"]?.endsWith("a0.tdb") && ++refusals && [400, "InvalidRequest"],
    async (storageOptions) => {
      for (const length of [3, 2])
        await tw.full([length], length).toTileDB(uri, { storageOptions, ifExists: "update" });
      await tw.consolidate(uri, { storageOptions });
      await tw.vacuum(uri, { storageOptions });
    },
  );
  expect([await valuesAt(uri), refusals, (await keysOf(uri)).length]).toEqual([[2, 2, 3], 5, 4]);
});
