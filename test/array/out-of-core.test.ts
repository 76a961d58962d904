// Arrays larger than the memory limit, whose lanes are longer than a block.
import { createHash } from "node:crypto";

import * as tw from "tilewise";
import { beforeAll, describe, expect, test } from "vitest";

import { count, expectCells, withReport } from "../support/cells.js";
import { isLong } from "../support/effort.js";
import { python } from "../support/python.js";
import { schedulers } from "../support/schedulers.js";
import { freshPath } from "../support/scripts.js";

const size = 2500 * 2600;
const uri = freshPath();
let x;

beforeAll(async () => {
  await tw.random
    .integers([2500, 2600], { high: 10 ** 6, seed: 1, chunks: [250, 500] })
    .astype("float64")
    .toTileDB(uri);
  x = await tw.fromTileDB(uri);
  await python(
    `
    x = tiledb.open(uri)[:]
    def scattered(length):
        return np.arange(length) * 1000003 % length
    def digest(array):
        cells = np.asarray(array).ravel().astype("int64")
        return (cells * (np.arange(cells.size) % 8191 + 1)).sum()
    `,
    { uri },
  );
});

const scattered = (length: number) => count(length).mul(1000003).mod(length);

/** A sum in which each cell counts by its place, so that results can be compared without holding them. */
function digest(array) {
  const cells = tw.ravel(array).astype("int64");
  return cells.mul(tw.cumulativeSum(tw.onesLike(cells)).sub(1).mod(8191).add(1)).sum();
}

const jobs: Record<string, [() => any, string]> = {
  sort: [() => tw.sort(x, { axis: null }), "np.sort(x, None)"],
  argsort: [
    () => tw.argsort(x.mod(50).reshape([2, -1]), { descending: true }),
    "reference.argsort((x % 50).reshape(2, -1), -1, True)",
  ],
  "sort of columns": [() => tw.sort(x, { axis: 0 }), "np.sort(x, 0)"],
  quantiles: [() => tw.quantile(x, [0, 0.25, 0.5, 1]).mul(4), "np.quantile(x, [0, 0.25, 0.5, 1]) * 4"],
  nanmedian: [
    () => tw.nanmedian(tw.where(x.gt(9e5), NaN, x).reshape([5, -1]), { axis: 1 }),
    "np.nanmedian(np.where(x > 9e5, np.nan, x).reshape(5, -1), 1)",
  ],
  argtopk: [() => tw.argtopk(tw.ravel(x), 100), "reference.argtopk(x.ravel(), 100, 0)"],
  unique: [() => tw.uniqueCounts(x).counts, "np.unique_counts(x).counts"],
  mask: [() => x.slice(x.gt(3e5)), "x[x > 3e5]"],
  "rows by mask": [() => x.slice(x.slice(":, 0").gt(3e5)), "x[x[:, 0] > 3e5]"],
  "scattered rows": [() => x.slice(scattered(2500)), "x[scattered(2500)]"],
  "running totals": [() => tw.cumsum(x.T), "np.cumsum(x.T)"],
  product: [() => x.mod(9).matmul(x.slice(":1100").mod(7).T), "(x % 9) @ (x[:1100] % 7).T"],
  "deep product": [
    () =>
      x
        .reshape([-1, 20])
        .mod(9)
        .mT.matmul(x.reshape([-1, 20]).mod(5)),
    "(x.reshape(-1, 20) % 9).T @ (x.reshape(-1, 20) % 5)",
  ],
  "many groups": [
    () => tw.groupBy(x, scattered(2500).mod(1250)).max(),
    'reference.group("max", x, scattered(2500) % 1250, 0, None)',
  ],
  padding: [() => tw.pad(x, [3, 300], { mode: "wrap" }), 'np.pad(x, (3, 300), "wrap")'],
};

describe.each(schedulers)("on %s", (scheduler) => {
  // A short run deals the jobs out among the schedulers.
  const names = Object.keys(jobs).filter(
    (_, place) => isLong || schedulers[place % schedulers.length] === scheduler,
  );
  test.each(names)("%s", async (name) => {
    const [build, code] = jobs[name];
    const memoryLimit = (name === "product" ? 64 : 48) * 2 ** 20;
    const array = digest(build());
    const [computed, report] = await withReport(array, { scheduler, memoryLimit });
    const expected = await python(
      `digests = globals().get("digests", {})\nresult = digests.get(name) or digest(${code})\ndigests[name] = result`,
      { name },
    );
    expectCells(array, computed, expected);
    expect(report.peakBytes).toBeLessThan(memoryLimit);
  });
});

test.each([
  [
    "a long table",
    () => tw.searchsorted(count(size).mul(3), x.slice(":500").astype("int64"), { side: "right" }),
    `np.searchsorted(np.arange(${size}) * 3, x[:500], "right")`,
  ],
  [
    "the inverse of unique",
    () => tw.uniqueInverse(x.slice(":500")).inverseIndices,
    "np.unique_inverse(x[:500]).inverse_indices",
  ],
  [
    "assignment through a mask",
    () => x.with(x.gt(9e5), x.slice(x.gt(9e5)).neg()),
    "np.where(x > 9e5, -x, x)",
  ],
  [
    "millions of bins",
    () => tw.bincount(tw.ravel(x).astype("int64").mul(5)),
    'np.bincount(x.ravel().astype("int64") * 5)',
  ],
])("%s", async (_name, build, code) => {
  const array = digest(build());
  expectCells(array, await array.compute({ memoryLimit: "96MiB" }), await python(`result = digest(${code})`));
});

test("positions all over a long axis", async () => {
  const length = isLong ? 3 * size : size;
  const array = digest(count(length).slice(scattered(length)));
  const [computed, report] = await withReport(array, { memoryLimit: isLong ? "96MiB" : "32MiB", workers: 2 });
  expectCells(array, computed, await python(`result = digest(scattered(${length}))`));
  expect(report.spilledBytes).toBeGreaterThan(0);
});

test("runs are merged in several levels", async () => {
  const length = 257 * 2 ** 19 + 5;
  const ordered = tw.sort(scattered(length).astype("int32"));
  expect(await ordered.ne(count(length)).sum().item({ memoryLimit: "512MiB" }), "misplaced cells").toBe(0n);
}, 120_000);

test("rounding does not depend on the scheduler, the workers or the budget", async () => {
  const y = x.slice(":1200").sqrt();
  const values = [
    y.matmul(y.T),
    tw.cumsum(y).at(-1),
    tw.groupBy(y, count(1200).mod(7)).std(),
    tw.cov(y.reshape([8, -1])),
  ];
  const bits = async (options) =>
    (await tw.compute(values, options)).map(({ data }) =>
      createHash("sha256").update(Buffer.from(data.buffer)).digest("hex"),
    );
  const expected = await bits({});
  for (const options of [
    { scheduler: "processes" },
    { scheduler: "sync" },
    { workers: 5, memoryLimit: "64MiB" },
  ])
    expect(await bits(options), JSON.stringify(options)).toEqual(expected);
});
