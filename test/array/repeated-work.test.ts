// Many slices of one source, loops and chains of assignments cost what they touch, by the run's own counts.
import * as tw from "tilewise";
import { beforeAll, describe, expect, test } from "vitest";

import { cells, expectArray, lazy, withReport } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { expectNumPy, expectSameBits, numpy, storedAs } from "../support/numpy.js";
import { python } from "../support/python.js";
import { Random } from "../table/histories.js";
import { freshPath } from "../support/scripts.js";

const range = (length: number) => Array.from({ length }, (_, index) => index);

async function stored(shape: number[], tile: number[]): Promise<any> {
  const options = { tile, filters: "lz4" };
  return tw.fromTileDB((await tw.random.uniform(shape, { seed: 1 }).toTileDB(freshPath(), options)).uri);
}

let maps, tall;
beforeAll(async () => {
  maps = await stored([400, 60, 60], [1, 60, 60]);
  tall = await stored([60_000, 20], [5000, 20]);
});

/** Checks a value against the same one computed a step at a time, and gives the report of its run. */
async function reportOf(value, options = {}) {
  const [{ data }, report] = await withReport(value, options);
  const { data: expected } = await value.compute({ optimize: false });
  expect(data).toHaveLength(expected.length);
  expect(
    data.findIndex((cell, place) => !(Math.abs(cell - expected[place]) <= 1e-9 * (1 + Math.abs(cell)))),
  ).toBe(-1);
  return report;
}

describe("one pass decodes the tiles", () => {
  test("of many series in a stack", async () => {
    const series = range(300).map((place) => maps.slice(":", place % 60, Math.floor(place / 7)));
    expect((await reportOf(tw.stack(series))).bytesRead).toBe(maps.nbytes);
  });

  test("of the columns that are each reduced", async () => {
    const spreads = range(20).map((column) => tall.slice(":", column).std());
    expect((await reportOf(tw.stack(spreads))).bytesRead).toBe(tall.nbytes);
  });

  test("of the columns that Gram-Schmidt needs again and again", async () => {
    const basis = [];
    for (const column of range(8)) {
      const rest = basis.reduce((v, unit) => v.sub(unit.mul(unit.mul(v).sum())), tall.slice(":", column));
      basis.push(rest.div(tw.norm(rest)));
    }
    expect((await reportOf(basis.at(-1))).bytesRead).toBe(tall.nbytes);
  });

  test("of functions of one array that are stacked on a last axis", async () => {
    expect((await reportOf(tw.stack([tall, tall.mul(2), tall.exp()], { axis: -1 }))).bytesRead).toBe(
      tall.nbytes,
    );
  });

  test("of a pad on five axes, and of windows of many sizes", async () => {
    const five = await stored([8, 8, 16, 24, 32], [4, 4, 8, 12, 16]);
    expect((await reportOf(tw.pad(five, 1, "edge").sum())).bytesRead).toBe(five.nbytes);
    const windows = range(12).map((side) => maps.slice(":", `3:${4 + side}`, `:${20 - side}`).mean());
    expect((await reportOf(tw.stack(windows))).bytesRead).toBe(maps.nbytes);
  });

  test("of the days that make up each of many means", async () => {
    const series = await stored([400, 80, 80], [400, 20, 20]);
    const means = range(100).map((day) =>
      tw.take(series, [day, day + 100, day + 200, day + 300], 0).mean({ axis: 0 }),
    );
    expect((await reportOf(tw.stack(means))).bytesRead).toBe(series.nbytes);
  });

  test("under a chain of assignments", async () => {
    const rows = range(100).reduce((x, step) => x.with(step * 500, step), tall);
    const lists = range(20).reduce((x, step) => x.with([step, 30_000 + step, -1], step), tall);
    for (const chain of [rows, lists]) {
      const { bytesRead, tasks } = await reportOf(chain.sum());
      expect(bytesRead).toBe(tall.nbytes);
      expect(tasks).toBeLessThan(30);
    }
  });
});

test("a slice of assigned cells does not read what they cover", async () => {
  const [{ data }, { bytesRead }] = await withReport(
    tall.with("100:200", 7).with("0:10", 1).slice("150:160"),
  );
  expect([new Set(data), bytesRead]).toEqual([new Set([7]), 0]);
});

describe("a loop's work grows with its steps", () => {
  const clipped = (steps: number) =>
    range(steps)
      .reduce((x) => x.slice(x.sub(x.mean()).abs().lt(x.std().mul(1.72))), tall.slice(":, 0"))
      .mean();
  const balanced = (steps: number) =>
    range(steps).reduce((x, step) => x.div(x.sum({ axis: step % 2, keepdims: true })), tall);

  test.each(allSchedulers)("for repeated masks on %s", async (scheduler) => {
    const [[, few], [, many]] = [
      await withReport(clipped(4), { scheduler }),
      await withReport(clipped(16), { scheduler }),
    ];
    expect(many.tasks).toBeLessThan(5 * few.tasks);
    expect(many.bytesRead).toBeLessThanOrEqual(few.bytesRead);
  });

  test("for repeated masks of an array that has to be spilled", async () => {
    const masked = (steps: number) =>
      range(steps)
        .reduce((x) => x.slice(x.lt(x.mean().mul(1.99))), tw.ravel(tall))
        .mean();
    const tight = { memoryLimit: "24MiB", workers: 1 };
    const [[, few], [, many]] = [await withReport(masked(6), tight), await withReport(masked(24), tight)];
    expect(many.tasks).toBeLessThan(5 * few.tasks);
    expect(many.bytesRead).toBe(few.bytesRead);
  });

  test("for repeated scaling", async () => {
    const [few, many] = [await reportOf(balanced(12)), await reportOf(balanced(48))];
    expect(many.bytesRead).toBeLessThanOrEqual(Math.min(few.bytesRead, 5 * tall.nbytes));
    expect(many.tasks).toBeLessThan(5 * few.tasks);
  });

  test("to the same bits, whatever is kept", async () => {
    const masked = range(4).reduce((x) => x.slice(x.lt(x.mean().mul(1.9))), tw.ravel(tall));
    for (const value of [masked, balanced(12)]) {
      await expectSameBits(value, [{ memoryLimit: "24MiB", workers: 1 }, { scheduler: "sync" }]);
    }
  });
});

test("random chains of assignments agree with NumPy", async () => {
  const random = new Random(Number(process.env.TEST_SEED ?? 20261224));
  const shape = [9, 7, 3];
  const sliceOf = (length: number) =>
    `${random.below(length)}:${random.pick(["", length - 1])}:${random.pick([1, 1, 2, -1])}`;
  for (let round = 0; round < 40; round++) {
    const start = cells("float64", range(9 * 7 * 3), shape);
    let x = lazy(start).add(0);
    const lines = ["x = x.copy()"];
    for (let step = 0; step < 8; step++) {
      const places = (length: number) => range(3).map(() => random.below(2 * length) - length);
      const index = shape.map((length) =>
        random.pick([":", sliceOf(length), random.below(length), places(length)]),
      );
      const text = index.map((entry) => (Array.isArray(entry) ? `[${entry.join()}]` : entry)).join();
      const isConstant = random.below(2) === 0;
      const value = isConstant
        ? -1 - step
        : x.slice(...index).add(tw.arange(x.slice(...index).shape.at(-1) ?? 1));
      x = x.with(...index, isConstant || x.slice(...index).ndim > 0 ? value : value.at(0));
      lines.push(
        `x[${text}] = ${isConstant ? -1 - step : `x[${text}] + (np.arange(x[${text}].shape[-1]) if x[${text}].ndim else 0)`}`,
      );
    }
    const expected = await python(`${lines.join("\n")}\nresult = x`, { x: start });
    await expectArray(x, expected, { scheduler: "sync" }, {}, lines.join("\n"));
  }
});

describe("a source that many stages read", () => {
  const lagged = () =>
    tw.stack(
      range(9).map((lag) =>
        tall
          .slice(`${lag + 1}:`)
          .mul(tall.slice(`:${-lag - 1}`))
          .mean(),
      ),
    );
  const sampled = () =>
    tw.stack(range(6).map((seed) => tw.take(tall, tw.random.integers(0, 60_000, [500], { seed }), 0).mean()));
  const iterated = () => range(4).reduce((v) => tall.T.matmul(tall.matmul(v)).div(1e5), tw.ones([20]));

  test.each([
    ["at lags", lagged],
    ["in samples", sampled],
    ["in a loop", iterated],
  ])("%s is decoded once if it fits, and gives the same bits if not", async (_, make) => {
    expect((await reportOf(make())).bytesRead).toBe(tall.nbytes);
    const tight = { memoryLimit: "24MiB", workers: 1 };
    expect((await withReport(make(), tight))[1].bytesRead).toBeGreaterThan(5 * tall.nbytes);
    await expectSameBits(make(), [tight, { scheduler: "processes" }]);
  });

  test("is not read whole for a few rows each", async () => {
    const taken = range(6).map((day) => tw.take(maps, [day, 200 + day, 390], 0).mean());
    expect((await reportOf(tw.stack(taken))).bytesRead).toBe((18 * maps.nbytes) / 400);
  });
});

describe("concatenations are not put together first", () => {
  test("for arithmetic on rolls", async () => {
    const x = await numpy("rng.random((500, 400))");
    const spread = (u) =>
      u
        .add(tw.roll(u, 1, 0))
        .sub(tw.roll(u, -3, 1))
        .mul(tw.roll(u, 2, 0).with("7:9, 5:", 0.5));
    const step =
      "lambda u: (u + np.roll(u, 1, 0) - np.roll(u, -3, 1)) * np.where(hole, 0.5, np.roll(u, 2, 0))";
    const hole = await numpy("np.pad(np.ones((2, 395), bool), ((7, 491), (5, 0)))");
    await expectNumPy(spread(spread(lazy(x))), `(lambda f: f(f(x)))(${step})`, { x, hole });
    expect(
      spread(lazy(x))
        .explain()
        .match(/^stage/gm),
    ).toHaveLength(1);
  });

  test("for the halos of a chain of mapOverlap", async () => {
    const options = { depth: 1, boundary: "periodic" } as const;
    const chain = range(3).reduce((x) => x.mapOverlap((block) => block, options), tall.rechunk([20_000, 10]));
    expect((await reportOf(chain)).operations).not.toHaveProperty("concat");
  });
});

test("series are taken from very many maps through blocks of a shape in between", async () => {
  const uri = freshPath();
  const dimensions = [
    [300_000, 1],
    [60, 60],
    [60, 60],
  ].map(([length, tile], axis) => ({ name: `d${axis}`, dtype: "int32", domain: [0, length - 1], tile }));
  await tw.createArray(uri, { dimensions, attributes: [{ name: "a", dtype: "float64" }] });
  const stages = tw
    .topk(await tw.fromTileDB(uri), 1, 0)
    .explain()
    .match(/^stage \d: \w+/gm);
  expect(stages.slice(0, 3)).toEqual(["stage 1: read", "stage 2: copy", "stage 3: sort"]);
});

test("series that are spilled on their way from maps keep their cells", async () => {
  const x = await numpy("rng.random((1500, 70, 60))");
  const highest = tw.topk(await storedAs(x, [1, 70, 60]), 2, 0);
  await expectNumPy(highest, "-np.sort(-x, 0)[:2]", { x }, {}, { memoryLimit: "32MiB", workers: 1 });
});
