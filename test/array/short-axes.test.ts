// Work along short axes takes paths of its own once there are thousands of results. NumPy judges each of them.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, edgeValues, expectArray, lazy, plainDTypes, withReport } from "../support/cells.js";
import { numpy } from "../support/numpy.js";
import { Random } from "../table/histories.js";

const random = new Random(Number(process.env.TEST_SEED ?? 20261224));
const sync = { scheduler: "sync" } as const;

/** Cells with many ties, and with every awkward value of the dtype. */
function awkward(dtype: string, shape: number[], values = edgeValues(dtype)) {
  const length = shape.reduce((size, side) => size * side, 1);
  return cells(
    dtype,
    Array.from({ length }, () => random.pick(values)),
    shape,
  );
}

describe.each(plainDTypes)("%s", (dtype) => {
  test.each([
    [[70, 61, 3], [2]],
    [[2, 2 ** 18], [0]],
    [
      [2, 65, 3, 64],
      [0, 2],
    ],
    [[4099, 9], [1]],
  ])("reductions of %j along %j", async (shape, axis) => {
    const x = awkward(dtype, shape);
    const axes = `(${axis.join()},)`;
    const exact = dtype.startsWith("float")
      ? ["min", "max", "any", "all"]
      : ["min", "max", "any", "all", "sum", "prod"];
    for (const name of exact) {
      const expected = await numpy(`np.${name}(x, axis=${axes})`, { x });
      await expectArray(tw[name](lazy(x), { axis }), expected, sync, { ignoreZeroSign: true }, name);
    }
    for (const name of axis.length === 1 ? ["argmin", "argmax"] : [])
      await expectArray(
        tw[name](lazy(x), { axis: axis[0] }),
        await numpy(`np.${name}(x, axis=${axis[0]})`, { x }),
        sync,
        {},
        name,
      );

    const small = awkward(dtype, shape, dtype.startsWith("float") ? [0, 1, 2.5, 3, 7, NaN] : [0, 1, 2, 3, 7]);
    for (const name of ["sum", "prod", "mean", "var", "nansum", "nanmean", "nanmax", "median"]) {
      const expected = await numpy(`np.${name}(x, axis=${axes})`, { x: small });
      await expectArray(tw[name](lazy(small), { axis }), expected, sync, { ulps: 8 }, name);
    }
  });

  test("reductions of many short rows into one", async () => {
    const x = awkward(dtype, [1500, 3], [0, 1, 2, 3, 7]);
    // NumPy adds pairwise only along the axis that is fastest in memory.
    for (const name of ["sum", "var", "max", "argmin", "argmax"]) {
      const expected = await numpy(`np.${name}(x.T.copy(), axis=1)`, { x });
      await expectArray(tw[name](lazy(x), { axis: 0 }), expected, sync, { ulps: 8 }, name);
    }
  });

  test("slices with short steps, and copies with a short last axis", async () => {
    const x = awkward(dtype, [37, 50, 3]);
    for (const index of [
      "::2, ::2",
      ":, ::-1",
      ":, :, ::-1",
      ":, :, 1",
      "::-1, ::4, 0",
      ":, ::-1, 2",
      ":, 1::3, :2",
    ])
      await expectArray(lazy(x).slice(index), await numpy(`x[${index}]`, { x }), sync, {}, index);
    const flat = cells(dtype, x.data);
    for (const index of ["::-1", "::2", "1::3", "3::4", "::5"])
      await expectArray(lazy(flat).slice(index), await numpy(`x[${index}]`, { x: flat }), sync, {}, index);
    await expectArray(lazy(x).transpose([2, 0, 1]), await numpy("x.transpose(2, 0, 1)", { x }), sync);
    await expectArray(tw.repeat(lazy(x), 2, { axis: 1 }), await numpy("np.repeat(x, 2, 1)", { x }), sync);
  });
});

test("quantiles of every short length put every order of zeros and ones right", async () => {
  const q = [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 1];
  for (const shape of [
    [2],
    [3],
    [2, 2],
    [5],
    [2, 3],
    [7],
    [8],
    [3, 3],
    [2, 5],
    [3, 4],
    [2, 7],
    [3, 5],
    [4, 4],
  ]) {
    const length = shape.reduce((size, side) => size * side);
    const rows = Math.max(4096, 2 ** length);
    const bits = Float64Array.from(
      { length: rows * length },
      (_, cell) => (Math.floor(cell / length) >> (cell % length)) & 1,
    );
    const x = cells("float64", bits, [rows, ...shape]);
    const axis = shape.map((_, place) => place + 1);
    const expected = await numpy(`np.quantile(x, q, axis=(${axis.join()},))`, { x, q });
    await expectArray(tw.quantile(lazy(x), q, { axis }), expected, sync, { absolute: 1e-14 }, String(shape));
  }
});

test("a short reduction is fused with what follows it", async () => {
  const points = tw.random.uniform([50_000, 3], { seed: 1 });
  const centres = tw.asarray([
    [0, 0, 0],
    [1, 1, 1],
    [0.5, 0.5, 0.5],
  ]);
  const nearest = tw.square(points.slice(":", tw.newaxis).sub(centres)).sum({ axis: 2 }).argmin({ axis: 1 });
  const [{ data }, { operations }] = await withReport(nearest);
  expect(Object.keys(operations).sort()).toEqual(["collect", "elementwise"]);
  expect(data).toEqual((await nearest.compute({ optimize: false })).data);
});

test.each(["bool", "int8", "uint8", "int16", "uint16"])(
  "the distinct values of %s are counted",
  async (dtype) => {
    const x = awkward(dtype, [600, 450]);
    const unique = tw.uniqueAll(lazy(x));
    const members = {
      values: "values",
      indices: "indices",
      inverseIndices: "inverse_indices",
      counts: "counts",
    };
    for (const [member, name] of Object.entries(members))
      await expectArray(unique[member], await numpy(`np.unique_all(x).${name}`, { x }), {}, {}, member);
    const [, { operations }] = await withReport(unique.values);
    expect(Object.keys(operations)).not.toContain("sort");
  },
);
