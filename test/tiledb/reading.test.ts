import { mkdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, edgeValues, expectArray, failure, plainDTypes } from "../support/cells.js";
import { python } from "../support/python.js";
import { freshFolder, freshPath } from "../support/scripts.js";
import { store } from "../support/stored.js";

const tens = cells("int64", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
const units = ["Y", "M", "W", "D", "h", "m", "s", "ms", "us", "ns", "ps", "fs", "as"];

test.each([
  ...plainDTypes,
  ...units.map((unit) => `datetime64[${unit}]`),
  ...units.slice(4).map((unit) => `timedelta64[${unit}]`),
])("%s, as TileDB-Py wrote it", async (dtype) => {
  const values = cells(dtype, edgeValues(dtype));
  await expectArray(
    await tw.fromTileDB(await store(values, { tile: [4], compressed: true }), { dtype }),
    values,
  );
});

test.each([
  ["int8", -128],
  ["uint8", 240],
  ["int32", 1],
  ["int32", -5],
  ["int64", -(2n ** 62n)],
  ["uint64", 2n ** 63n + 5n],
])("a %s domain from %s has positions from 0", async (coordinates, origin) => {
  const x = await tw.fromTileDB(await store(tens, { coordinates, origin: [origin], tile: [3] }));
  expect([x.shape, await x.at(0).item(), await x.at(-1).item(), await x.sum().item()]).toEqual([
    [10],
    0n,
    9n,
    45n,
  ]);
});

test("what Dask wrote reads back, in its chunks", async () => {
  const uri = freshPath();
  const expected = await python(
    `
    import dask.array as da
    result = np.random.default_rng(1).random((50, 70, 3))
    da.from_array(result, chunks=(20, 35, 2)).to_tiledb(uri)
    `,
    { uri },
  );
  const x = await tw.fromTileDB(uri, { storageOptions: { "sm.mem.total_budget": 2 ** 30 } });
  expect(x.chunks).toEqual([
    [20, 20, 10],
    [35, 35],
    [2, 1],
  ]);
  await expectArray(x, expected);
  expect((await tw.fromTileDB(uri, { chunks: [25, -1, "auto"] })).chunks[0]).toEqual([25, 25]);
});

describe("an array with two attributes, partly written", () => {
  const make = async () => {
    const uri = freshPath();
    await python(
      `
      domain = tiledb.Domain(tiledb.Dim("d", (0, 3), 2, dtype="int32"))
      attributes = [tiledb.Attr("one", dtype="int32", fill=-1), tiledb.Attr("ten", dtype="float64")]
      tiledb.Array.create(uri, tiledb.ArraySchema(domain, attributes))
      with tiledb.open(uri, "w") as array:
          array[0:3] = {"one": np.full(3, 1), "ten": np.full(3, 10.0)}
      `,
      { uri },
    );
    return uri;
  };

  test("keeps them apart, and gives fill values for the rest", async () => {
    const uri = await make();
    const [one, ten] = await Promise.all(
      ["one", "ten"].map((attribute) => tw.fromTileDB(uri, { attribute })),
    );
    expect([await one.toArray(), await one.add(ten).toArray()]).toEqual([
      [1, 1, 1, -1],
      [11, 11, 11, NaN],
    ]);
  });

  test("names them when the choice is missing or wrong", async () => {
    const uri = await make();
    expect((await failure(() => tw.fromTileDB(uri))).message).toMatch(/several attributes: "one", "ten"/);
    expect(await failure(() => tw.fromTileDB(uri, { attribute: "tem" }))).toMatchObject({
      code: "NOT_FOUND",
      message: expect.stringMatching(/"tem".*Did you mean "ten"/),
    });
    expect((await failure(() => tw.fromTileDB(uri, { attribute: "one", dtype: "int64" }))).message).toMatch(
      /holds int32, not int64/,
    );
  });
});

test("where there is no array, the error says so", async () => {
  const [missing, empty, file, other] = [freshPath(), freshFolder(), freshPath(), freshFolder()];
  writeFileSync(file, "text");
  mkdirSync(join(other, "photos"));
  for (const uri of [missing, empty, file, other]) {
    expect(await failure(() => tw.fromTileDB(uri))).toMatchObject({
      code: "NOT_FOUND",
      message: expect.stringContaining(uri),
    });
  }
});

test("a long scan outlives the contexts that it wears out", async () => {
  const values = cells(
    "int32",
    new Int32Array(700 * 6000).map((_, index) => index),
  );
  const x = await tw.fromTileDB(await store(values, { tile: [100] }));
  expect(
    await x
      .slice("::6000")
      .rechunk(1)
      .mapBlocks((block) => block)
      .sum()
      .item({ workers: 1 }),
  ).toBe(6000n * 699n * 350n);
});
