// What the planner saves, by the run's own count of bytes and tasks.
import * as tw from "tilewise";
import { beforeAll, describe, expect, test } from "vitest";

import { count, failure, withReport } from "../support/cells.js";
import { isLong } from "../support/effort.js";
import { freshPath, runScript } from "../support/scripts.js";

const tileBytes = 256 * 512 * 8;
let u, v;

beforeAll(async () => {
  [u, v] = await Promise.all(
    [1, 2].map(async (seed) =>
      tw.fromTileDB(
        (await tw.random.uniform([2048, 2048], { seed, chunks: [256, 512] }).toTileDB(freshPath())).uri,
      ),
    ),
  );
});

const bytesRead = async (value) => (await withReport(value))[1].bytesRead;

describe("reads", () => {
  test("a window reads only its tiles, through maps, transposes and a reduction's kept axes", async () => {
    expect(await bytesRead(u.mul(2).add(v).slice("250:260, 10:20").sum())).toBe(4 * tileBytes);
    expect(await bytesRead(u.exp().T.slice("::-1").at(5, 7))).toBe(tileBytes);
    expect(await bytesRead(u.sum({ axis: 0 }).slice(":100"))).toBe(8 * tileBytes);
  });

  test("sibling reductions read their sources once", async () => {
    expect(await bytesRead([u.min(), u.std(), u.mean({ axis: 0 }), u.argmax({ axis: 1 })])).toBe(u.nbytes);
    expect(await bytesRead([u.mul(u).sum(), v.mul(v).sum(), u.mul(v).sum()])).toBe(2 * u.nbytes);
  });

  test("a source that is needed twice is read twice rather than held", async () => {
    const [, report] = await withReport(u.sub(u.mean()).abs().max(), { workers: 1 });
    expect(report.bytesRead).toBe(2 * u.nbytes);
    expect(report.peakBytes).toBeLessThan(u.nbytes / 3);
  });

  test("shifted views, awkward steps and broadcast rows decode each tile once", async () => {
    const shifted = ["2:, 1:-1", ":-2, 1:-1", "1:-1, 2:", "1:-1, :-2"].map((index) => u.slice(index));
    expect(await bytesRead(shifted.reduce((total, next) => total.add(next)).sum())).toBe(u.nbytes);
    expect(await bytesRead(u.slice("::3, ::7").sum())).toBeLessThan(1.5 * u.nbytes);
    expect(await bytesRead(u.sub(v.at(0)).sum())).toBe(u.nbytes + 4 * tileBytes);
  });

  test("a window reaches the read through joins, padding, reshapes, overlap, products and the rest", async () => {
    const corner = (array) => bytesRead(array.slice(":9, :9").sum());
    const tilesRead = async (arrays) => {
      const counts: Record<string, number> = {};
      for (const [name, array] of Object.entries(arrays)) counts[name] = (await corner(array)) / tileBytes;
      return counts;
    };
    expect(
      await tilesRead({
        concat: tw.concat([u.slice("-4:"), v]),
        stack: tw.stack([u, v, u]).at(1),
        pad: tw.pad(u, 2),
        with: u.with("4, :", 0).slice("5:"),
        reshape: u.reshape([4, 512, 2048]).at(1),
        overlap: u.mapOverlap(({ data }) => data, { depth: 1 }),
        blocks: u.sum({ axis: 0, keepdims: true }).mapBlocks(({ data }) => data),
        product: u.matmul(v),
        scan: tw.cumulativeSum(u, { axis: 0 }),
        sort: tw.sort(u),
        groups: tw.groupBy(u, count(2048).mod(3), { groups: 3 }).sum(),
        rows: u.slice([3, 2000, 5]),
      }),
    ).toEqual({
      concat: 2,
      stack: 1,
      pad: 1,
      with: 1,
      reshape: 1,
      overlap: 4,
      blocks: 8,
      product: 12,
      scan: 1,
      sort: 4,
      groups: 8,
      rows: 2,
    });
  });

  test("grouped reductions share one pass, and an anomaly takes one more", async () => {
    const months = Array.from({ length: 2048 }, (_, row) => row % 12);
    const groups = tw.groupBy(u, months);
    expect(await bytesRead([groups.nanmean(), groups.std(), groups.max(), groups.count()])).toBe(u.nbytes);
    expect(await bytesRead(u.sub(groups.mean().slice(months)).max())).toBe(2 * u.nbytes);
  });

  test("a join that is needed twice is read twice rather than held", async () => {
    const joined = tw.concat([u, v]);
    const [, report] = await withReport(joined.sub(joined.mean()).max(), {
      workers: 1,
      memoryLimit: "64MiB",
    });
    expect([report.bytesRead, report.spilledBytes]).toEqual([2 * joined.nbytes, 0]);
  });

  test("explain tells the same story without reading", async () => {
    const text = u.mul(2).add(v).slice("250:260, 10:20").sum().explain();
    expect(text).toMatch(/read \[250:260, 10:20\] of .* tiles \[256, 512\]: 2 MiB/);
    expect(text).toMatch(/fuse multiply, add[^]*bytes to read: 4 MiB\nprojected memory: \d/);
    expect(u.mul(2).slice("0").explain({ optimize: false })).toMatch(/stage 3/);
  });
});

test("results do not depend on the scheduler, the workers, the budget or the chunks, to the bit", async () => {
  const build = (x) => [tw.sin(x).sum(), x.T.mul(v).var({ axis: 0 }), x.sub(x.mean({ axis: 0 })).std()];
  const bits = async (x, options) => (await tw.compute(build(x), options)).map(({ data }) => data);
  const expected = await bits(u, {});
  for (const options of [{ scheduler: "sync" }, { workers: 3 }, { workers: 1, memoryLimit: "32MiB" }])
    expect(await bits(u, options)).toEqual(expected);
  expect(await bits(u.rechunk([100, 77]), {})).toEqual(expected);
});

describe("large graphs and shapes", () => {
  test.each([true, false])("20,000 operations deep, with optimize: %s", async (optimize) => {
    let x = tw.zeros([3, 3]);
    for (let step = 0; step < 10_000; step++) x = x.add(1).T;
    expect(await x.sum().item({ optimize })).toBe(90_000);
  });

  test("a value that is used twice at every step is computed once", async () => {
    let [doubled, smoothed, centred] = [tw.ones(4), tw.arange(2000), tw.arange(5)];
    for (let step = 0; step < 500; step++) {
      doubled = doubled.add(doubled.slice("::-1"));
      smoothed = smoothed.slice("1:").add(smoothed.slice(":-1")).div(2);
      centred = centred.sub(centred.mean()).add(step);
    }
    expect(
      (await tw.compute([doubled.at(0), smoothed.at(0), centred.at(2)])).map((value) => value.get()),
    ).toEqual([2 ** 500, 250, 499]);
  });

  test("a thousand arrays in one sum, and a thousand results in one call", async () => {
    const arrays = Array.from({ length: 1000 }, (_, index) => tw.asarray([index, 1]));
    expect(await arrays.reduce((total, next) => total.add(next)).toArray()).toEqual([499500, 1000]);
    expect((await tw.compute(arrays.map((array) => array.sum()))).map((value) => value.get())).toEqual(
      arrays.map((_, index) => index + 1),
    );
  });

  test("thousands of arrays joined, at once or one by one, and a thousand assignments", async () => {
    const rows = Array.from({ length: 2000 }, (_, index) => tw.full([1, 2], index));
    expect(await tw.concat(rows).sum().item()).toBe(1999 * 2000);
    expect(
      await rows
        .reduce((joined, row) => tw.concat([joined, row]))
        .sum()
        .item(),
    ).toBe(1999 * 2000);
    let x = tw.zeros(1000);
    for (let place = 0; place < 1000; place++) x = x.with(place, place);
    expect(await x.sum().item()).toBe(499500);
  });

  test("positions beyond 2^32 are exact", async () => {
    expect(
      await count(2 ** 50)
        .slice("-2:")
        .toArray(),
    ).toEqual([2n ** 50n - 2n, 2n ** 50n - 1n]);
    expect(
      await tw
        .ones([2 ** 17, 2 ** 15 + 1], { dtype: "uint8" })
        .sum()
        .item(),
    ).toBe(2n ** 32n + 2n ** 17n);
    const far = tw.random.uniform([2 ** 20, 2 ** 20], { seed: 1 });
    expect(await far.at(2 ** 12, 0).item()).not.toBe(await far.at(0, 0).item());
  });

  test("a corner of a million chunks takes a few tasks", async () => {
    const [value, report] = await withReport(
      tw
        .ones([10 ** 6, 1000], { chunks: [1, 1000] })
        .add(1)
        .mul(2)
        .T.slice(":5, :5")
        .sum(),
    );
    expect(value.get()).toBe(100);
    expect(report.tasks).toBeLessThan(5);
  });

  test("tasks grow with the array, so that 100 TB takes a few hundred thousand", async () => {
    const uri = freshPath();
    await tw.createArray(uri, {
      dimensions: [256, 1024].map((tile, axis) => ({
        name: `d${axis}`,
        dtype: "int64",
        domain: [0, 3_600_000],
        tile,
      })),
      attributes: [{ name: "a", dtype: "float64" }],
    });
    const x = await tw.fromTileDB(uri);
    const tasks = Number(/^tasks: (\d+)/m.exec(x.sub(x.mean()).abs().max().explain())[1]);
    expect(x.nbytes).toBeGreaterThan(1e14);
    expect(tasks).toBeGreaterThan(1e5);
    expect(tasks).toBeLessThan(4e5);
  });

  test("a plan too large to hold is refused", async () => {
    const source = `
      const huge = tw.random.uniform([2 ** 25, 2 ** 25]);
      for (const build of [
        () => tw.sort(huge, { axis: null }),
        () => huge.slice(huge.gt(0)),
        () => huge.matmul(huge),
        () => tw.ones([1e5, 1e5], { chunks: 1 }).mapBlocks((block) => block),
      ]) {
        try {
          console.log(await build().sum().item());
        } catch (error) {
          console.log(error instanceof tw.TilewiseError ? error.code : error);
        }
      }`;
    // The planner gives up at a share of the heap, which it reaches sooner in a small one.
    const flags = isLong ? [] : ["--max-old-space-size=256"];
    expect((await runScript(source, { flags })).split("\n")).toEqual(Array(4).fill("TOO_LARGE"));
  });

  test("a result too large to hold is refused at once", async () => {
    const huge = tw.zeros([10 ** 6, 10 ** 6]);
    for (const call of [
      () => huge.compute(),
      () => tw.compute({ huge }),
      () => huge.toArray(),
      () => tw.zeros([10 ** 9, 0]).toArray(),
    ]) {
      expect(await failure(call)).toMatchObject({
        code: "TOO_LARGE",
        message: expect.stringContaining("toTileDB"),
      });
    }
  });
});

test("the sum of a window across four tiles is one task", async () => {
  const { uri } = await tw.ones([512, 2048]).toTileDB(freshPath(), { tile: [256, 1024] });
  const window = (await tw.fromTileDB(uri)).slice("200:300, 1000:1100");
  const [sum, { operations }] = await withReport(window.sum());
  expect(sum.get()).toBe(100 * 100);
  expect(operations).toEqual({ sum: expect.objectContaining({ tasks: 1 }), collect: expect.anything() });
});
