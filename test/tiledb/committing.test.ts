// What a commit must get right on a local disk, beyond the cells.
import { chmodSync, cpSync, mkdirSync, readdirSync, statSync } from "node:fs";
import { join } from "node:path";

import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { readTable, writeTable } from "tilewise/table";
import { describe, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { sweepMoments } from "../support/effort.js";
import { peersPython, python } from "../support/python.js";
import { dyingAt, freshFolder, freshPath, start, startScript } from "../support/scripts.js";

const update = { ifExists: "update" } as const;
const valuesAt = async (uri, options = {}) => (await tw.fromTileDB(uri, options)).toArray();

test.each([undefined, 1500])(
  "rows and metadata are seen together, wherever their writer is killed (timestamp: %s)",
  async (timestamp) => {
    const original = freshPath();
    const first = { dimensions: ["d"], metadata: { rows: 1 }, timestamp: 1000 };
    await writeTable(tableFromArrays({ d: Int32Array.of(1), v: Int32Array.of(1) }), original, first);
    await (await tw.openArray(original, { mode: "w", timestamp: 2000 })).setMetadata({ later: 1 });
    const seen = async (uri) => {
      const array = await tw.openArray(uri);
      return [await (await readTable(array)).count(), (await array.getMetadata()).rows].join();
    };
    const outcomes = new Set();
    await sweepMoments(8, async (moment) => {
      const uri = freshPath();
      cpSync(original, uri, { recursive: true });
      const options = JSON.stringify({ ...update, metadata: { rows: 2 }, timestamp, scheduler: "sync" });
      const { signal } = await startScript(`${dyingAt(moment)}
      const [{ writeTable }, { tableFromArrays }] = await Promise.all([import("tilewise/table"), import("apache-arrow")]);
      await writeTable(tableFromArrays({ d: Int32Array.of(2), v: Int32Array.of(2) }), ${JSON.stringify(uri)}, ${options});`)
        .ended;
      const outcome = await seen(uri);
      await tw.vacuum(uri);
      outcomes.add(outcome).add(await seen(uri));
      return { wasInterrupted: signal === "SIGKILL", outcome };
    });
    expect([...outcomes]).toEqual(["1,1", "2,2"]);
  },
);

describe("growing updates with timestamps", () => {
  const day = (number: number) => Date.UTC(2024, 0, number);
  const append = (uri, number, timestamp = day(number)) =>
    tw.full([1], number).toTileDB(uri, { ...update, offset: number - 1, timestamp, maxShape: [null] });

  test("show each day's domain at that day", async () => {
    const uri = freshPath();
    for (const number of [1, 2, 3]) await append(uri, number);
    const atEachDay = await Promise.all([1, 2, 3].map((number) => valuesAt(uri, { timestamp: day(number) })));
    expect([...atEachDay, await valuesAt(uri)]).toEqual([[1], [1, 2], [1, 2, 3], [1, 2, 3]]);
    expect(await (await readTable(uri, { timestamp: day(3) })).count()).toBe(3);
    const shape =
      "with tiledb.open(uri, timestamp=time) as a: result = int(a.schema.current_domain.ndrectangle.range(0)[1]) + 1";
    expect(await python(shape, { uri, time: day(2) })).toBe(2);
  });

  test.each([day, (number) => 2000 * number])(
    "do so in any order, in an array that was made later (%#)",
    async (time) => {
      const uri = freshPath();
      await tw.createArray(uri, {
        dimensions: [{ name: "d", dtype: "int32", domain: [0, 99], tile: 10 }],
        attributes: [{ name: "a", dtype: "float64", fill: 0 }],
        currentDomain: [[0, 0]],
      });
      await append(uri, 1, time(1));
      const early = await tw.fromTileDB(uri, { timestamp: time(1) });
      for (const number of [4, 2, 5, 3]) await append(uri, number, time(number));
      for (const number of [1, 2, 3, 4, 5])
        expect(await valuesAt(uri, { timestamp: time(number) })).toEqual([1, 2, 3, 4, 5].slice(0, number));
      expect([await early.toArray(), await valuesAt(uri)]).toEqual([[1], [1, 2, 3, 4, 5]]);
    },
  );
});

test("a write that was checked against an array which has since been replaced is refused", async () => {
  const { uri } = await tw.zeros(2).toTileDB(freshPath());
  const writer = await tw.openArray(uri, { mode: "w" });
  await tw.zeros(2, { dtype: "int64" }).toTileDB(uri, { ifExists: "replace" });
  expect((await failure(() => writer.write([[0, 1]], { "": Float64Array.of(1, 2) }))).code).toBe(
    "VERSION_CHANGED",
  );
  await tw.zeros(2).toTileDB(uri, { ifExists: "replace" });
  await writer.write([[0, 1]], { "": Float64Array.of(1, 2) });
  expect(await valuesAt(uri)).toEqual([1, 2]);
});

test.each(["update", "replace"] as const)(
  "a write waits while the array's folder is locked, and can be aborted there (%s)",
  async (ifExists) => {
    const folder = freshFolder();
    const { uri } = await tw.zeros(1).toTileDB(join(folder, "array"));
    const before = readdirSync(folder, { recursive: true });
    // This lock is all that version 0.1.0 holds while it commits.
    const locking =
      "import fcntl, os, sys; fcntl.flock(os.open(sys.argv[1], 0), fcntl.LOCK_EX); print('locked', flush=True); input()";
    const holder = start(peersPython, ["-c", locking, uri]);
    await holder.printed("locked");
    const aborted = await failure(() =>
      tw.ones(1).toTileDB(uri, { ifExists, signal: AbortSignal.timeout(500) }),
    );
    expect([aborted.code, readdirSync(folder, { recursive: true })]).toEqual(["ABORTED", before]);
    for (const tidy of [tw.consolidate, tw.vacuum])
      expect(
        (await failure(() => tidy(uri, { mode: "commits", signal: AbortSignal.timeout(100) }))).code,
      ).toBe("ABORTED");
    const writing = tw.ones(1).toTileDB(uri, { ifExists });
    holder.child.stdin.end("\n");
    await writing;
    expect(await valuesAt(uri)).toEqual([1]);
  },
);

test("a folder keeps its mode when it is filled or replaced", async () => {
  const uri = freshFolder();
  for (const mode of [0o700, 0o2770]) {
    chmodSync(uri, mode);
    await tw.full([1], mode).toTileDB(uri, { ifExists: "replace" });
    expect([statSync(uri).mode & 0o7777, await valuesAt(uri)]).toEqual([mode, [mode]]);
  }
});

test.each([
  ["an empty mount point", "mount -t tmpfs none target && mkdir target/lost+found", "target"],
  ["a mount of another folder of the same disk", "mount --bind lower/array target", "target"],
  [
    "an overlay's lower layer",
    "mount -t overlay none -o lowerdir=lower,upperdir=upper,workdir=work target",
    "target/array",
  ],
])("an array can be made, replaced, updated and tidied at %s", async (_name, mount, uri) => {
  const cwd = freshFolder();
  for (const name of ["target", "upper", "work"]) mkdirSync(join(cwd, name));
  await tw.zeros(5).toTileDB(join(cwd, "lower/array"));
  const source = `
    import * as tw from "tilewise";
    for (const length of [2, 3]) await tw.ones(length).toTileDB("${uri}", { ifExists: "replace" });
    await tw.full([1], 2).toTileDB("${uri}", { ifExists: "update" });
    await tw.consolidate("${uri}");
    await tw.vacuum("${uri}");
    console.log(await (await tw.fromTileDB("${uri}")).toArray());`;
  const script = `${mount} && "$0" --input-type=module -e "$1" && ls ${uri}/__fragments/*/a0.tdb | wc -l && find . -path ./work -prune -o -name '.tilewise*' -print`;
  const parameters = ["--map-root-user", "--mount", "bash", "-c", script, process.execPath, source];
  const { stdout, stderr } = await start("unshare", parameters, { cwd }).ended;
  expect([stdout, stderr]).toEqual(["[ 2, 1, 1 ]\n1\n", ""]);
});
