import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import { expect, test } from "vitest";

import { cells, count, edgeValues, failure, lazy, plainDTypes } from "../support/cells.js";
import { python } from "../support/python.js";
import { freshFolder, freshPath } from "../support/scripts.js";
import { readInPython } from "../support/stored.js";

test.each([...plainDTypes, "datetime64[ms]", "datetime64[D]", "timedelta64[us]"])(
  "%s reads back in TileDB-Py, with Dask's schema",
  async (dtype) => {
    const values = cells(dtype, [...edgeValues(dtype), ...edgeValues(dtype)], [2, edgeValues(dtype).length]);
    const { uri } = await lazy(values, { chunks: [1, 2] }).toTileDB(freshPath());
    expect(await readInPython(uri)).toEqual(values);
    const schemas = await python(
      `
    import dask.array as da
    da.from_array(values, chunks=(1, 2)).to_tiledb(theirs)
    result = [repr(tiledb.ArraySchema.load(path)) for path in (uri, theirs)]
    `,
      { uri, values, theirs: freshPath() },
    );
    expect(schemas[0]).toBe(schemas[1]);
  },
);

test("Dask reads a large array, written in few fragments", async () => {
  const x = tw.random.uniform([3001, 4099], { seed: 4, chunks: [7, 50] });
  const { uri, fragments, timestamp } = await x.toTileDB(freshPath());
  const [total, tileBytes, listed, newest] = await python(
    `
    import dask.array as da
    x = da.from_tiledb(uri)
    listed = tiledb.array_fragments(uri)
    result = [float(x.sum().compute()), int(np.prod(x.chunksize)) * 8, len(listed), max(t[1] for t in listed.timestamp_range)]
    `,
    { uri },
  );
  expect(total).toBeCloseTo(await x.sum().item(), 6);
  expect(fragments).toBeLessThanOrEqual(4);
  expect([listed, newest]).toEqual([fragments, timestamp]);
  expect(tileBytes / 2 ** 20).toSatisfy((size) => size >= 1 && size <= 4);
});

test("huge chunks are divided into tiles", async () => {
  const { uri } = await tw.ones([2048, 2048], { chunks: -1 }).toTileDB(freshPath());
  expect((await tw.fromTileDB(uri)).chunks.map(([first]) => first)).toEqual([512, 1024]);
});

test("irregular chunks, a named attribute and a folder that does not exist yet", async () => {
  const { uri } = await tw.toTileDB(
    count(10, { chunks: 4 }).slice("1:"),
    join(freshPath(), "deep", "array"),
    { attribute: "kelvin" },
  );
  expect(await readInPython(uri, { attribute: "kelvin" })).toEqual(
    cells("int64", [1, 2, 3, 4, 5, 6, 7, 8, 9]),
  );
});

test("times keep every digit", async () => {
  for (const [dtype, value] of [
    ["datetime64[ms]", -2208988800000n],
    ["datetime64[us]", 2n ** 53n + 1n],
  ] as const) {
    const { uri } = await tw.asarray([value], { dtype }).toTileDB(freshPath());
    expect(await (await tw.fromTileDB(uri, { dtype })).item()).toBe(value);
  }
});

test("a target that exists is refused, and left as it was", async () => {
  const { uri } = await count(3).toTileDB(freshPath());
  const [folder, file] = [freshFolder(), freshPath()];
  for (const path of [join(folder, "notes"), file]) writeFileSync(path, "precious");
  for (const target of [uri, folder, file])
    expect((await failure(() => count(5).toTileDB(target))).code).toBe("ALREADY_EXISTS");
  expect([await readInPython(uri), readdirSync(folder)]).toEqual([cells("int64", [0, 1, 2]), ["notes"]]);
});

test("a write that fails leaves nothing", async () => {
  const folder = freshFolder();
  const failsAtTheEnd = tw.pow(1n, count(10_000_000).neg().add(9_999_990n));
  expect((await failure(() => failsAtTheEnd.toTileDB(join(folder, "array")))).code).toBe("INVALID_VALUE");
  expect(readdirSync(folder)).toEqual([]);
});

test("what TileDB cannot hold is refused with the reason", async () => {
  const uri = freshPath();
  for (const x of [tw.zeros([]), tw.zeros([0, 2]), tw.zeros(2, { dtype: "timedelta64[D]" })])
    expect((await failure(() => x.toTileDB(uri))).code).toBe("UNSUPPORTED");
  expect(existsSync(uri)).toBe(false);
});

test("tiles of one cell make smaller fragments, since libtiledb needs memory for each tile", async () => {
  const options = { tile: [1, 1], memoryLimit: "32MiB", workers: 2 };
  const { uri, fragments } = await tw.ones([200, 200]).toTileDB(freshPath(), options);
  expect(fragments).toBeGreaterThan(4);
  expect(await (await tw.fromTileDB(uri)).sum().item()).toBe(200 * 200);
});
