// Positions and labels that are scattered far and wide cost about one pass.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { lazy, withReport } from "../support/cells.js";
import { expectNumPy, expectSameBits, numpy, storedAs } from "../support/numpy.js";

const sortsIn = ({ operations }: tw.Report) => operations.sort?.tasks ?? 0;

test("evenly spaced positions are a slice", async () => {
  const x = await numpy("rng.random((40, 30, 6))");
  const cases = {
    "x[[3, 10, 17, 24]]": lazy(x).slice([3, 10, 17, 24]),
    "x[:, [-1, -3, -5]]": tw.take(lazy(x), [-1, -3, -5], 1),
    "x[:, :, [2, 2, 2]]": tw.take(lazy(x), [2, 2, 2], 2),
    "x[[[0, 2, 4], [6, 8, 10]]]": tw.take(
      lazy(x),
      [
        [0, 2, 4],
        [6, 8, 10],
      ],
      0,
    ),
    "x[[[1], [5]], :, [4, 2, 0]]": lazy(x).slice([[1], [5]], ":", [4, 2, 0]),
  };
  for (const [text, array] of Object.entries(cases)) {
    expect(array.explain(), text).not.toContain("gather");
    await expectNumPy(array, text, { x });
  }
  await expectNumPy(lazy(x).slice([1, 2, 3], [4, 6, 8]), "x[[1, 2, 3], [4, 6, 8]]", { x });
});

test("a few positions in memory need no round", async () => {
  const x = await numpy("rng.random((120, 90, 90))");
  const taken = tw.take(await storedAs(x, [1, 90, 90]), [7, 8, 100, -1, 7], 0);
  await expectNumPy(taken, "x[[7, 8, 100, -1, 7]]", { x });
  const [, { operations, bytesRead }] = await withReport(taken);
  expect([Object.keys(operations).sort(), bytesRead]).toEqual([["collect", "gather"], 4 * 90 * 90 * 8]);
});

test("a step that passes over tiles does not read them", async () => {
  const maps = await storedAs(await numpy("rng.random((120, 90, 90))"), [1, 90, 90]);
  expect((await withReport(maps.slice("5::12").mean()))[1].bytesRead).toBe(maps.nbytes / 12);
});

describe("rows that are scattered over a long axis", () => {
  test.each([
    ["(1_300_001, 3)", "x[i]", (x, i) => tw.take(x, i, 0)],
    ["(3, 1_300_001)", "x[:, i]", (x, i) => tw.take(x, i, 1)],
    ["(1500, 2, 1001)", "x[i % 1500, :, i % 1001]", (x, i) => x.slice(i.mod(1500), ":", i.mod(1001))],
  ])(
    "of %s are looked up directly if they fit, and else to the same bits",
    async (shape, text, take) => {
      const x = await numpy(`rng.random(${shape})`);
      const i = await numpy("rng.integers(0, 1_300_001, (1300, 1000))");
      const stored = await storedAs(
        x,
        x.shape.map((length) => Math.ceil(length / 11)),
      );
      const taken = take(stored, lazy(i));
      await expectNumPy(taken, text, { x, i });
      const [, report] = await withReport(taken.sum());
      expect([sortsIn(report), report.bytesRead]).toEqual([0, stored.nbytes]);
      await expectSameBits(taken.var(), [{ memoryLimit: "56MiB", workers: 1 }]);
    },
    60_000,
  );

  test("are looked up in blocks that have been spilled", async () => {
    const rows = tw.arange(2_000_000).slice(":", tw.newaxis).mul(2).add(tw.arange(2));
    const places = [1, 2, 3].map((seed) => tw.random.integers(0, 2_000_000, [2_000_000], { seed }));
    const taken = places.map((own, shift) =>
      tw.take(rows.add(shift), own, 0).slice(":, :2").sum({ axis: 1 }),
    );
    const wrong = taken.map((sums, shift) => sums.ne(places[shift].mul(4).add(1 + 2 * shift)));
    const [count, report] = await withReport(wrong.reduce((any, flags) => any.add(flags)).sum(), {
      memoryLimit: "88MiB",
    });
    expect([count.get(), sortsIn(report)]).toEqual([0n, 0]);
    expect(report.spilledBytes).toBeGreaterThan(0);
  });
});

describe("more groups than a task can hold", () => {
  test("are partitioned if their labels are scattered", async () => {
    const groups = 4_000_000;
    const x = await numpy("rng.integers(1, 1000, (1100, 900)).astype('f8')");
    const labels = await numpy(`rng.integers(0, ${groups}, (1100, 900)) // 7 * 7 - 7`);
    const stored = await storedAs(x, [200, 300]);
    const grouped = tw.groupBy(stored, lazy(labels), { groups });
    const tally = (weights: string) => `np.bincount(labels[labels >= 0], ${weights}, ${groups})`;
    await expectNumPy(grouped.mean(), `${tally("x[labels >= 0]")} / ${tally("None")}`, { x, labels });
    await expectNumPy(grouped.count(), tally("None"), { x, labels });
    const [, { bytesRead, operations }] = await withReport(grouped.sum());
    expect([bytesRead, "partition" in operations]).toEqual([stored.nbytes, true]);

    const places = grouped.argmax({ fill: 0 });
    const highest = grouped.max({ fill: x.data[0] });
    expect(await tw.take(stored, places).eq(highest).all().item()).toBe(true);
    await expectSameBits(tw.groupBy(stored.div(7), lazy(labels), { groups }).var(), [
      { memoryLimit: "64MiB", workers: 1 },
    ]);
  }, 60_000);

  test("are partitioned with the axes that are not reduced", async () => {
    const x = await numpy("rng.integers(0, 1000, (3, 200_000, 5)).astype('f8')");
    const labels = await numpy("rng.integers(0, 900_000, 200_000)");
    const sums = tw
      .groupBy(await storedAs(x, [2, 40_000, 5]), lazy(labels), { axis: 1, groups: 900_000 })
      .sum();
    const expected = "np.apply_along_axis(lambda lane: np.bincount(labels, lane, 900_000), 1, x)";
    await expectNumPy(sums, expected, { x, labels });
    expect((await withReport(sums.sum()))[1].operations).toHaveProperty("partition");
  }, 60_000);
});

describe("scattered rows of an array that does not fit", () => {
  const length = 3_000_000;
  const scattered = (shape: number[]) => tw.random.integers(0, length, shape, { seed: 2 });

  test.each([
    ["at random", () => scattered([2_500_000])],
    ["with two axes of positions", () => scattered([1500, 1600])],
    [
      "of which most are the same",
      () => tw.where(scattered([2_500_000]).mod(3).eq(0), scattered([2_500_000]), 7),
    ],
  ])("are taken %s with a key for each row", async (_, makePlaces: any) => {
    const places = makePlaces();
    const rows = tw.arange(length).slice(":", tw.newaxis).mul(4).add(tw.arange(4));
    const wrong = tw
      .take(rows, places, { axis: 0 })
      .ne(places.slice("...", tw.newaxis).mul(4).add(tw.arange(4)));
    const [count, { operations }] = await withReport(wrong.sum(), { memoryLimit: "128MiB" });
    expect(count.get()).toBe(0n);
    // A sort has a task for each 2^19 keys, and there are four sorts.
    expect(operations.sort.tasks).toBeLessThanOrEqual(4 * 5);
  });
});
