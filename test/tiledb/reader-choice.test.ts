// Which reader serves an array, how that is shown, and what happens when the direct reader cannot go on.
// Each test names its reader, so that it holds whatever TILEWISE_READER says.
import {
  appendFileSync,
  cpSync,
  readdirSync,
  readFileSync,
  renameSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import { readTable } from "tilewise/table";
import { afterEach, describe, expect, test, vi } from "vitest";

import { count, failure, withReport } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { freshPath } from "../support/scripts.js";

const auto = { reader: "auto" } as const;
const MiB = 2 ** 20;
const sumBelow = (length: number) => BigInt((length * (length - 1)) / 2);

/** Stores the numbers below `length`, as int64. */
const storeCount = async (length: number, options = {}) =>
  (await count(length).toTileDB(freshPath(), options)).uri;

afterEach(() => vi.unstubAllEnvs());

describe("the plan and the report name the reader", () => {
  test.each(allSchedulers)("on %s", async (scheduler) => {
    const uri = await storeCount(100);
    const reason = "the option reader says so";
    const direct = (await tw.fromTileDB(uri, auto)).sum();
    const library = (await tw.fromTileDB(uri, { reader: "libtiledb" })).sum();
    expect(direct.explain()).toContain("by the direct reader");
    expect(library.explain()).toContain(`by libtiledb, because ${reason}`);
    const [sums, { readers }] = await withReport([direct, library], { scheduler });
    expect(sums.map((sum) => sum.get())).toEqual([4950n, 4950n]);
    expect(readers).toHaveLength(2);
    expect(readers).toContainEqual({ uri, reader: "direct" });
    expect(readers).toContainEqual({ uri, reader: "libtiledb", reason });
  });

  test.each([
    ["auto", "direct", "by the direct reader"],
    ["libtiledb", "libtiledb", "by libtiledb, because"],
  ] as const)("of a table that is opened with %s", async (reader, used, line) => {
    const table = await readTable(await storeCount(100), { reader });
    expect(await table.explain()).toContain(line);
    const [rows, { readers }] = await withReport(table);
    expect([rows.numRows, readers.map((use) => use.reader)]).toEqual([100, [used]]);
  });
});

test("TILEWISE_READER is the default, which the option overrides", async () => {
  const uri = await storeCount(10);
  vi.stubEnv("TILEWISE_READER", "libtiledb");
  expect((await tw.fromTileDB(uri)).explain()).toContain("because TILEWISE_READER says so");
  expect((await tw.fromTileDB(uri, auto)).explain()).toContain("by the direct reader");
  vi.stubEnv("TILEWISE_READER", "off");
  expect((await failure(() => tw.fromTileDB(uri))).message).toMatch(/TILEWISE_READER.*"auto".*"libtiledb"/);
});

test("a lazy array keeps the reader of the open array that it came from", async () => {
  const array = await tw.openArray(await storeCount(10), { reader: "libtiledb" });
  expect((await tw.fromTileDB(array)).explain()).toContain("by libtiledb");
  await array.close();
});

describe("a tile of 64 MiB", () => {
  const length = 8 * MiB;
  const small = { memoryLimit: "32MiB", workers: 2 };

  test.each([[undefined], ["byteshuffle, lz4"]])(
    "under %s is read in part, in less memory than it takes",
    async (filters) => {
      const uri = await storeCount(length, { tile: [length], filters });
      const x = await tw.fromTileDB(uri, auto);
      expect(await x.sum().item(small)).toBe(sumBelow(length));
      const [cell, { bytesRead }] = await withReport(x.at(5_000_000), small);
      expect([cell.get(), bytesRead]).toEqual([5_000_000n, 2 * MiB]);

      const whole = await tw.fromTileDB(uri, { reader: "libtiledb" });
      expect((await failure(() => whole.sum().item(small))).code).toBe("MEMORY_LIMIT");
    },
  );

  test.each(["threads", "processes"])(
    "goes to libtiledb in mid-run on %s, but only if there is room",
    async (scheduler) => {
      const uri = await storeCount(length, { tile: [length] });
      const tail = (await tw.fromTileDB(uri, auto)).slice("-1000:");
      lengthenTiles(uri);

      const error = await failure(() => tail.sum().item({ ...small, scheduler }));
      expect(error.code).toBe("STORAGE");
      expect(error.message).toMatch(/could not go on.*reader: "libtiledb"/s);

      const [sum, { readers }] = await withReport(tail.sum(), { memoryLimit: "4GiB", workers: 2, scheduler });
      expect(sum.get()).toBe(sumBelow(length) - sumBelow(length - 1000));
      expect(readers).toEqual([
        { uri, reader: "libtiledb", reason: expect.stringContaining("could not go on") },
      ]);
    },
  );
});

/** Adds a byte to each fragment's file of tiles. The direct reader distrusts that, and libtiledb does not notice. */
function lengthenTiles(uri: string, fragments = readdirSync(join(uri, "__fragments"))) {
  for (const fragment of fragments) appendFileSync(join(uri, "__fragments", fragment, "a0.tdb"), "\0");
}

test("a fall-back in the middle of a task counts each cell once", async () => {
  // There are 128 pieces, and so two for each task. The second fragment starts at the second piece of a task.
  const [length, tile] = [256 * MiB, 2 * MiB];
  const { uri } = await tw.ones(length, { dtype: "int8" }).toTileDB(freshPath(), { tile: [tile] });
  const older = readdirSync(join(uri, "__fragments"));
  await tw.full(tile, 3, { dtype: "int8" }).toTileDB(uri, { ifExists: "update", offset: [5 * tile] });
  const x = await tw.fromTileDB(uri, auto);
  lengthenTiles(
    uri,
    readdirSync(join(uri, "__fragments")).filter((name) => !older.includes(name)),
  );
  const [sum, { readers }] = await withReport(x.sum(), { scheduler: "sync" });
  expect(sum.get()).toBe(BigInt(length + 2 * tile));
  expect(readers.map(({ reader }) => reader)).toEqual(["direct", "libtiledb"]);
});

const fileOfFragment = (uri: string, name: string) =>
  join(uri, "__fragments", readdirSync(join(uri, "__fragments"))[0], name);

test.each(["zstd", "lz4", "gzip"])(
  "a %s chunk that does not decode is an error, not a fall-back",
  async (filters) => {
    const uri = await storeCount(20_000, { filters });
    const file = fileOfFragment(uri, "a0.tdb");
    // This byte counts the compressed parts of the first chunk. With none, libtiledb leaves its cells unset.
    writeFileSync(file, readFileSync(file).fill(0, 24, 25));
    const reads = [
      async () => (await tw.fromTileDB(uri, auto)).sum().item(),
      async () => (await tw.openArray(uri, auto)).read(),
      async () => (await readTable(uri, auto)).compute(),
    ];
    for (const read of reads)
      expect(await failure(read)).toMatchObject({
        code: "STORAGE",
        message: expect.stringContaining(`${file} is damaged`),
      });
  },
);

test("metadata that is cut short is called damage", async () => {
  const uri = await storeCount(10_000);
  truncateSync(fileOfFragment(uri, "__fragment_metadata.tdb"), 100);
  expect((await failure(async () => (await tw.fromTileDB(uri, auto)).sum().item())).message).toMatch(
    /damaged/,
  );
});

describe("in the middle of a read", () => {
  const length = 2 * MiB;

  /** Sums an array, and puts `successor` in its place once the first task has ended. */
  async function sumWhileSwapping(uri: string, successor: string) {
    let isSwapped = false;
    const swap = (block) => {
      if (!isSwapped) {
        renameSync(uri, freshPath());
        renameSync(successor, uri);
      }
      isSwapped = true;
      return block;
    };
    const x = await tw.fromTileDB(uri, { ...auto, chunks: [length / 4] });
    return x.mapBlocks(swap, { local: true, dtype: "int64" }).sum().item({ scheduler: "sync" });
  }

  test("a replace is VERSION_CHANGED", async () => {
    const [uri, successor] = [await storeCount(length), await storeCount(length)];
    const error = await failure(() => sumWhileSwapping(uri, successor));
    expect([error.code, error.message]).toEqual(["VERSION_CHANGED", expect.stringContaining("replaced")]);
  });

  test("a vacuum is VERSION_CHANGED", async () => {
    const [uri, successor] = [await storeCount(length), freshPath()];
    await count(length / 2).toTileDB(uri, { ifExists: "update" });
    cpSync(uri, successor, { recursive: true });
    await tw.consolidate(successor);
    await tw.vacuum(successor);
    const error = await failure(() => sumWhileSwapping(uri, successor));
    expect([error.code, error.message]).toEqual(["VERSION_CHANGED", expect.stringContaining("vacuumed")]);
  });
});

test("what is remembered of an array does not outlive it", async () => {
  const uri = freshPath();
  const stored = [await storeCount(10), (await tw.ones([3, 4]).toTileDB(freshPath())).uri];
  for (const place of [0, 1, 0, 1]) {
    renameSync(stored[place], uri);
    const x = await tw.fromTileDB(uri, auto);
    expect([x.shape, await x.sum().item()]).toEqual(place === 0 ? [[10], 45n] : [[3, 4], 12]);
    renameSync(uri, stored[place]);
  }
});
