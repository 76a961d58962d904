// Answers at the ends of each range: 64-bit integers, infinities, offsets past any array, and sizes past any heap.
import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, count, expectArray, failure, lazy } from "../support/cells.js";
import { runs } from "../support/effort.js";
import { python } from "../support/python.js";
import { runScript } from "../support/scripts.js";

const any: any = tw;
const NaT = -(2n ** 63n);
const valuesOf = (array): Promise<any> => array.toArray({ scheduler: "sync" });

// NumPy rounds some of these itself, so the reference is JavaScript's comparison, which is exact between any two.
describe("64-bit integers are compared exactly", () => {
  const near = [0n, 2n ** 53n, 2n ** 60n, 2n ** 63n, 2n ** 64n, -(2n ** 53n), -(2n ** 63n)].flatMap(
    (middle) => [-1n, 0n, 1n].map((step) => middle + step),
  );
  const ascending = (values: any[]) => values.toSorted((a, b) => Number(a > b) - Number(a < b));
  const stored = (dtype: string) => {
    const { min, max } = any.iinfo(dtype);
    return fc
      .array(fc.constantFrom(...near.filter((value) => value >= min && value <= max)), {
        minLength: 4,
        maxLength: 4,
      })
      .map((values) => ({ values, make: (own) => lazy(cells(dtype, own), { chunks: 3 }) }));
  };
  const array = fc.oneof(stored("int64"), stored("uint64"), stored("int8"));
  const loose = [...near, ...near.map(Number), 0.5, -0.5, 1e30, 2n ** 70n, Infinity, -Infinity];
  const list = fc
    .oneof(
      ...[near, loose].map((choices) =>
        fc.array(fc.constantFrom<any>(...choices), { minLength: 4, maxLength: 4 }),
      ),
    )
    .map((values) => ({ values, make: (own) => own }));
  const pair = fc.oneof(fc.tuple(array, array), fc.tuple(array, list), fc.tuple(list, array));
  const relations = {
    equal: (a, b) => a == b,
    notEqual: (a, b) => a != b,
    less: (a, b) => a < b,
    lessEqual: (a, b) => a <= b,
    greater: (a, b) => a > b,
    greaterEqual: (a, b) => a >= b,
  };
  const countOf = (values: any[], isCounted) => BigInt(values.filter(isCounted).length);

  test("isin tells neighbours apart", async () => {
    const x = tw.asarray(BigUint64Array.of(2n ** 60n, 2n ** 60n + 1n));
    expect(await valuesOf(tw.isin(x, [2n ** 60n + 1n]))).toEqual([false, true]);
    expect(await valuesOf(tw.isin(x, [NaN, 2 ** 60], { invert: true }))).toEqual([false, true]);
    expect(await valuesOf(x.lt([NaN, 2 ** 61]))).toEqual([false, true]);
    expect(await valuesOf(tw.searchsorted(x, [NaN, 2 ** 60], { side: "right" }))).toEqual([2n, 1n]);
    expect(await valuesOf(tw.searchsorted([2n ** 60n + 1n, NaN, -1], x, { sorter: [2, 0, 1] }))).toEqual([
      1n,
      1n,
    ]);
  });

  test("in comparisons and sets, with arrays and lists", async () => {
    const property = fc.asyncProperty(pair, async ([first, second]) => {
      const [x, y] = [first, second].map(({ values, make }) => make(values));
      for (const [name, holds] of Object.entries(relations))
        expect(await valuesOf(tw[name](x, y)), name).toEqual(
          first.values.map((value, place) => holds(value, second.values[place])),
        );
      expect(await valuesOf(tw.isin(x, y))).toEqual(
        first.values.map((value) => second.values.some((other) => value == other)),
      );
    });
    await fc.assert(property, runs(40));
  });

  test("with scalars", async () => {
    const property = fc.asyncProperty(
      array,
      fc.constantFrom<any>(...loose, NaN),
      async ({ values, make }, scalar) => {
        const x = make(values);
        for (const [name, holds] of Object.entries(relations)) {
          expect(await valuesOf(tw[name](x, scalar)), name).toEqual(
            values.map((value) => holds(value, scalar)),
          );
          expect(await valuesOf(tw[name](scalar, x)), name).toEqual(
            values.map((value) => holds(scalar, value)),
          );
          expect(await valuesOf(tw[name](values[0], scalar)), name).toBe(holds(values[0], scalar));
        }
        expect(await valuesOf(tw.isin(x, scalar))).toEqual(values.map((value) => value == scalar));
        expect(await valuesOf(tw.searchsorted(tw.sort(x), scalar))).toBe(
          countOf(values, (value) => !(value >= scalar)),
        );
      },
    );
    await fc.assert(property, runs(30));
  });

  test("in searches and bins", async () => {
    const property = fc.asyncProperty(pair, async ([{ values, make }, second]) => {
      const edges = ascending(second.values);
      const x = make(values);
      const table = second.make(edges);
      const below = values.map((value) => countOf(edges, (edge) => edge < value));
      const upTo = values.map((value) => countOf(edges, (edge) => edge <= value));
      expect(await valuesOf(tw.searchsorted(table, x))).toEqual(below);
      expect(await valuesOf(tw.searchsorted(table, x, { side: "right" }))).toEqual(upTo);
      expect(await valuesOf(tw.digitize(x, table))).toEqual(upTo);
      if (edges[0] < edges[3])
        expect(await valuesOf(tw.digitize(x, second.make(edges.toReversed()), { right: true }))).toEqual(
          below.map((place) => 4n - place),
        );
      const isIn = (bin: number) => (value) =>
        value >= edges[bin] && (bin === 2 ? value <= edges[3] : value < edges[bin + 1]);
      expect(await valuesOf(any.histogram(x, table)[0])).toEqual(
        [0, 1, 2].map((bin) => countOf(values, isIn(bin))),
      );
    });
    await fc.assert(property, runs(40));
  });

  test("an array of floats is compared in floats, as in NumPy", async () => {
    const whole = cells("int64", [2n ** 60n, 2n ** 60n + 1n]);
    const floats = cells("float64", [2 ** 60, 2 ** 60]);
    await expectArray(
      lazy(whole).eq(lazy(floats)),
      await python("result = whole == floats", { whole, floats }),
    );
  });
});

describe("nanargmax and nanargmin", () => {
  test.each(["float32", "float64"])("never point at a NaN among infinities of %s", async (dtype) => {
    expect(await tw.nanargmax(lazy(cells(dtype, [NaN, -Infinity, -Infinity]))).item()).toBe(1n);
    expect(await tw.nanargmin(lazy(cells(dtype, [NaN, NaN, Infinity]))).item()).toBe(2n);
    // The columns' first numbers lie in later pieces and tasks.
    const rows = count(3_000_000).reshape(-1, 2);
    const x = tw.where(rows.gt([1_000_000n, 2_500_000n]), -Infinity, NaN).astype(dtype as any);
    expect(await tw.nanargmax(x, { axis: 0 }).toArray()).toEqual([500_001n, 1_250_000n]);
    expect(await tw.nanargmin(x.neg().T, { axis: 1 }).toArray({ optimize: false })).toEqual([
      500_001n,
      1_250_000n,
    ]);
    expect(await tw.nanargmax(x).item()).toBe(1_000_002n);
  });

  test.each(["datetime64[s]", "timedelta64[ms]"])("pass over NaT in %s", async (dtype) => {
    const x = lazy(cells(dtype, [NaT, 2n ** 63n - 1n, NaT + 1n, NaT]));
    const found = [tw.nanargmax, tw.nanargmin, tw.argmax, tw.argmin].map((find) => find(x).item());
    expect(await Promise.all(found)).toEqual([1n, 2n, 0n, 0n]);
    expect((await failure(() => tw.nanargmin(x.slice(":1")).item())).message).toMatch(/all NaT/);
  });
});

describe("random.uniform", () => {
  test("float32 stays below high", async () => {
    const x = tw.random.uniform(2 ** 26, { low: 1, high: 2, seed: 1, dtype: "float32" });
    expect(await x.max().item()).toBe(2 - 2 ** -23);
  });

  test.each([
    ["float32", 1, 1 + 2 ** -21],
    ["float32", -3 * 2 ** -149, 0],
    ["float32", -1 - 2 ** -21, -1],
    ["float32", 0.6999999, 0.7],
    ["float32", 1, 1 + 1e-9],
    ["float32", 1e38, 1e39],
    ["float32", 1 + 2 ** -21, 1],
    ["float64", 2 ** 53, 2 ** 53 + 4],
    ["float64", 1e-323, 0],
  ] as const)("%s from %d never reaches %d", async (dtype, low, high) => {
    const { data } = await tw.random.uniform(1000, { low, high, dtype, seed: 2 }).compute();
    const start = dtype === "float32" ? Math.fround(low) : low;
    const isInside = (value) =>
      low < high ? value >= start && value < high : value <= start && value > high;
    expect([...data].filter((value) => !isInside(value))).toEqual([]);
  });

  test.each(["float32", "float64"] as const)(
    "the other values of a seed in %s are as ever",
    async (dtype) => {
      const unit = await tw.random.uniform(1000, { seed: 3, dtype }).compute();
      const scaled = await tw.random.uniform(1000, { seed: 3, dtype, low: -2, high: 5.5 }).compute();
      expect(scaled.data).toEqual(unit.data.map((value) => value * 7.5 - 2));
      expect(await tw.random.uniform(1, { dtype, low: 2, high: 2 }).item()).toBe(2);
    },
  );
});

describe("an offset may reach any way past the array", () => {
  const x = count(6).reshape(2, 3);

  // NumPy's own offsets overflow, so it gets a small one that is also past this array, and rolls it as far.
  test.each([2n ** 53n, 2 ** 53, 2n ** 63n, 2 ** 64, 10n ** 30n, 1e300])("%s", async (reach) => {
    for (const k of [reach, -reach]) {
      const near = Number(BigInt(k) % 6n) + (k > 0 ? 12 : -12);
      const expected = await python(
        `
        x = np.arange(6).reshape(2, 3)
        made = np.eye(2, 2, k), np.tril(x, k), np.triu(x, k), np.diagonal(x, k), np.diag(x, k), np.trace(x, k)
        result = [*made, np.roll(x, k), np.roll(x, (k, 1), (1, 0)), reference.topk(x, k, 1), np.diff(x, abs(k))]`,
        { k: near },
      );
      const made = [
        tw.eye(2, 2, { k }),
        ...[tw.tril, tw.triu, tw.diagonal, tw.diag, tw.trace, tw.roll].map((call: any) => call(x, k)),
        tw.roll(x, [k, 1], [1, 0]),
        any.topk(x, k),
        any.diff(x, { n: reach }),
      ];
      for (const [place, array] of made.entries())
        await expectArray(array, expected[place], {}, {}, `${place}`);
    }
  });
});

test.each([
  ["x[np.zeros(0, bool)]", (x, none) => x.slice(none(0))],
  ["x[:, np.zeros(0, bool)]", (x, none) => x.slice(":", none(0))],
  ["x[np.zeros((2, 0), bool)]", (x, none) => x.slice(none([2, 0]))],
  ["x[0][np.zeros(0, bool)]", (x, none) => x.at(0).slice(none(0))],
  ["reference.assign(x, np.zeros(0, bool), 9)", (x, none) => x.with(none(0), 9)],
])("a mask with no cells fits any length: %s", async (code, build) => {
  const expected = await python(`x = np.arange(6).reshape(2, 3)\nresult = ${code}`);
  await expectArray(
    build(count(6).reshape(2, 3), (shape) => tw.zeros(shape, { dtype: "bool" })),
    expected,
  );
});

test("what would list more chunks or cells than the heap holds is refused before it starts", async () => {
  // The process has a small heap, and so would die of any such list.
  const printed = await runScript(
    `const fine = tw.ones([1e5, 1e5], { chunks: 1 });
    const line = tw.ones(1e7, { chunks: 1 });
    const same = (block) => block;
    for (const call of [
      () => fine.toDelayed(),
      () => tw.ones([1000, 1000], { chunks: 1 }).toDelayed(),
      () => tw.unstack(tw.ones(1e6)),
      () => line.chunks,
      () => line.mapBlocks(same),
      () => line.mapOverlap(same, { depth: 1 }),
      () => tw.reduction(line, same, same),
      () => fine.mapBlocks(same).sum().item(),
      () => fine.toArray(),
      () => tw.applyAlongAxis(same, 0, tw.ones(4e8, { dtype: "uint8" })),
      () => tw.asarray({ data: new Float64Array(1), shape: [2 ** 45], stride: [0], offset: 0 }),
    ]) console.log(await Promise.resolve().then(call).then(() => "done", (error) => error.code));
    console.log(process.resourceUsage().maxRSS / 1024);`,
    { flags: ["--max-old-space-size=128"] },
  );
  const lines = printed.split("\n");
  expect(lines.slice(0, -1)).toEqual(Array.from({ length: 11 }, () => "TOO_LARGE"));
  expect(Number(lines.at(-1)), "peak MiB").toBeLessThan(300);
  expect((await failure(() => tw.applyAlongAxis(() => 1, 0, tw.ones(4e8)))).remedy).toMatch(
    /dtype and shape/,
  );
});
