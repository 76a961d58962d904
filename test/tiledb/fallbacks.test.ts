// What the direct reader is not sure of goes to libtiledb, with a reason. What neither can read is an error of ours.
import {
  appendFileSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import { readTable } from "tilewise/table";
import { afterEach, describe, expect, test, vi } from "vitest";

import { failure, withReport } from "../support/cells.js";
import { diceFor, makeArray, seedFor, type StoredArray } from "../support/dense/arrays.js";
import { compareRead, routes } from "../support/dense/comparing.js";
import { withSchemaField } from "../support/dense/damage.js";
import { python } from "../support/python.js";
import { freshPath } from "../support/scripts.js";

const sync = { scheduler: "sync" } as const;
const attribute = (choices = {}) => ({
  attributes: [{ dtype: "int32", filters: [], nullable: false, ...choices }],
});
const small = { shape: [11, 14], tile: [6, 9], coordinates: "int32", ...attribute() };

/** The path of the first file of an array whose path matches. */
const fileOf = (uri: string, pattern: RegExp) =>
  join(
    uri,
    readdirSync(uri, { recursive: true, encoding: "utf8" })
      .sort()
      .find((path) => pattern.test(path)),
  );

async function expectFallback(array: StoredArray, reason: RegExp) {
  for (const route of routes)
    expect(
      await compareRead(diceFor(seedFor(route)), array, { route, reason, isNow: true, isWhole: true }),
    ).toBe("libtiledb");
}

describe("libtiledb gives the right cells of an array with", () => {
  const otherFilters = [
    "rle",
    "bzip2",
    "delta",
    "doubleDelta",
    "bitWidthReduction",
    "xor",
    "checksumMd5",
    "checksumSha256",
  ];
  test.each(otherFilters)("the filter %s", async (filter) => {
    const schema = {
      ...small,
      ...attribute({ dtype: "int8", filters: filter === "rle" ? [filter] : [filter, "zstd"] }),
    };
    await expectFallback(
      await makeArray(seedFor(filter), schema, "write write"),
      new RegExp(`"a0" is under the filter ${filter}`),
    );
  });

  test.each([
    ["nine filters", attribute({ filters: new Array(9).fill("lz4") }), "write", /more than 8 filters/],
    [
      "validity under RLE and zstd",
      { ...attribute({ nullable: true }), validityFilters: ["rle", "zstd"] },
      "write",
      /the validity of attribute "a0" is under/,
    ],
    ["tiles that are not cut into chunks", attribute({ maxChunk: 0 }), "write", /not cut into chunks/],
    ["format 10", { format: 10 }, "write write", /has format 10/],
    ["format 11", { format: 11 }, "write write", /has format 11/],
    ["overlapping writes at one time", {}, "write write_tied_overlapping", /overlap share the timestamp/],
  ])("%s", async (name, schema, steps, reason) => {
    await expectFallback(await makeArray(seedFor(name), { ...small, ...schema }, steps), reason);
  });

  test("a vacuum file whose fragment is not committed", async () => {
    const array = await makeArray(seedFor("stray"), small, "write write write merge_two write");
    rmSync(fileOf(array.uri, /\.vac$/).replace(/vac$/, "wrt"));
    await expectFallback(array, /a vacuum of the array is unfinished/);
  });

  test.each([[[]], [["zstd"]]])(
    "bytes after the last tile under the filters %j, which are found only by reading",
    async (filters) => {
      const array = await makeArray(
        seedFor("longer"),
        { ...small, ...attribute({ filters }) },
        "write write write_all",
      );
      const newest = readdirSync(join(array.uri, "__fragments")).sort().at(-1);
      appendFileSync(join(array.uri, "__fragments", newest, "a0.tdb"), "more");
      await expectFallback(array, /could not go on \(a file does not have the size/);
    },
  );
});

describe("the report says that libtiledb reads", () => {
  afterEach(() => vi.unstubAllEnvs());

  async function expectReason(uri: string, options: object, reason: string) {
    const [{ data }, { readers }] = await withReport(
      await tw.fromTileDB(uri, { reader: "auto", ...options }),
      sync,
    );
    expect([...data]).toEqual([0, 1, 2, 3, 4]);
    expect(readers).toEqual([{ uri, reader: "libtiledb", reason }]);
  }

  async function stored(options = {}) {
    const uri = freshPath();
    await tw.toTileDB(tw.arange(5).astype("int32"), uri, { ...options, ...sync });
    return uri;
  }

  test("an encrypted array", async () => {
    const key = "k".repeat(32);
    await expectReason(await stored({ key }), { key }, "the array is encrypted");
  });

  test("an array whose options tune libtiledb", async () => {
    const storageOptions = { "sm.io_concurrency_level": 2 };
    await expectReason(
      await stored(),
      { storageOptions },
      "storageOptions set sm.io_concurrency_level, which only libtiledb heeds",
    );
  });

  test("when it is told to", async () => {
    const uri = await stored();
    await expectReason(uri, { reader: "libtiledb" }, "the option reader says so");
    vi.stubEnv("TILEWISE_READER", "libtiledb");
    await expectReason(uri, { reader: undefined }, "TILEWISE_READER says so");
    const [, { readers }] = await withReport(await tw.fromTileDB(uri, { reader: "auto" }), sync);
    expect(readers).toEqual([{ uri, reader: "direct" }]);
    vi.stubEnv("TILEWISE_READER", "direct");
    expect((await failure(() => tw.fromTileDB(uri))).code).toBe("INVALID_ARGUMENT");
  });
});

describe("every way of reading gives an error of storage for", () => {
  const reads = [
    async (uri: string) => tw.compute(await tw.fromTileDB(uri), sync),
    async (uri: string) => tw.compute((await tw.fromTileDB(uri)).sum(), sync),
    async (uri: string) => tw.compute(await readTable(uri), sync),
    async (uri: string) => {
      const array = await tw.openArray(uri);
      return array.read().finally(() => array.close());
    },
  ];

  async function expectErrors(uri: string, message: RegExp) {
    for (const read of reads)
      expect(await failure(() => read(uri))).toMatchObject({
        code: "STORAGE",
        message: expect.stringMatching(message),
      });
  }

  const overwrite = (path: string) => writeFileSync(path, readFileSync(path).fill(7, 40, 60));
  test.each([
    ["a file of tiles that is cut short", [], (path: string) => truncateSync(path, 100), /read/i],
    ["a file of tiles that has gone", [], (path: string) => renameSync(path, `${path}.moved`), /a0\.tdb/],
    ["a gzip stream that has been overwritten", ["gzip"], overwrite, /gzip/i],
  ])("%s", async (name, filters, harm, message) => {
    const { uri } = await makeArray(seedFor(name), { ...small, ...attribute({ filters }) }, "write_all");
    harm(fileOf(uri, /a0\.tdb$/));
    await expectErrors(uri, message);
  });

  test.each([
    ["extent", 0n, /"d0" has a tile extent of 0/],
    ["domain's low", 2n ** 31n - 1n, /"d0" runs backwards/],
    ["cell order", 3n, /not in row-major or column-major order/],
    ["attribute's type", 1n, /"a0" has a fill value that is not the size of its cells/],
  ])("a schema with a senseless %s", async (field, value, message) => {
    const { uri } = await makeArray(seedFor(field), small, "write_all");
    const path = fileOf(uri, /^__schema\/__\d/);
    writeFileSync(path, withSchemaField(readFileSync(path), field, value));
    await expectErrors(uri, message);
  });
});

test("a tile extent that has wrapped round to a negative number is no damage", async () => {
  const [dense, sparse] = [freshPath(), freshPath()];
  await python(
    `
    from dense import queries
    for uri in (dense, sparse):
        # Without a tile, a dimension gets the length of its domain as one.
        domain = tiledb.Domain(tiledb.Dim("x", (-100, 100), None, dtype="int8"))
        tiledb.Array.create(uri, tiledb.ArraySchema(domain, [tiledb.Attr("a", "int32")], sparse=uri == sparse))
    queries.write(dense, 1, [[-100, 100]], lambda dtype, _: (np.arange(201, dtype=dtype), None))
    with tiledb.open(sparse, "w") as array:
        array[np.arange(-100, 101, dtype="int8")] = np.arange(201, dtype="int32")`,
    { dense, sparse },
  );
  const expected = Int32Array.from({ length: 201 }, (_, cell) => cell);
  for (const uri of [dense, sparse]) {
    const [{ data }, { readers }] = await withReport(
      await tw.fromTileDB(uri, { fill: 0, reader: "auto" }),
      sync,
    );
    expect([data, readers[0].reader]).toEqual([expected, uri === dense ? "direct" : "libtiledb"]);
    const rows = await tw.compute(await readTable(uri, { order: "global", partitionCount: 3 }), sync);
    expect(rows.getChild("a").toArray()).toEqual(expected);
  }
});
