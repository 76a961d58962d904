import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { count, expectArray, failure, withReport } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { python } from "../support/python.js";
import { schedulers } from "../support/schedulers.js";
import { freshPath, runScript } from "../support/scripts.js";

const grid = (chunks): any =>
  tw.asarray(
    [
      [0, 1, 2, 3],
      [4, 5, 6, 7],
      [8, 9, 10, 11],
    ],
    { chunks },
  );
const total = ({ data }) => Float64Array.of(data.reduce((sum, value) => sum + value, 0));

describe.each(allSchedulers)("on %s", (scheduler) => {
  const valuesOf = async (x) => {
    const values = await x.toArray({ scheduler });
    expect(await x.toArray({ scheduler, optimize: false })).toEqual(values);
    return values;
  };

  test("a function gets exactly each block, and its place", async () => {
    const describeBlock = ({ data, shape, stride, offset }, info) =>
      Float64Array.of(
        ...info.index,
        ...info.offset,
        ...shape,
        ...stride,
        offset,
        data.buffer.byteLength,
        data[1] ?? -1,
      );
    const described = await valuesOf(
      grid([3, 2])
        .T.slice("1:")
        .mapBlocks(describeBlock, { chunks: [1, 11] }),
    );
    expect(described).toEqual([
      [0, 0, 0, 0, 1, 3, 3, 1, 0, 24, 5],
      [1, 0, 1, 0, 2, 3, 3, 1, 0, 48, 6],
    ]);
  });

  test("a slice does not change the blocks that the function sees", async () => {
    const centred = grid([2, 2]).mapBlocks(({ data }) => data.map((value) => value - data[0]));
    expect(await valuesOf(centred.slice("1:, 1:3"))).toEqual([
      [5, 4],
      [1, 0],
    ]);
    expect((await withReport(centred.at(0, 0), { scheduler }))[1].operations.mapBlocks.tasks).toBe(1);
  });

  test("dtype, chunks, dropAxis and newAxis", async () => {
    const x = grid([2, 2]);
    expect(await valuesOf(x.mapBlocks(({ data }) => Uint8Array.from(data), { dtype: "bool" }).sum())).toBe(
      11n,
    );
    expect(await valuesOf(x.mapBlocks(total, { chunks: [1, 1] }))).toEqual([
      [10, 18],
      [17, 21],
    ]);
    expect(await valuesOf(x.mapBlocks(({ data }) => data.slice(-2), { dropAxis: 0 }))).toEqual([
      8, 9, 10, 11,
    ]);
    expect(await valuesOf(x.mapBlocks(total, { dropAxis: [0, 1] }))).toBe(66);
    expect(
      await valuesOf(
        tw
          .arange(3, { chunks: 2 })
          .mapBlocks(({ data }) => Float64Array.of(...data, ...data), { newAxis: 0, chunks: [2, [2, 1]] }),
      ),
    ).toEqual([
      [0, 1, 2],
      [0, 1, 2],
    ]);
    expect(await valuesOf(x.mapBlocks(async (block) => block.step(-1, 1)).slice(":, 0"))).toEqual([4, 0, 8]);
  });

  test("several arrays need no aligning, and broadcast", async () => {
    const sum = (a, b, row) =>
      a.data.map((value, index) => value + b.data[index] + Number(row.data[index % row.size]));
    expect(await valuesOf(tw.mapBlocks(sum, [grid([2, 3]), grid([1, 4]), count(4)]).at(2))).toEqual([
      16, 19, 22, 25,
    ]);
  });

  test("empty chunks", async () => {
    const x = tw.arange(3, { chunks: [[2, 0, 1]] });
    expect(await valuesOf(x.mapBlocks(({ data }) => data.map((value) => -value - 1)))).toEqual([-1, -2, -3]);
    expect(await valuesOf(x.mapBlocks(({ size }) => Float64Array.of(size), { chunks: [1] }))).toEqual([
      2, 0, 1,
    ]);
    expect(await valuesOf(tw.zeros([0, 2]).mapBlocks(total, { chunks: [1, 1] }))).toEqual([[0]]);
  });

  test("a block of another dtype, size or shape is an error", async () => {
    const faults: [RegExp, (block) => unknown][] = [
      [/holds float32, but the dtype is float64/, ({ data }) => Float32Array.from(data)],
      [/size 1\), but should have \[3, 4\]/, total],
      [/shape \[4, 3\]/, (block) => block.transpose(1, 0)],
      [/must be an ndarray or a typed array, not undefined/, () => undefined],
    ];
    for (const [message, task] of faults)
      expect((await failure(() => grid(-1).mapBlocks(task).compute({ scheduler }))).message).toMatch(message);
  });

  test("a function that changes or keeps its block harms nobody else's data", async () => {
    const x = await tw.ones([400, 400], { chunks: 200 }).persist({ scheduler });
    const kept: Float64Array[] = [];
    const spoiled = x.mapBlocks(({ data }) => data.fill(5));
    const hoarded = x.mapBlocks(
      ({ data }) => (kept.forEach((earlier) => earlier.fill(7)), kept.push(data), data),
      { local: true },
    );
    expect(
      (await tw.compute([spoiled.max(), hoarded.max(), x.max()], { scheduler })).map((value) => value.get()),
    ).toEqual([5, 1, 1]);
    await tw.full([400, 400], 3).add(x).compute({ scheduler });
    expect(kept.map((data) => [...new Set(data)])).toEqual([[7], [7], [7], [1]]);
  });

  test("toDelayed and fromDelayed", async () => {
    const blocks = grid([2, [3, 0, 1]])
      .add(1)
      .toDelayed();
    expect((await tw.compute(blocks, { scheduler })).map(({ shape }) => shape.join())).toEqual([
      "2,3",
      "2,0",
      "2,1",
      "1,3",
      "1,0",
      "1,1",
    ]);
    const doubled = tw.fromDelayed(
      blocks[2].map(({ data }) => data.map((value) => 2 * value)),
      { shape: [2, 1], dtype: "float64" },
    );
    expect(await valuesOf(doubled.add(1))).toEqual([[9], [17]]);
    expect(
      await tw.compute(
        blocks.map((block) => block.map(({ size }) => size)),
        { scheduler },
      ),
    ).toEqual([6, 0, 2, 3, 0, 1]);
    expect(
      (
        await failure(() =>
          tw.fromDelayed(blocks[0], { shape: [5], dtype: "float64" }).compute({ scheduler }),
        )
      ).code,
    ).toBe("SHAPE_MISMATCH");
  });

  test("persisted blocks are computed once, serve any scheduler, and outlive the workers", async () => {
    const x = await tw
      .zeros([600, 600], { chunks: 300 })
      .mapBlocks(({ data }) => data.map(() => Math.random()))
      .persist({ scheduler });
    const sums = [await x.sum().item()];
    for (const other of schedulers) {
      if (other !== "sync")
        await failure(() =>
          tw
            .delayed(() => process.exit(1))()
            .compute({ scheduler: other }),
        );
      sums.push(await x.sum().item({ scheduler: other }));
    }
    expect([new Set(sums).size, x.chunks]).toEqual([
      1,
      [
        [300, 300],
        [300, 300],
      ],
    ]);

    const derived = x.add(1);
    await x[Symbol.asyncDispose]();
    await x.release();
    expect((await failure(() => derived.sum().item({ scheduler }))).message).toMatch(/has been released/);
  });
});

test("every scheduler gives the same bits", async () => {
  const { uri } = await tw.random.uniform([1500, 1500], { seed: 2, chunks: 400 }).toTileDB(freshPath());
  const x = (await tw.fromTileDB(uri, { chunks: [500, 700], dtype: "float64" })).mapBlocks(({ data }) =>
    data.map((value) => value * 1.1),
  );
  const results = [];
  for (const scheduler of allSchedulers)
    results.push(
      (await tw.compute([tw.exp(x).sum(), x.T.sub(x.mean({ axis: 0 })).var({ axis: 1 })], { scheduler })).map(
        ({ data }) => data,
      ),
    );
  expect(results.slice(1)).toEqual([results[0], results[0], results[0]]);
});

test("chunks smaller than tiles still decode each tile once", async () => {
  const { uri } = await tw.ones([1024, 1024]).toTileDB(freshPath(), { tile: 512 });
  const x = await tw.fromTileDB(uri, { chunks: 64 });
  expect((await withReport(x.mapBlocks((block) => block).sum()))[1].bytesRead).toBe(x.nbytes);
});

test("a persisted array that is forgotten is freed", async () => {
  const source = `
    for (let round = 0; round < 40; round++) await tw.random.uniform([2 ** 23]).persist();
    console.log(process.resourceUsage().maxRSS / 1024);`;
  expect(Number(await runScript(source))).toBeLessThan(800);
});

describe("mapOverlap drops and adds axes as mapBlocks does", () => {
  const x = tw.arange(35, { chunks: 5 }).reshape(5, 7).rechunk([2, 3]);
  /** Each row's sum, plus the sums of the rows beside it. */
  const rowsAround = ({ data, shape: [rows, columns] }) => {
    const sums = Float64Array.from({ length: rows }, (_, row) =>
      data.subarray(row * columns, (row + 1) * columns).reduce((total, value) => total + value),
    );
    return sums.map((sum, row) => (sums[row - 1] ?? 0) + sum + (sums[row + 1] ?? 0));
  };

  test.each([
    ["none", "constant"],
    ["periodic", "wrap"],
    ["nearest", "edge"],
  ] as const)("with boundary %s", async (boundary, mode) => {
    const [summed, paired] = await python(
      `
      x = np.arange(35.0).reshape(5, 7)
      sums = np.pad(x, 1, mode).sum(1)
      around = sums[:-2] + sums[1:-1] + sums[2:]
      result = [around, np.stack([around, -around])]`,
      { mode },
    );
    const options = { depth: 1, boundary, dropAxis: 1 };
    await expectArray(x.mapOverlap(rowsAround, options), summed);
    await expectArray(x.mapOverlap(rowsAround, { ...options, newAxis: 0 }), { ...summed, shape: [1, 5] });
    const withNegatives = (block) => {
      const around = rowsAround(block);
      return Float64Array.of(...around, ...around.map((value) => -value));
    };
    const pairs = x.mapOverlap(withNegatives, { ...options, newAxis: 0, chunks: [2, 2] });
    await expectArray(pairs, paired);
    expect(await pairs.slice("1, 3:").toArray()).toEqual([...paired.data.slice(8)]);
  });

  test("and with trim: false the function leaves the halo off", async () => {
    const inner = (block) => rowsAround(block).slice(1, -1);
    const options = { depth: { 0: 1 }, boundary: 0, dropAxis: 1 };
    expect(await x.mapOverlap(inner, { ...options, trim: false }).toArray()).toEqual(
      await x.mapOverlap(rowsAround, options).toArray(),
    );
  });
});
