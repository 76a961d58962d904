import fc from "fast-check";
import ndarray from "ndarray";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { expectArray, failure } from "../support/cells.js";
import { python } from "../support/python.js";

describe("asarray", () => {
  test.each([
    [
      [
        [1, 2],
        [3, 4],
      ],
      "float64",
      [2, 2],
    ],
    [[1n, -2n], "int64", [2]],
    [[1n, 2n ** 63n], "uint64", [2]],
    [[true, false], "bool", [2]],
    [[], "float64", [0]],
    [[[], []], "float64", [2, 0]],
    [7, "float64", []],
  ])("keeps %o", async (data, dtype, shape) => {
    const x = tw.asarray(data as any);
    expect([x.dtype, x.shape, await x.toArray()]).toEqual([dtype, shape, data]);
  });

  test("takes dates, rows of typed arrays, and flat data with a shape", async () => {
    expect(await tw.asarray([new Date(5)]).toArray()).toEqual([5n]);
    expect(await tw.asarray([new Date("1969-12-31T23:00Z")], { dtype: "datetime64[D]" }).toArray()).toEqual([
      -1n,
    ]);
    expect(tw.asarray([Int16Array.of(1), Int16Array.of(2)]).dtype).toBe("int16");
    expect(await tw.asarray(Int8Array.of(1, 2, 3, 4), { shape: [2, 2] }).toArray()).toEqual([
      [1, 2],
      [3, 4],
    ]);
  });

  test("follows an ndarray's strides", async () => {
    for (const data of [Float32Array.of(0, 1, 2, 3, 4, 5), [0, 1, 2, 3, 4, 5]]) {
      const view = ndarray(data, [2, 3]).transpose(1, 0).step(-1, 1).lo(1, 0);
      expect(await tw.asarray(view as any).toArray()).toEqual([
        [1, 4],
        [0, 3],
      ]);
    }
  });

  test.each([3, 300_000])("copies %i cells unless told not to", async (length) => {
    const data = new Float64Array(length);
    const [copied, shared] = [tw.asarray(data), tw.asarray(data, { copy: false })];
    data.fill(1);
    expect([await copied.sum().item(), await shared.sum().item()]).toEqual([0, length]);
  });

  test("a result is the caller's to change", async () => {
    const x = tw.asarray([1, 2]);
    (await x.compute()).data.fill(9);
    expect(await x.toArray()).toEqual([1, 2]);
  });
});

test("zeros, ones and full", async () => {
  expect(await tw.zeros([1, 2]).toArray()).toEqual([[0, 0]]);
  expect(await tw.ones(2, { dtype: "bool" }).toArray()).toEqual([true, true]);
  expect(await tw.full([], 2n ** 60n + 1n).item()).toBe(2n ** 60n + 1n);
  expect(await tw.full([1], -0).item()).toBe(-0);
});

test("arange agrees with NumPy to the bit", async () => {
  const bound = fc.oneof(
    fc.integer({ min: -40, max: 40 }),
    fc.integer({ min: -400, max: 400 }).map((value) => value / 10),
  );
  const cases = fc.sample(
    fc.tuple(
      bound,
      bound,
      bound.filter((step) => step !== 0).map((step) => step / 7),
      fc.constantFrom("float64", "float32", "int32"),
    ),
    400,
  );
  cases.push([0, 10, 3, "int64"], [5, 0, -1, "uint8"], [0, 300, 1, "int8"], [3, 3, 1, "float64"]);
  const expected = await python("result = [np.arange(*case[:3], dtype=case[3]) for case in cases]", {
    cases,
  });
  for (const [index, [start, stop, step, dtype]] of cases.entries()) {
    await expectArray(
      tw.arange(start, stop, step, { dtype }),
      expected[index],
      { scheduler: "sync" },
      { ignoreZeroSign: true },
      String(cases[index]),
    );
  }
});

test("arange takes its options after any number of bounds", async () => {
  expect(await tw.arange(3, { dtype: "int8" }).toArray()).toEqual([0, 1, 2]);
  expect(await tw.arange(1n, 3n).toArray()).toEqual([1n, 2n]);
  expect(tw.arange(6, undefined, undefined, { chunks: 4 }).chunks).toEqual([[4, 2]]);
  expect(await tw.arange(new Date(0), new Date(2000), 1000).toArray()).toEqual([0n, 1000n]);
  expect((await failure(() => tw.arange(0, 1, 0))).message).toMatch(/step must not be zero/);
});

describe("random.uniform", () => {
  test("depends on the seed and the position alone", async () => {
    const whole = await tw.random.uniform([300, 2000], { seed: 7 }).compute();
    const part = await tw.random
      .uniform([300, 2000], { seed: 7, chunks: [7, 13] })
      .slice("::-3, 1999")
      .toArray({ scheduler: "sync" });
    expect(part).toEqual(Array.from({ length: 100 }, (_, index) => whole.get(299 - 3 * index, 1999)));
    expect(await tw.random.uniform(1, { seed: 8 }).item()).not.toBe(whole.get(0, 0));
  });

  test("without a seed, each array has its own and keeps it", async () => {
    const [x, y] = [tw.random.uniform(4), tw.random.uniform(4)];
    expect(await x.toArray()).toEqual(await x.toArray());
    expect(await x.eq(y).sum().item(), "equal cells").toBe(0n);
  });

  test.each(["float64", "float32"] as const)(
    "%s is uniform, and unrelated to its neighbours and to the next seed",
    async (dtype) => {
      const [x, y] = [0, 1].map((seed) => tw.random.uniform(4e6, { seed, dtype }).sub(0.5));
      const figures = [
        x.mean(),
        x.var().sub(1 / 12),
        x.mul(y).mean(),
        x.slice("1:").mul(x.slice(":-1")).mean(),
        x.min().add(0.5),
        x.max().sub(0.5),
      ];
      for (const figure of await tw.compute(figures)) expect(Math.abs(figure.get())).toBeLessThan(6e-4);
      expect(await x.max().item()).toBeLessThan(0.5);
    },
  );
});

describe("chunks", () => {
  const chunksOf = (chunks) => tw.zeros([5, 6], { chunks }).chunks;

  test("take each form", () => {
    expect(chunksOf(4)).toEqual([
      [4, 1],
      [4, 2],
    ]);
    expect(chunksOf([-1, [1, 0, 5]])).toEqual([[5], [1, 0, 5]]);
    expect(chunksOf("auto")).toEqual([[5], [6]]);
    expect(tw.zeros([2048, 2048], { chunks: "8MiB" }).chunks).toEqual([
      [1024, 1024],
      [1024, 1024],
    ]);
    expect(tw.zeros([300, 1024], { chunks: ["1MiB", -1] }).chunks).toEqual([[128, 128, 44], [1024]]);
  });

  test("follow slices, transposes, broadcasts and reductions", () => {
    const x = tw.zeros([10, 6], { chunks: [4, 3] });
    expect(x.slice("1:, ::-2").chunks).toEqual([
      [3, 4, 2],
      [2, 1],
    ]);
    expect(x.T.slice(":, ::3").chunks).toEqual([
      [3, 3],
      [2, 1, 1],
    ]);
    expect(x.add(tw.zeros(6, { chunks: 2 })).chunks).toEqual([
      [4, 4, 2],
      [2, 2, 2],
    ]);
    expect(x.sum({ axis: 0, keepdims: true }).chunks).toEqual([[1], [3, 3]]);
  });
});
