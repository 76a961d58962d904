// What the random calls of functions.test.ts do not reach.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { count, expectArray, failure, plainDTypes } from "../support/cells.js";
import { python } from "../support/python.js";
import { schedulers } from "../support/schedulers.js";

const grid = count(24).reshape([4, 6]).rechunk([2, 3]);

test("the standard's functions are there, besides the elementwise ones", () => {
  const standard =
    `arange asarray empty empty_like eye full full_like linspace meshgrid ones ones_like tril triu zeros
    zeros_like astype can_cast finfo iinfo isdtype result_type take take_along_axis matmul matrix_transpose tensordot vecdot
    broadcast_arrays broadcast_shapes broadcast_to concat expand_dims flip moveaxis permute_dims repeat reshape roll squeeze
    stack tile unstack argmax argmin count_nonzero nonzero searchsorted where isin unique_all unique_counts unique_inverse
    unique_values argsort sort cumulative_prod cumulative_sum max mean min prod std sum var all any diff`.split(
      /\s+/,
    );
  expect(
    standard.filter(
      (name) => typeof tw[name.replace(/_(.)/g, (_, letter) => letter.toUpperCase())] !== "function",
    ),
  ).toEqual([]);
  expect([tw.e, tw.pi, tw.inf, tw.nan]).toEqual([Math.E, Math.PI, Infinity, NaN]);
});

test.each([
  [() => tw.linspace(0.1, 7.3, 31, { chunks: 7 }), "linspace(0.1, 7.3, 31)"],
  [
    () => tw.linspace(5, -5, { num: 7, endpoint: false, dtype: "int8" }),
    'linspace(5, -5, 7, False, dtype="int8")',
  ],
  [() => tw.linspace(2, 3, 1), "linspace(2, 3, 1)"],
  [() => tw.linspace(2, 3, 0), "linspace(2, 3, 0)"],
  [() => tw.linspace(0, 5e-324, 5), "linspace(0, 5e-324, 5)"],
  [() => tw.eye(3), "eye(3)"],
  [() => tw.eye(3, 5, { k: -1, dtype: "bool" }), 'eye(3, 5, -1, "bool")'],
  [() => tw.empty([2, 1]), "zeros((2, 1))"],
  [
    () => tw.einsum("...ij,j...->...i", grid.reshape([2, 3, 4]), grid.slice(":, :2")),
    'einsum("...ij,j...->...i", g.reshape(2, 3, 4), g[:, :2])',
  ],
  [
    () => grid.slice([0, 3], [true, false, true, false, false, false]),
    "asarray(g[[0, 3], [True, False, True, False, False, False]])",
  ],
  [() => grid.with([1, "::2"], [7, 8, 9]), "asarray(reference.assign(g, np.s_[1, ::2], [7, 8, 9]))"],
  [() => grid.with([1, 1, 0], [[1], [2], [3]]), "asarray(reference.assign(g, [1, 1, 0], [[1], [2], [3]]))"],
  [
    () =>
      tw
        .groupBy(grid.reshape([2, 2, 6]), [
          [0, 1],
          [NaN, 0],
        ])
        .sum(),
    "stack([g[0] + g[3], g[1]])",
  ],
  [() => tw.groupBy(grid, [2, 2, 0, 0]).mean(), "stack([g[2:].mean(0), np.full(6, np.nan), g[:2].mean(0)])"],
  [
    () => tw.groupBy(grid.astype("timedelta64[s]"), [0, 0, 0, 1]).mean(),
    'stack([g[:3].astype("m8[s]").mean(0), g[3].astype("m8[s]")])',
  ],
  [
    () => tw.gradient(count(5).pow(2).mul(10).astype("datetime64[s]")),
    'gradient((np.arange(5) ** 2 * 10).astype("M8[s]"))',
  ],
])("case %# agrees with NumPy", async (build, code) => {
  await expectArray(build(), await python(`g = np.arange(24).reshape(4, 6)\nresult = np.${code}`));
});

test("values on the edges of even bins fall where NumPy puts them", async () => {
  for (const dtype of ["float32", "float64"] as const) {
    const x = tw.linspace(-0.3, 1.7, 2001, { dtype });
    for (const range of [undefined, [0.1, 1.3] as const]) {
      const expected = await python(
        `result = np.histogram(np.linspace(-0.3, 1.7, 2001, dtype=dtype), 40, ends)`,
        { dtype, ends: range ?? null },
      );
      for (const [place, array] of tw.histogram(x, { bins: 40, range }).entries())
        await expectArray(array, expected[place]);
    }
  }
});

test("questions about dtypes get NumPy's answers", async () => {
  const kinds = [
    "bool",
    "signed integer",
    "unsigned integer",
    "integral",
    "real floating",
    "numeric",
  ] as const;
  const all = [...plainDTypes, "datetime64[s]", "datetime64[ms]", "timedelta64[s]"];
  expect({
    casts: all.map((from) => all.map((to) => tw.canCast(from, to))),
    kinds: plainDTypes.map((dtype) => kinds.map((kind) => tw.isdtype(dtype, kind))),
    joins: plainDTypes.map((first) => plainDTypes.map((second) => tw.resultType(first, second, "float32"))),
    floats: (["float32", "float64"] as const).map((dtype) => Object.values(tw.finfo(dtype))),
    integers: plainDTypes.slice(1, 9).map((dtype) => Object.values(tw.iinfo(dtype)).map(String)),
  }).toEqual(
    await python(
      `
      result = {
          "casts": [[np.can_cast(one, other) for other in all] for one in all],
          "kinds": [[np.isdtype(np.dtype(dtype), kind) for kind in kinds] for dtype in plain],
          "joins": [[str(np.result_type(one, other, "float32")) for other in plain] for one in plain],
          "floats": [[f.bits, *map(float, (f.eps, f.max, f.min, f.smallest_normal)), str(f.dtype)] for f in map(np.finfo, plain[9:])],
          "integers": [list(map(str, (i.bits, i.max, i.min, i.dtype))) for i in map(np.iinfo, plain[1:9])],
      }
      del all
      `,
      { all, kinds, plain: plainDTypes },
    ),
  );
  expect([tw.resultType(grid, 0.5), tw.resultType("int8", 1), tw.broadcastShapes([2, 1], [3])]).toEqual([
    "float64",
    "int8",
    [2, 3],
  ]);
});

describe("random numbers", () => {
  test("normal ones have the right moments and tails, whatever the chunks", async () => {
    const draw = (chunks) => tw.random.normal([1000, 1000], { seed: 1, loc: 3, scale: 2, chunks });
    const z = draw(77).sub(3).div(2);
    const figures = await tw.compute([z.mean(), z.var(), z.pow(4).mean().div(3), z.abs().gt(1.96).mean()]);
    for (const [place, expected] of [0, 1, 1, 0.05].entries())
      expect(Math.abs(figures[place].get() - expected)).toBeLessThan(0.01);
    expect(await draw(77).ne(draw(-1)).sum().item(), "differing cells").toBe(0n);
  });

  test("integers are even, and reach both ends of any range", async () => {
    const counts = await tw
      .bincount(tw.random.integers(60_000, { low: -2, high: 4, seed: 1 }).add(2))
      .toArray();
    expect((counts as bigint[]).map((own) => Math.round(Number(own) / 1000))).toEqual([
      10, 10, 10, 10, 10, 10,
    ]);
    const bytes = tw.random.integers(-128, 127, { size: 10_000, endpoint: true, dtype: "int8", seed: 1 });
    expect([await bytes.min().item(), await bytes.max().item()]).toEqual([-128, 127]);
    const wide = tw.random.integers(0, 2n ** 64n, 10_000, { dtype: "uint64", seed: 1 });
    expect(
      await wide
        .mean()
        .div(2 ** 64)
        .item(),
    ).toBeCloseTo(0.5, 1);
  });
});

describe.each(schedulers)("users' functions on %s", (scheduler) => {
  test("mapOverlap agrees with Dask, and a slice of it with the whole", async () => {
    const total = ({ data }) => data.map(() => data.reduce((sum, value) => sum + value));
    for (const boundary of ["none", "reflect", "periodic", "nearest", 100] as const) {
      const mapped = grid.mapOverlap(total, { depth: { 0: 1, 1: 2 }, boundary });
      const expected = await python(
        `
        import dask.array as da
        g = da.from_array(np.arange(24).reshape(4, 6), chunks=(2, 3))
        whole = g.map_overlap(lambda block: np.full_like(block, block.sum()), {0: 1, 1: 2}, boundary).compute()
        result = [whole, whole[3:, 1:4]]
        `,
        { boundary },
      );
      await expectArray(mapped, expected[0], { scheduler });
      await expectArray(mapped.slice("3:, 1:4"), expected[1], { scheduler });
    }
  });

  test("mapOverlap takes several arrays, and a function that trims for itself", async () => {
    const ahead = (first, second, { offset }) =>
      first.data.subarray(1).map((value, cell) => value - second.data[cell] + BigInt(offset[0]));
    const mapped = tw.mapOverlap(ahead, [count(4, { chunks: 2 }).mul(10), count(4)], {
      depth: [[0, 1]],
      boundary: 0,
      trim: false,
    });
    expect(await mapped.toArray({ scheduler })).toEqual([10n, 19n, 30n, -1n]);
  });

  test("reduction combines in a tree, and applyAlongAxis takes lanes", async () => {
    const add = ({ data }) => data.reduce((sum, value) => sum + value, 0);
    const cells = tw.reduction(
      count(100, { chunks: 3 }),
      ({ size }) => size,
      (block) => -add(block),
      { combine: add, dtype: "int32", splitEvery: 3 },
    );
    expect(await cells.item({ scheduler })).toBe(-100);
    const ends = tw.applyAlongAxis(async ({ data }) => [data[0], data[3]], 0, grid, {
      dtype: "int8",
      shape: [2],
    });
    expect(await ends.slice(":, :2").toArray({ scheduler })).toEqual([
      [0, 1],
      [18, 19],
    ]);
  });
});

test("joins and reshapes keep the chunks that they can", () => {
  expect(tw.concat([grid, grid.slice("1:")]).chunks).toEqual([
    [2, 2, 1, 2],
    [3, 3],
  ]);
  expect(tw.stack([grid, grid], { axis: 1 }).chunks).toEqual([
    [2, 2],
    [1, 1],
    [3, 3],
  ]);
  expect(grid.reshape([4, 2, 3]).chunks[0]).toEqual([2, 2]);
});

test.each([
  [() => grid.slice([4]), /index 4 is out of bounds for axis 0/],
  [() => grid.slice(count(5)).compute(), /out of bounds for axis 0, whose length is 4/],
  [() => grid.slice(tw.asarray([2n ** 64n - 1n])).compute(), /out of bounds/],
  [() => grid.with(count(5), 0).compute(), /out of bounds/],
  [() => grid.slice(tw.asarray([1])), /must be integers, not float64.*astype/],
  [() => grid.slice([0.5]), /whole number/],
  [() => grid.slice([true]), /mask of shape \[1\] does not match \[4\]/],
  [() => grid.with("0", [1, 2]), /\[2\] cannot be broadcast to \[6\]/],
  [() => grid.reshape([5, -1]), /24 cells.*do not fill/],
  [() => grid.matmul(grid), /\[4, 6\] and \[4, 6\] do not fit/],
  [() => tw.concat([grid, grid.T]), /must agree on every axis but axis 0/],
  [() => tw.einsum("ij,jk->ii", grid, grid.T), /must come once/],
  [() => tw.cumulativeSum(grid), /needs the option axis/],
  [() => tw.quantile(grid, 50), /from 0 to 1/],
  [() => tw.repeat(count(2), count(2).sub(1)).compute(), /negative/],
  [() => tw.bincount(count(2).sub(1)).compute(), /negative/],
  [() => tw.histogram(tw.asarray([1, NaN]))[0].compute(), /needs the option range/],
  [() => tw.histogram(grid, { bins: [0, 2, 1] })[0].compute(), /must rise/],
  [() => tw.digitize(grid, [0, 2, 1]).compute(), /must rise or fall/],
  [() => tw.average(count(2), { weights: [1, -1] }).compute(), /add up to zero/],
  [() => tw.groupBy(grid, [0, 1]), /labels have shape \[2\]/],
  [() => tw.groupBy(grid, count(4), { groups: 2 }).sum().compute(), /not below 2/],
  [() => tw.groupBy(grid, count(4).div(2)).sum().compute(), /not a whole number/],
  [() => tw.groupBy(grid, [0, 0, 2, 2]).max().compute(), /needs the option fill/],
  [() => tw.norm(grid, { ord: 2 }), /no norm of order 2 over 2 axes/],
  [() => tw.coarsen(tw.sum, grid, { 0: 3 }), /trimExcess/],
  [() => grid.mapOverlap((block) => block, { depth: 1, boundary: "periodc" }), /Did you mean "periodic"/],
  [() => grid.mapOverlap((block) => block, { depth: 1, trim: false }).compute(), /should have \[2, 3\]/],
  [() => tw.random.integers(3, { high: 300, dtype: "int8" }), /does not fit int8/],
])("refusal %# names its cause", async (call, message) => {
  expect((await failure(call)).message).toMatch(message);
});
