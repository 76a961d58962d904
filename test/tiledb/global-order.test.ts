// Where tilewise sorts rows or cuts tiles itself, its fragment must be the one that libtiledb makes, byte for byte.
import { readdirSync } from "node:fs";
import { join } from "node:path";

import { tableFromArrays, tableFromIPC } from "apache-arrow";
import fc from "fast-check";
import * as tw from "tilewise";
import { readTable, writeTable } from "tilewise/table";
import { beforeAll, expect, test } from "vitest";

import { failure, lazy } from "../support/cells.js";
import { runs } from "../support/effort.js";
import { python } from "../support/python.js";
import { arrowFromPython, columnOf, pyarrow } from "../support/rows.js";
import { freshPath } from "../support/scripts.js";

const update = { ifExists: "update", scheduler: "sync" } as const;
const seeds = fc.noBias(fc.nat());
const differingFiles = (twins) => python("result = global_order.differing_files(ours, theirs)", twins);

beforeAll(() => python("import global_order; from random import Random"));

async function checkSparse(seed: number, rows: number, rank: number) {
  const twins = { ours: freshPath(), theirs: freshPath() };
  const given = await pyarrow(
    "result = to_ipc(global_order.sparse_case(Random(seed), ours, theirs, rows, rank))",
    { ...twins, seed, rows, rank },
  );
  await writeTable(tableFromIPC(Buffer.from(given, "base64")), twins.ours, update);
  expect(await differingFiles(twins)).toEqual([]);
}

test("sparse rows are stored as libtiledb would sort them", () =>
  fc.assert(
    fc.asyncProperty(seeds, fc.constantFrom(1, 2, 30, 400), fc.integer({ min: 1, max: 4 }), checkSparse),
    runs(30),
  ));

test("so are rows that take several batches", () =>
  fc.assert(
    fc.asyncProperty(seeds, (seed) => checkSparse(seed, 30_000, 3)),
    runs(1),
  ));

test("a last tile of nulls leaves the statistics right", async () => {
  const uri = freshPath();
  const table = await arrowFromPython(
    'pa.table({"d": [2, 1, 0], "a": [None, 5.0, 4.0], "b": pa.array([None, b"cd", b"ab"], pa.binary(2))})',
  );
  await writeTable(table, uri, { dimensions: ["d"], capacity: 2 });
  const found = await python(
    'with tiledb.open(uri) as array: result = array.query().agg({"a": ["min", "max", "null_count"]})[:]',
    { uri },
  );
  expect(found).toEqual({ min: 4, max: 5, null_count: 1 });
});

test("whole dense tiles are stored as libtiledb would cut them", () =>
  fc.assert(
    fc.asyncProperty(seeds, async (seed) => {
      const twins = { ours: freshPath(), theirs: freshPath() };
      const { values, offset } = await python(
        "result = global_order.dense_case(Random(seed), ours, theirs)",
        {
          ...twins,
          seed,
        },
      );
      await tw.toTileDB({ wide: lazy(values.wide), narrow: lazy(values.narrow) }, twins.ours, {
        ...update,
        offset,
      });
      expect(await differingFiles(twins)).toEqual([]);
    }),
    runs(30),
  ));

/** Rows of 16 bytes, of which a batch of 1 MiB takes 65,536. They are given in falling order. */
const batchRows = 2 ** 16;
const falling = BigInt64Array.from({ length: 2 * batchRows }, (_, row) => BigInt(2 * batchRows - 1 - row));
const layout = { dimensions: ["d"], capacity: 1024, scheduler: "sync" } as const;
const repeating = (value: number) =>
  tableFromArrays({ d: falling.map((d) => (d === BigInt(value + 1) ? d - 1n : d)), a: falling });

test.each([batchRows - 2, batchRows - 1, batchRows])("a duplicate of row %i is found", async (value) => {
  const uri = freshPath();
  await writeTable(tableFromArrays({ d: [-1n], a: [0n] }), uri, layout);
  const error = await failure(() => writeTable(repeating(value), uri, update));
  expect([error.code, error.message]).toEqual([
    "INVALID_VALUE",
    expect.stringContaining(`same coordinates (${value})`),
  ]);
  expect(readdirSync(join(uri, "__fragments"))).toHaveLength(1);
});

test("rows at one position keep their order, which shows that the sort is ours", async () => {
  const [uri, a] = [freshPath(), Int32Array.from({ length: 1000 }, (_, row) => row)];
  await writeTable(tableFromArrays({ d: a.map((row) => row % 2), a }), uri, {
    ...layout,
    allowsDuplicates: true,
  });
  const found = await python('with tiledb.open(uri) as array: result = array.query(order="U")[:]["a"]', {
    uri,
  });
  expect(found.data).toEqual(a.toSorted((first, second) => (first % 2) - (second % 2)));
});

test("libtiledb drops duplicates if it is asked to", async () => {
  const uri = freshPath();
  await writeTable(repeating(7), uri, { ...layout, storageOptions: { "sm.dedup_coords": true } });
  const found = await python('with tiledb.open(uri) as array: result = array.query(order="U")[:]["d"]', {
    uri,
  });
  expect(found.data).toEqual(falling.filter((d) => d !== 8n).reverse());
});

test.each([
  ["Hilbert order", [3, 0, 2, 1], { cellOrder: "hilbert" }],
  ["floats", [0.5, -2.5, 7.25, -0.125], {}],
] as any)("libtiledb still sorts %s", async (_, d, options) => {
  const uri = freshPath();
  const dtype = d.every(Number.isInteger) ? "int32" : "float64";
  await writeTable(tableFromArrays({ d, a: d }), uri, {
    dimensions: [{ name: "d", dtype, domain: [-8, 8] }],
    ...options,
  });
  expect(columnOf(await (await readTable(uri, { order: "row-major" })).compute(), "a")).toEqual(
    d.toSorted((a, b) => a - b),
  );
});
