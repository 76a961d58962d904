// Consolidating and vacuuming beside other calls, with real processes.
import { cpSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";

import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { readTable, writeTable } from "tilewise/table";
import { describe, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { outcomesOf, sweepMoments } from "../support/effort.js";
import { python } from "../support/python.js";
import { dyingAt, freshPath, start, startScript } from "../support/scripts.js";
import { tidyInPython } from "../support/stored.js";

const update = { ifExists: "update" } as const;
const modes = ["fragments", "commits", "fragment_meta", "array_meta"] as const;
/** With this budget 400,000 cells make several fragments. */
const inFragments = { memoryLimit: "4MiB", scheduler: "sync", tile: 2 ** 13 } as const;
const valuesAt = async (uri, options = {}) => (await tw.fromTileDB(uri, options)).toArray();
const meanAt = async (uri, options = {}) => (await tw.fromTileDB(uri, options)).mean().item();
const rowCount = async (uri) => (await readTable(uri)).count();
const metadataAt = async (uri, options = {}) => (await tw.openArray(uri, options)).getMetadata();
const commitFiles = (uri, suffix) =>
  readdirSync(join(uri, "__commits")).filter((name) => name.endsWith(suffix));
const setMetadata = async (uri, entries, timestamp?) =>
  (await tw.openArray(uri, { mode: "w", timestamp })).setMetadata(entries);

/** An array that allows duplicates, with three writes of so many rows. */
async function withDuplicates(length = 1) {
  const uri = freshPath();
  for (const seed of [1, 2, 3]) {
    const v = (await tw.random.uniform([length], { seed }).compute()).data;
    const rows = tableFromArrays({ d: new Int32Array(length), v });
    await writeTable(rows, uri, { ...update, dimensions: ["d"], allowsDuplicates: true });
  }
  return uri;
}

describe("rows are never doubled", () => {
  test("by consolidations at once", async () => {
    const uri = await withDuplicates();
    await Promise.all([1, 2, 3].map(() => tw.consolidate(uri)));
    expect(await rowCount(uri)).toBe(3);
    await tw.vacuum(uri);
    expect([await rowCount(uri), readdirSync(join(uri, "__fragments")).length]).toEqual([3, 1]);
  });

  test("by a disk that fills", async () => {
    const uri = await withDuplicates(20_000);
    const before = readdirSync(uri, { recursive: true });
    const source = `import("tilewise").then((tw) => tw.consolidate(${JSON.stringify(uri)})).catch((error) => console.log(error.code))`;
    const { stdout } = await start("bash", [
      "-c",
      'ulimit -f 100; exec "$0" -e "$1"',
      process.execPath,
      source,
    ]).ended;
    expect([stdout, readdirSync(uri, { recursive: true })]).toEqual(["DISK_FULL\n", before]);
  });

  test("by a consolidation that is killed", async () => {
    const original = await withDuplicates();
    const attempts = await sweepMoments(8, async (moment) => {
      const uri = freshPath();
      cpSync(original, uri, { recursive: true });
      const opened = await readTable(uri);
      const { signal } = await startScript(`${dyingAt(moment)} await tw.consolidate(${JSON.stringify(uri)});`)
        .ended;
      expect([await opened.count(), await rowCount(uri)]).toEqual([3, 3]);
      await tw.vacuum(uri);
      expect(await rowCount(uri)).toBe(3);
      const fragments = readdirSync(join(uri, "__fragments")).length;
      return { wasInterrupted: signal === "SIGKILL", outcome: `fragments: ${fragments}` };
    });
    expect(outcomesOf(attempts.filter(({ wasInterrupted }) => wasInterrupted))).toEqual([
      "fragments: 3",
      "fragments: 1",
    ]);
  });
});

test("a consolidation beside a replacement leaves the new array", async () => {
  for (const pause of [0, 10, 25, 50, 100]) {
    const { uri } = await tw.zeros(4e5).toTileDB(freshPath(), inFragments);
    await Promise.all([
      tw.consolidate(uri),
      delay(pause).then(() => tw.ones(5).toTileDB(uri, { ifExists: "replace" })),
    ]);
    expect(await valuesAt(uri)).toEqual([1, 1, 1, 1, 1]);
  }
});

test("writes and reads work beside a loop that tidies in every mode", async () => {
  const { uri } = await tw.zeros(4e5).toTileDB(freshPath(), inFragments);
  const tidier = startScript(`
    for (;;) for (const mode of ${JSON.stringify(modes)}) {
      await tw.consolidate(${JSON.stringify(uri)}, { mode });
      await tw.vacuum(${JSON.stringify(uri)}, { mode });
      console.log("tidied");
    }`);
  await tidier.printed("tidied");
  try {
    for (let value = 1; value <= 12; value++) {
      await tw.full([4e5], value).toTileDB(uri, { ...inFragments, ...update });
      await setMetadata(uri, { value });
      const read = async () => [await meanAt(uri), await metadataAt(uri)];
      // Only a version that a vacuum has taken is an error, and the next one then stays.
      const again = (error) => (/has been vacuumed/.test(error.message) ? read() : Promise.reject(error));
      expect(await read().catch(again).catch(again)).toEqual([value, { value }]);
    }
  } finally {
    tidier.child.kill("SIGKILL");
  }
  expect((await tidier.ended).stderr).toBe("");
});

describe("what updates of several fragments leave", () => {
  async function updated(timestamps: (number | undefined)[]) {
    const { uri } = await tw
      .zeros(4e5)
      .toTileDB(freshPath(), { tile: inFragments.tile, timestamp: timestamps[0] && 1 });
    for (const [index, timestamp] of timestamps.entries())
      await tw.full([4e5], index + 1).toTileDB(uri, { ...inFragments, ...update, timestamp });
    return uri;
  }

  test("is one commit list, and after a vacuum just markers", async () => {
    const uri = await updated([undefined, undefined, undefined]);
    const fragments = readdirSync(join(uri, "__fragments")).length;
    expect([commitFiles(uri, ".con").length, commitFiles(uri, ".wrt").length]).toEqual([1, fragments]);
    await tw.vacuum(uri);
    expect([commitFiles(uri, ""), await meanAt(uri)]).toEqual([commitFiles(uri, ".wrt"), 3]);
  });

  test.each(modes)("can be tidied in mode %s, here and by TileDB-Py", async (mode) => {
    const [ours, theirs] = [await updated([undefined, undefined]), freshPath()];
    cpSync(ours, theirs, { recursive: true });
    await tw.consolidate(ours, { mode });
    await tw.vacuum(ours, { mode });
    await tidyInPython(theirs, [mode]);
    expect([await meanAt(ours), await meanAt(theirs)]).toEqual([2, 2]);
    if (mode === "commits") expect(commitFiles(ours, "")).toEqual([expect.stringMatching(/con$/)]);
  });

  test.each(modes)(
    "at times 9 and 10 can be tidied in mode %s, by TileDB-Py after a vacuum",
    async (mode) => {
      const [ours, theirs] = [await updated([9, 10]), freshPath()];
      cpSync(ours, theirs, { recursive: true });
      await tw.consolidate(ours, { mode });
      await tw.vacuum(ours, { mode });
      await tw.vacuum(theirs);
      await tidyInPython(theirs, [mode]);
      expect([await meanAt(ours), await meanAt(theirs)]).toEqual([2, 2]);
    },
  );
});

describe("a write with a timestamp inside what has been consolidated", () => {
  async function consolidated() {
    const uri = freshPath();
    await tw.createArray(uri, {
      dimensions: [{ name: "d", dtype: "int32", domain: [0, 5], tile: 1 }],
      attributes: [{ name: "a", dtype: "float64", fill: 0 }],
    });
    await tw.ones(4).toTileDB(uri, { ...update, timestamp: 1000 });
    await tw.full([2], 3).toTileDB(uri, { ...update, timestamp: 3000 });
    await tw.consolidate(uri);
    return uri;
  }

  test.each([500, 1000, 2000])("is refused where it meets those cells (at %i)", async (timestamp) => {
    const uri = await consolidated();
    const error = await failure(() => tw.full([4], 2).toTileDB(uri, { ...update, timestamp }));
    expect([error.code, error.remedy, await valuesAt(uri)]).toEqual([
      "UNSUPPORTED",
      "Give a timestamp after 3000, or none.",
      [3, 3, 1, 1, 0, 0],
    ]);
  });

  test("lands elsewhere, and the next consolidation spans all the times", async () => {
    const uri = await consolidated();
    await tw.full([2], 2).toTileDB(uri, { ...update, timestamp: 2000, offset: 4 });
    await tw.consolidate(uri);
    const [{ timestamps }] = await (await tw.openArray(uri)).fragments();
    expect([timestamps, await valuesAt(uri), await valuesAt(uri, { timestamp: 2500 })]).toEqual([
      [1000, 3000],
      [3, 3, 1, 1, 2, 2],
      [1, 1, 1, 1, 2, 2],
    ]);
  });

  test("is refused for metadata too", async () => {
    const uri = await consolidated();
    for (const time of [1000, 3000]) await setMetadata(uri, { time }, time);
    await tw.consolidate(uri, { mode: "array_meta" });
    expect((await failure(() => setMetadata(uri, { time: 2000 }, 2000))).code).toBe("UNSUPPORTED");
    expect(await metadataAt(uri, { timestamp: 2000 })).toEqual({ time: 1000 });
    await tw.vacuum(uri, { mode: "array_meta" });
    expect((await failure(() => metadataAt(uri, { timestamp: 2000 }))).code).toBe("VERSION_CHANGED");
  });
});

test.each([true, false])(
  "what is stamped in the future is left out of a consolidation (sparse: %s)",
  async (sparse) => {
    const uri = freshPath();
    const write = (value, timestamp?) =>
      writeTable(tableFromArrays({ d: Int32Array.of(0), v: Int32Array.of(value) }), uri, {
        ...update,
        dimensions: ["d"],
        sparse,
        metadata: { value },
        timestamp,
      });
    const tidied = async () => {
      for (const mode of modes) for (const tidy of [tw.consolidate, tw.vacuum]) await tidy(uri, { mode });
      return [[...(await (await readTable(uri)).compute()).getChild("v")], await metadataAt(uri)];
    };
    for (const value of [1, 2]) await write(value);
    await write(3, Date.now() + 3_600_000);
    expect([await tidied(), readdirSync(join(uri, "__fragments")).length]).toEqual([[[2], { value: 2 }], 2]);
    await write(4);
    expect(await tidied()).toEqual([[4], { value: 4 }]);
  },
);

test("gaps are not merged where a filter would change their fill", async () => {
  const uri = freshPath();
  await tw.createArray(uri, {
    dimensions: ["i", "j"].map((name) => ({ name, dtype: "int32", domain: [0, 1], tile: 2 }) as const),
    attributes: [
      { name: "a", dtype: "float64", filters: [{ name: "scaleFloat", factor: 0.5, byteWidth: 2 }] },
    ],
  });
  const seen = [];
  await tw.full([1, 2], 1.5).toTileDB(uri, update);
  for (const column of [0, 1]) {
    await tw.full([1, 1], 2).toTileDB(uri, { ...update, offset: [1, column] });
    await tw.consolidate(uri);
    seen.push([(await valuesAt(uri)).flat(), (await (await tw.openArray(uri)).fragments()).length]);
  }
  expect(seen).toEqual([
    [[1.5, 1.5, 2, NaN], 2],
    [[1.5, 1.5, 2, 2], 1],
  ]);
});

test("libtiledb's own settings steer a consolidation, in steps and into several fragments", async () => {
  const uri = await withDuplicates(30_000);
  const total = async () => (await (await readTable(uri)).compute()).getChild("v").toArray().sort();
  const before = await total();
  const inPairs = { "sm.consolidation.step_min_frags": 2, "sm.consolidation.step_max_frags": 2 };
  const cut = { "sm.consolidation.max_fragment_size": 400_000, "sm.consolidation.steps": 1 };
  const opened = await readTable(uri);
  for (const [storageOptions, isCut] of [
    [inPairs, false],
    [cut, true],
    [{ ...cut, ...inPairs, "sm.consolidation.steps": 2 }, true],
  ] as const) {
    const copy = freshPath();
    cpSync(uri, copy, { recursive: true });
    await tw.consolidate(copy, { storageOptions });
    await tw.vacuum(copy);
    const after = (await (await readTable(copy)).compute()).getChild("v").toArray().sort();
    const fragments = await (await tw.openArray(copy)).fragments();
    const wrong = before.findIndex((value, row) => value !== after[row]);
    expect([after.length, after[wrong]], `row ${wrong}`).toEqual([before.length, before[wrong]]);
    if (isCut) expect(fragments.length).toBeGreaterThan(1);
    else expect(fragments).toHaveLength(1);
  }
  await tw.consolidate(uri, { storageOptions: cut });
  expect(await opened.count()).toBe(90_000);
});

test("deletions that TileDB-Py has put in a commit list outlive our tidying", async () => {
  const uri = freshPath();
  for (const d of [1, 2, 3])
    await writeTable(tableFromArrays({ d: Int32Array.of(d), v: Int32Array.of(d) }), uri, {
      ...update,
      dimensions: ["d"],
    });
  await python(`with tiledb.open(uri, "d") as array: array.query(cond="v == 2").submit()`, { uri });
  await tidyInPython(uri, ["commits"]);
  for (const mode of modes) {
    await tw.consolidate(uri, { mode });
    await tw.vacuum(uri, { mode });
    expect(await rowCount(uri)).toBe(2);
  }
  await tidyInPython(uri, modes);
  expect(await rowCount(uri)).toBe(2);
});

describe("an open version", () => {
  test("is never read from a fragment that was merged under another schema", async () => {
    const uri = freshPath();
    for (const value of [1, 2])
      await tw.toTileDB({ a: tw.full([2], value), b: tw.full([2], -value) }, uri, update);
    const timestamp = Date.now();
    const b = await tw.fromTileDB(uri, { attribute: "b" });
    await python(
      `
      evolution = tiledb.ArraySchemaEvolution(tiledb.default_ctx())
      evolution.drop_attribute("b")
      evolution.array_evolve(uri)
      `,
      { uri },
    );
    expect(await b.toArray()).toEqual([-2, -2]);
    await tw.consolidate(uri);
    expect((await failure(() => b.toArray())).code).toBe("VERSION_CHANGED");
    expect((await failure(() => valuesAt(uri, { attribute: "b", timestamp }))).message).toMatch(
      /consolidated without it/,
    );
  });

  test("outlives a consolidation that a growing update follows", async () => {
    const uri = freshPath();
    const append = (offset) => tw.full([1], offset).toTileDB(uri, { ...update, offset, maxShape: [null] });
    for (const offset of [0, 1]) await append(offset);
    const x = await tw.fromTileDB(uri);
    await tw.consolidate(uri);
    await append(2);
    expect(await x.toArray()).toEqual([0, 1]);
  });

  test("keeps its metadata through later entries and tidying, and knows when it has been replaced", async () => {
    const { uri } = await tw.ones(2).toTileDB(freshPath());
    for (const step of [1, 2]) await setMetadata(uri, { step });
    const array = await tw.openArray(uri);
    await tw.consolidate(uri, { mode: "array_meta" });
    await tw.vacuum(uri, { mode: "array_meta" });
    await setMetadata(uri, { step: 3 });
    expect(await array.getMetadata()).toEqual({ step: 2 });
    await tw.ones(2).toTileDB(uri, { ifExists: "replace" });
    for (const call of [() => array.getMetadata(), () => array.fragments(), () => array.nonEmptyDomain()])
      expect((await failure(call)).code).toBe("VERSION_CHANGED");
  });
});
