// Reductions of sliding windows take each cell a fixed number of times, however wide the windows are.
import * as tw from "tilewise";
import { expect, test } from "vitest";

import { lazy, withReport } from "../support/cells.js";
import { expectNumPy, expectSameBits, numpy, storedAs } from "../support/numpy.js";

const close = { ulps: 64, absolute: 1e-12, ignoreZeroSign: true };
const names = [
  "sum",
  "mean",
  "prod",
  "min",
  "max",
  "var",
  "std",
  "nansum",
  "nanmean",
  "nanmax",
  "nanstd",
  "any",
];

test.each([
  [[5000], 0, 17],
  [[301], 0, 290],
  [[200, 3], 0, 21],
  [[70, 300], 0, 33],
  [[5, 64, 9], 1, 32],
])("windows of %j along axis %i, %i wide, agree with NumPy", async (shape, axis, width) => {
  const x = await numpy(
    `rng.choice([np.nan, np.inf, 0, *rng.uniform(0.5, 1.5, 300)], ${JSON.stringify(shape)})`,
  );
  for (const name of names) {
    const reduced = tw[name](tw.slidingWindowView(lazy(x), width, { axis }), { axis: -1 });
    expect(reduced.explain()).toContain("sliding");
    await expectNumPy(reduced, `np.${name}(swv(x, ${width}, ${axis}), -1)`, { x }, close);
  }
});

test.each(["bool", "int8", "uint16", "int64", "uint64", "float32"])(
  "boxes of %s agree with NumPy",
  async (dtype) => {
    const x = await numpy(`rng.integers(-100, 100, (60, 4, 50)).astype("${dtype}")`);
    const boxes = tw.slidingWindowView(lazy(x), [7, 9], { axis: [0, 2] });
    for (const name of ["sum", "min", "max", "all"]) {
      for (const axis of [
        [3, 4],
        [1, 3, 4],
        [0, 2, 3, 4],
      ])
        await expectNumPy(tw[name](boxes, { axis }), `np.${name}(swv(x, (7, 9), (0, 2)), (${axis.join()}))`, {
          x,
        });
    }
  },
);

test("windows may be sliced, computed on and combined", async () => {
  const x = await numpy("rng.random((900, 5))");
  const windows = tw.slidingWindowView(lazy(x), 40, { axis: 0 });
  const cases = {
    "w[3::5].sum(-1)": windows.slice("3::5").sum({ axis: -1 }),
    "w[::-1].max(-1)": windows.slice("::-1").max({ axis: -1 }),
    "w[::-2, :, ::-1].sum(-1)": windows.slice("::-2, :, ::-1").sum({ axis: -1 }),
    "w[::2, :, ::2].sum(-1)": windows.slice("::2, :, ::2").sum({ axis: -1 }),
    "w.mean(-1)[800:100:-7, 1:]": windows.mean({ axis: -1 }).slice("800:100:-7, 1:"),
    "(w[1:] * w[:-1] + x[0, :, None]).sum(-1)": windows
      .slice("1:")
      .mul(windows.slice(":-1"))
      .add(lazy(x).slice(0, ":", tw.newaxis))
      .sum({ axis: -1 }),
    "(w * np.arange(40)).sum(-1)": windows.mul(tw.arange(40)).sum({ axis: -1 }),
    "(w - w.mean(-1, keepdims=True)).max(-1)": windows
      .sub(windows.mean({ axis: -1, keepdims: true }))
      .max({ axis: -1 }),
    "w.var((1, 2))": windows.var({ axis: [1, 2] }),
  };
  for (const [text, array] of Object.entries(cases))
    await expectNumPy(array, `(lambda w: ${text})(swv(x, 40, 0))`, { x }, close);
});

test("a huge value leaves no trace in the windows after it", async () => {
  const x = tw.full([100_000], 0.1).with(500, 1e300).with(900, -Infinity);
  const windows = tw.slidingWindowView(x, 100).slice("901:");
  const { data: sums } = await windows.sum({ axis: -1 }).compute();
  expect(new Set(sums)).toEqual(new Set([10]));
  expect(await windows.var({ axis: -1 }).max().item()).toBe(0);
});

test.each([[[3000]], [[300, 10]]])(
  "a small spread round a large value keeps its digits in %j",
  async (shape) => {
    const x = await numpy(`1e12 + rng.choice([np.nan, *rng.random(50)], ${JSON.stringify(shape)})`);
    for (const name of ["var", "nanvar"]) {
      const spreads = tw[name](tw.slidingWindowView(lazy(x), 20, { axis: 0 }), { axis: -1 });
      await expectNumPy(spreads, `np.${name}(swv(x - 1e12, 20, 0), -1)`, { x }, close);
    }
  },
);

test("the work for boxes does not grow with either of their sides", async () => {
  const tasksFor = async (sides: number[]) =>
    (
      await withReport(
        tw.slidingWindowView(tw.random.uniform([1200, 1200], { seed: 1 }), sides).sum({ axis: [2, 3] }),
      )
    )[1].tasks;
  const usual = await tasksFor([20, 20]);
  for (const sides of [
    [3, 300],
    [300, 3],
    [300, 300],
  ])
    expect(await tasksFor(sides)).toBeLessThan(2 * usual);
});

test("the work does not grow with the width, and windows span tasks", async () => {
  const x = await numpy("rng.integers(0, 1000, (3000, 600)).astype('f8')");
  const stored = await storedAs(x, [1, 600], { filters: "lz4" });
  const sums = (width: number) => tw.slidingWindowView(stored, width, { axis: 0 }).sum({ axis: -1 });
  const [[, narrow], [, wide]] = [await withReport(sums(20)), await withReport(sums(1000))];
  expect(narrow.operations["sliding sum"].tasks).toBeGreaterThan(2);
  expect(wide.tasks).toBeLessThan(2 * narrow.tasks);
  expect(Math.max(narrow.bytesRead, wide.bytesRead)).toBeLessThan(1.2 * stored.nbytes);
  for (const width of [20, 1000])
    await expectNumPy(
      sums(width),
      `(lambda c: c[${width}:] - c[:-${width}])(np.pad(x, ((1, 0), (0, 0))).cumsum(0))`,
      { x },
    );
  await expectSameBits(sums(20).div(7).sum(), [
    { memoryLimit: "32MiB", workers: 1 },
    { scheduler: "processes" },
  ]);
  expect((await withReport(sums(20).slice("100:110")))[1].bytesRead).toBe(29 * 600 * 8);
});
