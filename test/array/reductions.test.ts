import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import {
  cells,
  count,
  expectArray,
  expectCells,
  expectPiecesWithinTasks,
  failure,
  lazy,
  plainDTypes,
  widestOperation,
  withReport,
} from "../support/cells.js";
import { python } from "../support/python.js";

const plain = ["sum", "prod", "mean", "var", "std", "min", "max", "argmin", "argmax"];
const names = [...plain, "any", "all", ...plain.map((name) => `nan${name}`)];

async function agreeWithNumPy(name: string, cases: { values; options }[]) {
  const expected = await python(
    `
    def attempt(values, options):
        options = {key: tuple(item) if isinstance(item, list) else item for key, item in options.items()}
        try:
            return getattr(np, name)(values, **options)
        except (TypeError, ValueError):
            return None

    result = [attempt(case["values"], case["options"]) for case in cases]
    `,
    { name, cases },
  );
  expect(expected.filter(Boolean).length, "cases with a result").toBeGreaterThanOrEqual(cases.length / 2);
  for (const [index, { values, options }] of cases.entries()) {
    const label = `${name} of ${values.dtype} [${values.shape}] with ${JSON.stringify(options)}`;
    const build = () => tw[name](lazy(values), options);
    const tolerance = { ulps: 16, absolute: values.dtype === "float32" ? 1e-6 : 1e-14, ignoreZeroSign: true };
    if (expected[index])
      expectCells(build(), await build().compute({ scheduler: "sync" }), expected[index], tolerance, label);
    else
      await expect(async () => build().compute({ scheduler: "sync" }), label).rejects.toThrow(
        tw.TilewiseError,
      );
  }
}

const sample = (length: number) => Array.from({ length }, (_, index) => ((index * 7) % 11) - 4);

describe.each(names)("%s", (name) => {
  const axes = name.includes("arg") ? [null, 0, 1, -1] : [null, 0, 1, -1, [0, 2], [2, 1], []];

  test("agrees with NumPy on every dtype, over any axes", async () => {
    const arrays = plainDTypes.map((dtype) =>
      cells(
        dtype,
        sample(24).map((value) => (dtype.startsWith("u") ? value + 4 : value)),
        [2, 3, 4],
      ),
    );
    await agreeWithNumPy(
      name,
      arrays.flatMap((values) =>
        axes.map((axis, index) => ({ values, options: { axis, keepdims: index % 2 === 1 } })),
      ),
    );
  });

  test("agrees with NumPy on NaN, infinities, one cell and none", async () => {
    const rows = [
      [1, NaN, 3, NaN],
      [NaN, 2, 2, -1],
      [Infinity, 5, 0, 1],
      [-Infinity, Infinity, 7, 7],
    ].flat();
    const arrays = [
      ...["float32", "float64"].flatMap((dtype) => [
        cells(dtype, rows, [4, 4]),
        cells(dtype, [NaN, NaN, 1, 2], [2, 2]),
      ]),
      ...[
        [0, 3],
        [3, 0],
        [1, 1],
      ].flatMap((shape) =>
        ["int16", "float64"].map((dtype) => cells(dtype, sample(shape[0] * shape[1]), shape)),
      ),
    ];
    const cases = arrays.flatMap((values) => [null, 0, 1].map((axis) => ({ values, options: { axis } })));
    await agreeWithNumPy(name, [...cases, { values: cells("int32", [5], []), options: {} }]);
  });
});

test.each(["var", "std", "nanvar"])("%s takes a correction", async (name) => {
  const values = cells("float64", [1, 2, 4, 4, NaN, 9], [2, 3]);
  await agreeWithNumPy(
    name,
    [1, 1.5, 3, 4].map((correction) => ({ values, options: { axis: 1, correction } })),
  );
});

test.each(["sum", "prod", "mean"])("%s takes a dtype", async (name) => {
  const cases = ["int8", "uint32", "float32", "float64"].flatMap((dtype) =>
    ["int16", "float32"].map((from) => ({ values: cells(from, [100, 90, 7]), options: { dtype } })),
  );
  await agreeWithNumPy(name, cases);
});

test.each(["min", "max", "argmin", "argmax", "nanmin", "nanmax", "sum", "mean"])(
  "%s of times follows NumPy, NaT included",
  async (name) => {
    const NaT = -(2n ** 63n);
    const arrays = ["datetime64[s]", "timedelta64[D]"].map((dtype) =>
      cells(dtype, [5, -9, 2, 7, NaT, 1, -3, -4, -6], [3, 3]),
    );
    await agreeWithNumPy(
      name,
      arrays.flatMap((values) => [null, 0, 1].map((axis) => ({ values, options: { axis } }))),
    );
  },
);

describe("over many tasks", () => {
  test.each([[[1500, 1700]], [[900000, 3]], [[3, 900000]], [[70, 130, 290]]])(
    "shape %j agrees with NumPy",
    async (shape) => {
      const x = tw.floor(tw.random.uniform(shape, { seed: 3 }).mul(1000));
      const values = { ...(await x.compute()), dtype: "float64" };
      const cases = ["sum", "var", "argmax", "min"].flatMap((name) =>
        [null, 0, -1].map((axis) => [name, axis]),
      );
      const expected = await python(
        "result = [getattr(np, name)(values, axis=axis) for name, axis in cases]",
        { values, cases },
      );
      const reduced = cases.map(([name, axis]) => tw[name](x, { axis }));
      const [computed, report] = await withReport(reduced);
      expect(widestOperation(report), "tasks").toBeGreaterThan(2);
      for (const [index, array] of reduced.entries())
        expectCells(
          array,
          computed[index],
          expected[index],
          { ulps: cases[index][0] === "var" ? 1e5 : 0 },
          String(cases[index]),
        );
    },
  );

  test.each(names)("%s agrees with NumPy along each axis", async (name) => {
    // The one cell that decides `any`, `all` or an extreme lies in the last task. Products stay within range.
    const noise = tw.random.integers([701, 773], { high: 1000, seed: 5 }).astype("float64");
    const special = { any: tw.zerosLike(noise), prod: noise.mod(2).mul(2).sub(1) }[name.replace("nan", "")];
    const whole = (special ?? noise.add(1)).with("690, 5", name === "all" ? 0 : 2000);
    const x = name.includes("nan") ? whole.with("::50, 1::3", NaN) : whole;
    const values = { ...(await x.compute()), dtype: "float64" };
    const axes = [null, 0, 1];
    const expected = await python("result = [getattr(np, name)(values, axis=axis) for axis in axes]", {
      name,
      values,
      axes,
    });
    for (const [place, axis] of axes.entries()) {
      const array = tw[name](lazy(values), { axis });
      const [computed, report] = await withReport(array, { scheduler: "sync" });
      expectCells(array, computed, expected[place], { ulps: /var|std/.test(name) ? 1e5 : 0 }, `axis ${axis}`);
      expect(widestOperation(report), "tasks").toBeGreaterThan(1);
    }
  });

  test("each kind of state agrees with NumPy where each task has several pieces", async () => {
    // A task takes a 64th of its stage, so it has a second piece only in a stage of 256 MiB.
    const [rows, columns] = [7001, 7103].map((length) => count(length).mul(7919).mod(6133).astype("float64"));
    const x = rows.slice(":, None").sub(columns).abs();
    await python(`
      rows, columns = (np.arange(length) * 7919 % 6133.0 for length in (7001, 7103))
      large = np.abs(rows[:, None] - columns)`);
    for (const [name, axis] of [
      ["sum", 0],
      ["var", null],
      ["argmax", null],
      ["argmin", 1],
      ["min", 0],
      ["all", 0],
    ] as const) {
      const array = tw[name as string](x, { axis });
      const [computed, report] = await withReport(array);
      const expected = await python("result = getattr(np, name)(large, axis=axis)", { name, axis });
      expectCells(array, computed, expected, { ulps: name === "var" ? 1e5 : 0 }, name);
      expectPiecesWithinTasks(report, x.nbytes);
    }
    await python("del large");
  });

  test("float sums do not drift", async () => {
    expect(
      await tw
        .full([10 ** 8], 0.1)
        .sum()
        .item(),
    ).toBeCloseTo(1e7, 7);
    expect(await tw.ones([3e7, 2], { dtype: "float32" }).sum({ axis: 0 }).toArray()).toEqual([3e7, 3e7]);
  });

  test("a position counts over all the reduced axes", async () => {
    await expectArray(
      lazy(cells("int8", [0, 1, 5, 2, 9, 0, 0, 7], [2, 2, 2])).argmax({ axis: [0, 2] }),
      cells("int64", [2, 3]),
    );
  });
});

test("a reduction with no value names its cause", async () => {
  expect((await failure(() => tw.zeros([0, 3]).max({ axis: 0 }))).message).toMatch(
    /max: .*empty axis.*\[0, 3\]/,
  );
  expect((await failure(() => tw.nanargmax(tw.asarray([NaN, NaN])).item())).message).toMatch(
    /nanargmax met a slice that is all NaN/,
  );
});
