// Arrays whose schemas TileDB-Py has evolved, through every reader.
import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import { col, readTable } from "tilewise/table";
import { beforeAll, describe, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { python } from "../support/python.js";
import { columnOf, rowsOf } from "../support/rows.js";
import { freshPath } from "../support/scripts.js";

beforeAll(() =>
  python(`
    import time
    def create(uri, sparse, *attributes, **more):
        domain = tiledb.Domain(tiledb.Dim("d", (0, 7), 4, dtype="int32"))
        kept = tiledb.Attr("kept", dtype="int32")
        tiledb.Array.create(uri, tiledb.ArraySchema(domain, [kept, *attributes], sparse=sparse, **more))
    def write(uri, start, stop, **columns):
        time.sleep(0.003)
        with tiledb.open(uri, "w") as array:
            place = np.arange(start, stop) if array.schema.sparse else slice(start, stop)
            array[place] = {"kept": np.arange(start, stop, dtype="int32"), **columns}
    def evolve(uri, **changes):
        time.sleep(0.003)
        evolution = tiledb.ArraySchemaEvolution()
        for change, argument in changes.items():
            getattr(evolution, change)(argument)
        evolution.array_evolve(uri)
    def labels(*names):
        return tiledb.Enumeration("labels", False, np.array(names))
  `),
);

async function evolved(code: string, values = {}) {
  const uri = freshPath();
  await python(code, { uri, ...values });
  return uri;
}

/** Each way to read the attribute `a`. */
const readersOf = (uri: string, sparse: boolean) => [
  async () => (await readTable(uri)).compute(),
  async () => (await readTable(uri)).filter(col("a").isNotNull()).count(),
  () => sql(`SELECT max(a) FROM tiledb('${uri}')`).compute(),
  () => tw.fromTileDB(uri, { attribute: "a", fill: 0 }),
  ...(sparse ? [] : [async () => (await tw.openArray(uri)).read(undefined, { attributes: ["a"], fill: 0 })]),
];

describe.each([true, false])("sparse: %s", (sparse) => {
  test("conditions see the fill of an attribute that was added", async () => {
    const uri = await evolved(
      `
      create(uri, sparse)
      write(uri, 0, 3)
      evolve(uri, add_attribute=tiledb.Attr("b", dtype="int32", fill=0))
      evolve(uri, add_attribute=tiledb.Attr("n", dtype="float64", nullable=True))
      write(uri, 3, 5, b=np.int32([0, 1]), n=np.float64([1, 2]))`,
      { sparse },
    );
    const table = await readTable(uri);
    expect(await table.filter(col("b").eq(0)).count()).toBe(4);
    expect(await table.filter(col("n").isNull()).count()).toBe(3);
    expect(await table.filter(col("b").lt(1).or(col("kept").eq(4))).count()).toBe(5);
    expect(await sql(`FROM tiledb('${uri}') WHERE b = 0`).count()).toBe(4);
    expect(await sql(`FROM tiledb('${uri}') WHERE n IS NULL`).count()).toBe(3);
    // An attribute that every fragment has is still tested by libtiledb.
    expect(table.filter(col("kept").eq(1)).explain().includes("condition: kept")).toBe(sparse);
  });

  test.each([
    ["type", `dtype="float64"`, /stored as int32, not float64/],
    ["type of the same size", `dtype="float32"`, /stored as int32, not float32/],
    ["nullability", `dtype="int32", nullable=True`, /not nullable int32/],
    ["pipeline of filters", `dtype="int32", filters=[tiledb.ByteShuffleFilter()]`, /other filters/],
    ["enumeration", `dtype="int32", enum_label="labels"`, /other labels/],
  ])("an attribute that comes back with another %s is refused", async (_, form, reason) => {
    const uri = await evolved(
      `
      create(uri, sparse, tiledb.Attr("a", dtype="int32"))
      write(uri, 0, 3, a=np.int32([1, 0, 1]))
      evolve(uri, drop_attribute="a")
      evolve(uri, add_enumeration=labels("x", "y"), add_attribute=tiledb.Attr("a", ${form}))`,
      { sparse },
    );
    for (const read of readersOf(uri, sparse)) {
      const error = await failure(read);
      expect([error.code, error.message]).toEqual(["UNSUPPORTED", expect.stringMatching(reason)]);
    }
    expect(columnOf(await (await readTable(uri)).select("kept").compute(), "kept")).toEqual([0, 1, 2]);
    const [{ timestamps }] = await (await tw.openArray(uri)).fragments();
    const before = await readTable(uri, { timestamp: timestamps[1] });
    expect(columnOf(await before.compute(), "a")).toEqual([1, 0, 1]);
  });

  test("an attribute that comes back with another number of values in a cell is refused", async () => {
    const uri = await evolved(
      `
      create(uri, sparse, tiledb.Attr("a", dtype="complex64"))
      write(uri, 0, 3, a=np.complex64([1, 2, 3]))
      evolve(uri, drop_attribute="a")
      evolve(uri, add_attribute=tiledb.Attr("a", dtype="float32"))`,
      { sparse },
    );
    for (const read of readersOf(uri, sparse)) expect((await failure(read)).message).toMatch(/2 to a cell/);
  });

  test.each([
    [
      `dtype="int32"`,
      "np.int32([1, 2, 3])",
      `dtype=str, fill="?"`,
      `np.array(["x", "yz"])`,
      ["?", "?", "?", "x", "yz"],
    ],
    ["dtype=str", `np.array(["a", "bc", ""])`, `dtype="int32", fill=7`, "np.int32([1, 2])", [7, 7, 7, 1, 2]],
  ])(
    "cells of %s give the fill of a column whose size varies otherwise",
    async (old, oldCells, form, cells, expected) => {
      const uri = await evolved(
        `
      create(uri, sparse, tiledb.Attr("a", ${old}))
      write(uri, 0, 3, a=${oldCells})
      evolve(uri, drop_attribute="a")
      evolve(uri, add_attribute=tiledb.Attr("a", ${form}))
      write(uri, 3, 5, a=${cells})`,
        { sparse },
      );
      for (const order of ["unordered", "row-major", "global"] as const) {
        const table = await readTable(uri, { order });
        expect(columnOf(await table.compute(), "a")).toEqual(expected);
        expect(await table.filter(col("a").eq(expected[0])).count()).toBe(3);
      }
    },
  );

  test("an enumeration may be extended, but not replaced", async () => {
    const history = `
      create(uri, sparse, tiledb.Attr("a", dtype="int8", enum_label="labels"), enums=[labels("x", "y")])
      write(uri, 0, 2, a=np.int8([1, 0]))`;
    const extended = await evolved(
      `${history}
      with tiledb.open(uri) as array:
          longer = array.enum("labels").extend(np.array(["z"]))
      evolve(uri, extend_enumeration=longer)
      write(uri, 2, 3, a=np.int8([2]))`,
      { sparse },
    );
    const found = await sql(`SELECT d, a FROM tiledb('${extended}') WHERE a > 'x' ORDER BY d`).compute();
    expect(rowsOf(found)).toEqual([
      [0, "y"],
      [2, "z"],
    ]);
    const replaced = await evolved(
      `${history}
      evolve(uri, drop_attribute="a")
      evolve(uri, drop_enumeration="labels")
      evolve(uri, add_enumeration=labels("x", "yz"), add_attribute=tiledb.Attr("a", dtype="int8", enum_label="labels"))`,
      { sparse },
    );
    for (const read of readersOf(replaced, sparse))
      expect((await failure(read)).message).toMatch(/other labels/);
  });

  test("a form that no fragment was written with does not matter", async () => {
    const uri = await evolved(
      `
      create(uri, sparse, tiledb.Attr("a", dtype="int32"))
      evolve(uri, drop_attribute="a")
      evolve(uri, add_attribute=tiledb.Attr("a", dtype="float64"))
      write(uri, 0, 2, a=np.float64([0.5, 1.5]))`,
      { sparse },
    );
    expect(columnOf(await (await readTable(uri)).compute(), "a")).toEqual([0.5, 1.5]);
  });
});

test("a dense fragment that lacks an attribute may not lie over one that has it", async () => {
  const uri = await evolved(`
    create(uri, False, tiledb.Attr("a", dtype="int32"))
    write(uri, 0, 8, a=np.arange(8, dtype="int32"))
    evolve(uri, drop_attribute="a")
    write(uri, 0, 6)
    evolve(uri, add_attribute=tiledb.Attr("a", dtype="int32"))`);
  for (const read of readersOf(uri, false)) expect((await failure(read)).message).toMatch(/lack it/);
});

test("a dense array reads the same once an added attribute has been consolidated", async () => {
  const uri = await evolved(`
    create(uri, False)
    write(uri, 0, 4)
    evolve(uri, add_attribute=tiledb.Attr("a", dtype="int32", fill=9))
    write(uri, 3, 8, a=np.arange(5, dtype="int32"))
    tiledb.consolidate(uri, config=tiledb.Config({"sm.mem.total_budget": 10**7}))`);
  const { a } = await (await tw.openArray(uri)).read();
  expect([...a.data]).toEqual([9, 9, 9, 0, 1, 2, 3, 4]);
});

test("attributes added to an array with duplicates give null and empty text", async () => {
  const uri = await evolved(`
    create(uri, True, allows_duplicates=True)
    write(uri, 0, 8)
    evolve(uri, add_attribute=tiledb.Attr("a", dtype="float64", nullable=True))
    evolve(uri, add_attribute=tiledb.Attr("word", dtype=str))`);
  const table = await readTable(uri, { readBufferSize: 16 });
  const found = await table.filter(col("word").eq("")).select("a", "word").compute();
  expect(rowsOf(found)).toEqual(Array(8).fill([null, ""]));
  expect(await (await tw.fromTileDB(uri, { attribute: "a" })).toArray()).toEqual(Array(8).fill(NaN));
});

test("fragments are not merged while none has an added text attribute", async () => {
  const uri = await evolved(`
    create(uri, True)
    write(uri, 0, 4)
    write(uri, 2, 6)
    evolve(uri, add_attribute=tiledb.Attr("word", dtype=str))`);
  expect((await failure(() => tw.consolidate(uri))).message).toMatch(/none has the added attribute "word"/);
  await python(`write(uri, 6, 7, word=np.array(["x"]))`, { uri });
  await tw.consolidate(uri);
  expect(columnOf(await (await readTable(uri)).compute(), "word")).toEqual([...Array(6).fill(""), "x"]);
});

test("the past can be read through a fragment that was merged after an enumeration grew", async () => {
  const uri = await evolved(`
    create(uri, True, tiledb.Attr("a", dtype="int8", enum_label="labels"), enums=[labels("x", "y")])
    write(uri, 0, 2, a=np.int8([1, 0]))
    with tiledb.open(uri) as array:
        longer = array.enum("labels").extend(np.array(["z"]))
    evolve(uri, extend_enumeration=longer)
    write(uri, 1, 3, a=np.int8([2, 2]))`);
  const [{ timestamps }] = await (await tw.openArray(uri)).fragments();
  await tw.consolidate(uri);
  const past = await readTable(uri, { timestamp: timestamps[1] });
  expect(columnOf(await past.compute(), "a")).toEqual(["y", "x"]);
});

test("a deletion that may test a misread attribute spoils every column", async () => {
  const uri = await evolved(`
    create(uri, True, tiledb.Attr("a", dtype="int32"))
    write(uri, 0, 3, a=np.int32([0, 1, 2]))
    evolve(uri, drop_attribute="a")
    evolve(uri, add_attribute=tiledb.Attr("a", dtype="float32"))
    with tiledb.open(uri, "d") as array:
        array.query(cond="a == 0").submit()`);
  const error = await failure(async () => (await readTable(uri)).count());
  expect(error.message).toMatch(/deleted by a condition/);
});

test("the schemas of an encrypted array that has grown are read with its key", async () => {
  const uri = freshPath();
  const key = "k".repeat(32);
  await tw.createArray(uri, {
    dimensions: [{ name: "d", dtype: "int32", domain: [0, 99], tile: 2 }],
    attributes: [{ name: "a", dtype: "int32" }],
    currentDomain: [[0, 1]],
    key,
  });
  const writer = await tw.openArray(uri, { mode: "w", key });
  await writer.write([[0, 3]], { a: Int32Array.of(1, 2, 3, 4) });
  expect(columnOf(await (await readTable(uri, { key })).compute(), "a")).toEqual([1, 2, 3, 4]);
});
