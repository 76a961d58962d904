// Reads of arrays whose fragments overlap: what they hold in memory, and which cells they show.
import { tableFromArrays, Utf8, vectorFromArray, Table } from "apache-arrow";
import { consolidate } from "tilewise";
import { col, readTable, writeTable } from "tilewise/table";
import { beforeAll, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { python } from "../support/python.js";
import { columnOf } from "../support/rows.js";
import { freshPath, runScript } from "../support/scripts.js";

const fragments = 300;
const cellsEach = 10_000;
const sparse = freshPath();

// Each fragment is one tile that spans the whole domain. The last overwrites the first.
beforeAll(() =>
  python(
    `
    domain = tiledb.Domain(tiledb.Dim("d", (0, 2**40), 2**40, dtype="int64"))
    attributes = [tiledb.Attr(name, dtype="float64") for name in "abc"]
    tiledb.Array.create(uri, tiledb.ArraySchema(domain, attributes, sparse=True, capacity=cells))
    for place in range(fragments + 1):
        with tiledb.open(uri, "w", timestamp=place + 1) as array:
            array[np.arange(cells) * fragments + place % fragments] = {name: np.full(cells, place) for name in "abc"}`,
    { uri: sparse, fragments, cells: cellsEach },
  ),
);

/** The rows and the sum of `a`, and how far the process grew as it read them under a limit of 128 MiB. */
async function readInScript(uri: string) {
  const printed = await runScript(
    `
    import { readFileSync } from "node:fs";
    import { readTable } from "tilewise/table";
    const table = await readTable("${uri}");
    const before = process.memoryUsage.rss();
    const found = { rows: 0, sum: 0 };
    for await (const batch of table.batches({ memoryLimit: "128MiB", workers: 1 })) {
      found.rows += batch.numRows;
      for (const value of batch.getChild("a").toArray()) found.sum += value;
      // The limit does not cover the batches handed to the script, and V8 frees them at moments of its own choosing.
      gc();
    }
    const peak = Number(/VmHWM:\\s*(\\d+)/.exec(readFileSync("/proc/self/status", "utf8"))[1]) * 1024;
    console.log(JSON.stringify({ ...found, grown: peak - before }));`,
    { flags: ["--expose-gc"] },
  );
  return JSON.parse(printed);
}

test("sparse fragments that all overlap are read within the limit, without their overwritten cells", async () => {
  expect((await readTable(sparse)).explain({ memoryLimit: "128MiB" })).toContain("a few at a time");
  const { rows, sum, grown } = await readInScript(sparse);
  expect([rows, sum]).toEqual([fragments * cellsEach, (cellsEach * fragments * (fragments + 1)) / 2]);
  expect(grown).toBeLessThan(128 * 2 ** 20);
});

test("a read that must merge them all is refused, with the remedies", async () => {
  const table = await readTable(sparse, { order: "global" });
  const error = await failure(() => table.compute({ memoryLimit: "128MiB" }));
  expect([error.code, error.remedy]).toEqual([
    "MEMORY_LIMIT",
    expect.stringMatching(/Raise memoryLimit to \d+MiB.*consolidate the array, which has 301 fragments/),
  ]);
});

test("a dense tile that was written a row at a time is read within the limit", async () => {
  const uri = freshPath();
  await python(
    `
    domain = tiledb.Domain([tiledb.Dim(name, (0, 511), 512, dtype="int32") for name in "ij"])
    attribute = tiledb.Attr("a", dtype="float64", filters=[tiledb.ZstdFilter(1)])
    tiledb.Array.create(uri, tiledb.ArraySchema(domain, [attribute]))
    with tiledb.open(uri, "w") as array:
        for row in range(128):
            array[row : row + 1, :] = np.ones((1, 512))`,
    { uri },
  );
  const { rows, sum, grown } = await readInScript(uri);
  expect([rows, sum]).toEqual([128 * 512, 128 * 512]);
  expect(grown).toBeLessThan(128 * 2 ** 20);
});

test("cells with coordinates beyond ASCII are overwritten like any others", async () => {
  const uri = freshPath();
  const writes = [
    ["a", "b"],
    ["é", "a", "b"],
    ["a", "ü"],
  ];
  for (const [version, names] of writes.entries()) {
    const versions = tableFromArrays({ version: Int32Array.from(names, () => version) });
    const rows = new Table({ name: vectorFromArray(names, new Utf8()) }).assign(versions);
    await writeTable(rows, uri, { dimensions: ["name"], ifExists: "update" });
  }
  for (const order of ["unordered", "row-major", "global"] as const) {
    const table = await readTable(uri, { order });
    expect(columnOf(await table.compute(), "version").sort()).toEqual([1, 1, 2, 2]);
    expect(await table.filter(col("version").eq(0)).count()).toBe(0);
  }
});

test.each([4, 8, 9])(
  "%i rows survive a consolidation whose tile ends between two versions of a cell",
  async (count) => {
    const uri = freshPath();
    const all = Array.from({ length: count }, (_, index) => index);
    const rows = (indices) => tableFromArrays({ i: Int32Array.from(indices), v: Int32Array.from(indices) });
    await writeTable(rows(all.slice(1)), uri, {
      dimensions: ["i"],
      sparse: true,
      capacity: 4,
      timestamp: 10,
    });
    await writeTable(rows([count < 8 ? 3 : 7]), uri, { ifExists: "update", timestamp: 10 });
    await writeTable(rows([0]), uri, { ifExists: "update", timestamp: 12 });
    await consolidate(uri);
    for (const options of [{}, { partitionCount: 2 }, { order: "row-major" as const }]) {
      const table = await readTable(uri, options);
      expect(columnOf(await table.compute(), "v").sort(), JSON.stringify(options)).toEqual(all);
    }
  },
);
