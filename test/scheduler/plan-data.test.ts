// Users' data on its way to workers is on the budget, however it is divided. bench/ measures the process.
import ndarray from "ndarray";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { failure, withReport } from "../support/cells.js";
import { parallelSchedulers } from "../support/schedulers.js";
import { freshPath } from "../support/scripts.js";

const MiB = 2 ** 20;

const buffers = (count: number, length: number) =>
  Array.from({ length: count }, (_, index) =>
    new Float64Array(length).map((_, cell) => index + 1 / (cell + 3)),
  );

const operands = (count: number, length: number) => buffers(count, length).map((data) => tw.asarray(data));

describe.each(parallelSchedulers)("on %s", (scheduler) => {
  const tight = { scheduler, memoryLimit: "32MiB" };

  test.each([
    ["a concatenation", (arrays) => tw.concat(arrays.map((x) => x.mul(3)))],
    ["a sum", (arrays) => arrays.reduce((total, x) => total.add(x))],
    ["a user's function", (arrays) => tw.stack(arrays.map((x) => x.mapBlocks((block) => block)))],
  ])("small arrays in %s become blocks once their ration is spent, to the same bits", async (_, combine) => {
    const x = combine(operands(40, 8192)).std();
    const [roomy, first] = await withReport(x, { scheduler, memoryLimit: "4GiB", workers: 2 });
    const [rationed, second] = await withReport(x, tight);
    expect(rationed.data).toEqual(roomy.data);
    // Those that ride in the plan are charged there and in a worker.
    expect(first.operations.asarray).toBeUndefined();
    expect(first.peakBytes).toBeGreaterThanOrEqual(2 * 40 * 65536);
    expect(second.operations.asarray.tasks).toBeGreaterThan(30);
    expect(second.peakBytes).toBeLessThanOrEqual(24 * MiB);
  });

  test("a stack of arrays in memory that is larger than the limit is reduced and written", async () => {
    const data = buffers(600, 8192);
    const x = tw.stack(data.map((cells) => tw.asarray(cells)));
    const [last, report] = await withReport(x.max({ axis: 0 }), tight);
    const { uri } = await x.toTileDB(freshPath(), tight);
    expect(report.peakBytes).toBeLessThanOrEqual(24 * MiB);
    expect(report.tasks).toBeLessThan(100);
    expect(last.data).toEqual(data[599]);
    expect((await (await tw.fromTileDB(uri)).slice(317).compute()).data).toEqual(data[317]);
  });

  test("uploads do not run so far ahead of a chain that they spill", async () => {
    const step = tw.delayed(async (total, cells) => {
      await new Promise((resolve) => setTimeout(resolve, 2));
      return total + cells.length;
    });
    const chain = Array.from({ length: 100 }, () => new Uint8Array(MiB)).reduce(
      (total, cells) => step(total, cells),
      0,
    );
    const [total, { spilledBytes }] = await withReport(chain, {
      scheduler,
      memoryLimit: "96MiB",
      workers: 2,
    });
    expect([total, spilledBytes]).toEqual([100 * MiB, 0]);
  });

  test("small arguments become blocks once their ration is spent", async () => {
    const data = buffers(600, 256);
    const last = tw.delayed((cells) => cells.at(-1));
    const [values, report] = await withReport(
      data.map((cells) => last(cells)),
      tight,
    );
    expect(values).toEqual(data.map((cells) => cells.at(-1)));
    expect(report.operations.argument.tasks).toBe(600 - (24 * MiB) / 32 / 2048);
  });

  test("a view of a large buffer is charged its own cells", async () => {
    const view = ndarray(new Float64Array(8 * MiB).fill(2), [10_000], [1], 5);
    expect(
      await tw
        .delayed((given) => given.get(9999))(view)
        .compute(tight),
    ).toBe(2);
  });

  test("captures are charged, once however often their function is wrapped", async () => {
    const table = new Float64Array(MiB / 4).fill(7);
    const lookUp = (index) => table[index];
    const calls = Array.from({ length: 50 }, (_, index) => tw.delayed(lookUp)(index));
    const [values, report] = await withReport(calls, tight);
    expect(values).toEqual(calls.map(() => 7));
    expect(report.ranLocally).toEqual([]);
    expect(report.peakBytes).toBeGreaterThanOrEqual(8 * MiB);
    expect(report.peakBytes).toBeLessThanOrEqual(24 * MiB);
  });
});

test("views of arrays in memory are concatenated right", async () => {
  const x = tw.asarray([
    [1, 2, 3],
    [4, 5, 6],
  ]);
  const parts = [x.T, x.slice("::-1, 1:"), tw.broadcastTo(x.slice("1, ::-2"), [2, 2])];
  expect(await tw.concat(parts).toArray()).toEqual([
    [1, 4],
    [2, 5],
    [3, 6],
    [5, 6],
    [2, 3],
    [6, 4],
    [6, 4],
  ]);
});

test("captures too large to copy keep their function on the calling thread, or are refused", async () => {
  const table = new Float64Array(2 * MiB).fill(7);
  const value = tw.delayed(() => table[5])();
  const [result, { ranLocally }] = await withReport(value, { memoryLimit: "32MiB" });
  expect([result, ranLocally[0].reason]).toEqual([7, expect.stringMatching(/"table".*memoryLimit/)]);
  const error = await failure(() => value.compute({ memoryLimit: "32MiB", scheduler: "processes" }));
  expect([error.code, error.remedy]).toEqual(["MEMORY_LIMIT", expect.stringContaining("as arguments")]);
});
