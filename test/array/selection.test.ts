// Medians, the largest values, distinct values and membership are found without sorting every cell.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, lazy, withReport } from "../support/cells.js";
import { expectNumPy, numpy, storedAs } from "../support/numpy.js";

const operationsOf = async (value) => Object.keys((await withReport(value))[1].operations);

describe("the quantiles of long lanes", () => {
  test.each([
    ["spread evenly", "rng.random((1100, 1000))"],
    ["in order", "np.arange(1_100_000).reshape(1100, 1000) * 3"],
    ["with a period", "(np.arange(1_100_000) % 5).astype('f4').reshape(1100, 1000)"],
    ["mostly equal", "np.where(rng.random((1100, 1000)) < 0.95, 7, rng.normal(7, 1, (1100, 1000)))"],
    ["at the ends of uint64", "rng.choice(np.array([0, 1, 2**64 - 2, 2**64 - 1], 'u8'), (1100, 1000))"],
    ["with one NaN", "np.where(np.arange(1_100_000) == 77, np.nan, 1.5).reshape(1100, 1000)"],
  ])("are selected from cells %s", async (_, expression) => {
    const x = await numpy(expression);
    const q = [0.5, 0, 0.31, 0.999, 1];
    const quantiles = tw.quantile(lazy(x), q, { method: "higher" });
    await expectNumPy(quantiles, `np.quantile(x, [${q.join()}], method="higher")`, { x });
    await expectNumPy(tw.median(lazy(x)), "np.median(x)", { x });
    expect(await operationsOf(quantiles)).not.toContain("sort (merge)");
  });

  test("are selected for each of several lanes, or for just a slice of them", async () => {
    const x = await numpy("rng.random((800, 3, 700, 2)) * np.arange(1, 3)");
    const medians = tw.median(lazy(x), { axis: [0, 2] });
    await expectNumPy(medians, "np.median(x, (0, 2))", { x }, {}, { memoryLimit: "48MiB" });
    await expectNumPy(
      medians.slice("1:, 1"),
      "np.median(x, (0, 2))[1:, 1]",
      { x },
      {},
      { scheduler: "processes" },
    );
  });

  test("are sorted out if the sample misleads", async () => {
    // This repeats the sampling of native/routines/sort.cc, and puts a 0 at each cell that it picks.
    const values = Float64Array.from({ length: 2 ** 20 }, (_, place) => 1 + place);
    for (const region of [0, 1]) {
      let state = (region * 0x9e3779b9) % (2 ** 31 - 1) || 1;
      for (let first = 0; first < 2 ** 19; first += 4) {
        state = (state * 48271) % (2 ** 31 - 1);
        values[region * 2 ** 19 + first + (state % 4)] = 0;
      }
    }
    const x = cells("float64", values);
    await expectNumPy(tw.quantile(lazy(x), 0.6), "np.quantile(x, 0.6)", { x }, { ulps: 1 });
    expect(await operationsOf(tw.quantile(lazy(x), 0.6))).toContain("sort (merge)");
  });
});

test.each([1, 3, 23, 24, 100])("the %i largest and smallest keep the order of ties", async (k) => {
  for (const expression of ["rng.integers(0, 300, (5, 4000))", "np.arange(8000).reshape(2, 4000) // 3"]) {
    const x = await numpy(expression);
    await expectNumPy(tw.topk(lazy(x), k), `-np.sort(-x)[:, :${k}]`, { x });
    await expectNumPy(tw.argtopk(lazy(x), k), `np.argsort(-x, stable=True)[:, :${k}]`, { x });
    await expectNumPy(tw.argtopk(lazy(x), -k), `np.argsort(x, stable=True)[:, :${k}]`, { x });
  }
});

test("the largest cells of a long lane, the distinct values and the members take a pass or two", async () => {
  const x = await numpy("rng.integers(0, 5000, 2_500_000).astype('f8')");
  const stored = await storedAs(x, [2 ** 16]);
  const passesFor = async (value) => (await withReport(value))[1].bytesRead / stored.nbytes;
  for (const k of [7, 600_000])
    await expectNumPy(tw.argtopk(stored, k), `np.argsort(-x, stable=True)[:${k}]`, { x });
  expect(await passesFor(tw.argtopk(stored, 7))).toBe(1);
  expect(await passesFor(tw.isin(stored, tw.arange(100)))).toBe(1);
  expect(await passesFor(tw.uniqueAll(stored))).toBe(2);
});

test("short lanes of every length are sorted", async () => {
  const x = await numpy("rng.choice([np.nan, -np.inf, *range(1, 40)], (70, 66))");
  for (let length = 1; length <= 66; length++)
    await expectNumPy(tw.sort(lazy(x).slice(`:, :${length}`)), `np.sort(x[:, :${length}])`, { x });
});

describe("the distinct values of wide cells", () => {
  async function expectUnique(x) {
    const found = tw.uniqueAll(lazy(x));
    for (const [part, name] of [
      ["values", "values"],
      ["indices", "indices"],
      ["inverseIndices", "inverse_indices"],
      ["counts", "counts"],
    ])
      await expectNumPy(found[part], `np.unique_all(x).${name}`, { x }, { ignoreZeroSign: true });
  }

  test.each([
    "rng.choice([-0.0, 0.0, np.inf, -2.5, 1e300], (900, 700))",
    "rng.choice(np.array([0, 0x5BD1E9955BD1E995, 2**64 - 1], 'u8'), 600_000)",
    "(rng.permutation(600_000) % 32_767 - 9).astype('i4')",
  ])("are hashed for %s", async (expression) => {
    const x = await numpy(expression);
    await expectUnique(x);
    expect(await operationsOf(tw.uniqueCounts(lazy(x)))).not.toContain("sort (merge)");
  });

  test.each([
    "rng.permutation(600_000) % 32_768",
    "np.arange(1_200_000) // 20",
    "np.where(np.arange(600_000) % 200_000 == 5, np.nan, rng.integers(0, 9, 600_000))",
  ])("are sorted for %s", async (expression) => {
    await expectUnique(await numpy(expression));
  });

  test("leave the inverse its shape and its chunks", () => {
    const x = tw.zeros([1000, 700], { chunks: [300, 700] });
    const { shape, chunks } = tw.uniqueInverse(x).inverseIndices;
    expect([shape, chunks]).toEqual([x.shape, x.chunks]);
  });
});

test.each([1, 8, 9, 5000, 300_000])("a table of %i entries is searched", async (length) => {
  const x = await numpy(
    "rng.choice([np.nan, -0.0, *range(-20, 20), *rng.integers(0, 10**6, 999)], (300, 70))",
  );
  const table = await numpy(`np.sort(np.append(rng.integers(-5, ${3 * length}, ${length - 1}), np.nan))`);
  await expectNumPy(tw.isin(lazy(x), tw.flip(lazy(table))), "np.isin(x, table)", { x, table });
  for (const side of ["left", "right"] as const)
    await expectNumPy(
      tw.searchsorted(lazy(table), lazy(x), { side }),
      `np.searchsorted(table, x, "${side}")`,
      { x, table },
    );
});
