// Arrays whose lengths depend on their data.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { count, expectArray, failure, withReport } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { python } from "../support/python.js";
import { freshPath } from "../support/scripts.js";
import { readInPython } from "../support/stored.js";

const x = tw.arange(12, { chunks: 5 });
const odd = x.slice(x.mod(2).eq(1));

test("a length is null until it is computed, and known where it cannot vary", async () => {
  expect([odd.shape, odd.size, odd.nbytes, odd.chunks, odd.ndim]).toEqual([[null], null, null, [[null]], 1]);
  expect(String(odd)).toBe("LazyArray { shape: [null], dtype: float64 }");
  const derived = [
    odd.mul(2),
    odd.mean(),
    odd.reshape([-1, 3]),
    odd.reshape([2, 3]),
    odd.slice(":2"),
    tw.outer(odd, x),
    odd.add(x.slice(":6")),
  ];
  expect(derived.map(({ shape }) => shape)).toEqual([[null], [], [null, 3], [2, 3], [null], [null, 12], [6]]);
  expect((await tw.compute(derived)).map(({ shape }) => shape)).toEqual([
    [6],
    [],
    [2, 3],
    [2, 3],
    [2],
    [6, 12],
    [6],
  ]);
  const measured = await odd.computeChunkSizes();
  expect([measured.shape, measured.chunks, await measured.toArray()]).toEqual([
    [6],
    [[6]],
    [1, 3, 5, 7, 9, 11],
  ]);
});

describe("valid work is never refused, and a declared length is never wrong", () => {
  // `rows` is 4 by 3, `both` 4 by 2, `odd` 6 long, `three` 3 long and `long` 20,000.
  const grid = count(18).reshape([6, 3]);
  const rows = grid.slice(tw.asarray([true, false, true, true, false, true]));
  const both = rows.slice(":", tw.asarray([true, false, true]));
  const three = x.slice(x.gt(8));
  const long = count(20_001).slice(count(20_001).gt(0));
  const prelude = `
    grid, x = np.arange(18).reshape(6, 3), np.arange(12.0)
    rows, odd, three, long = grid[[0, 2, 3, 5]], x[1::2], x[9:], np.arange(1, 20001)
    both = rows[:, ::2]`;
  const sizes = ({ size }) => Float64Array.of(size);

  test.each<[string, (number | null)[], () => any]>([
    ["rows.reshape(2, 6)", [2, 6], () => rows.reshape([2, 6])],
    ["rows.reshape(2, -1, 2)", [2, null, 2], () => rows.reshape(2, -1, 2)],
    ["np.outer(odd, three).reshape(9, 2)", [9, 2], () => tw.outer(odd, three).reshape(9, 2)],
    ["long.reshape(-1, 8, 625)", [null, 8, 625], () => long.reshape(-1, 8, 625)],
    ["long[17000]", [], () => long.at(17_000)],
    ["long[19000:19002]", [null], () => long.slice("19000:19002")],
    ["long[-30000:3]", [null], () => long.slice("-30000:3")],
    ["long[2**40:]", [null], () => long.slice({ start: 2 ** 40 })],
    ["long[::2**45]", [null], () => long.slice({ step: 2 ** 45 })],
    ["both[:2, 1]", [null], () => both.slice(":2, 1")],
    ["both.take([7, 0])", [2], () => tw.take(both, [7, 0])],
    ["both + grid[:4, 1:]", [4, 2], () => both.add(grid.slice(":4, 1:"))],
    ["np.stack([both, grid[:4, 1:], both])", [3, 4, 2], () => tw.stack([both, grid.slice(":4, 1:"), both])],
    ["np.tensordot(both, grid[:4, 1:])", [], () => tw.tensordot(both, grid.slice(":4, 1:"))],
    ["both.T @ rows", [null, 3], () => both.T.matmul(rows)],
    ["np.block([[odd, three], [x[:9]]])", [2, 9], () => tw.block([[odd, three], [x.slice(":9")]])],
    ["np.broadcast_to(both, (5, 4, 2))", [5, 4, 2], () => tw.broadcastTo(both, [5, 4, 2])],
    ["np.repeat(rows, np.arange(12) % 3)", [null], () => tw.repeat(rows, count(12).mod(3))],
    ["np.repeat(both, [1, 0, 2, 0, 0, 0, 0, 1])", [4], () => tw.repeat(both, [1, 0, 2, 0, 0, 0, 0, 1])],
    ["reference.assign(odd, np.s_[3:], three)", [null], () => odd.with("3:", three)],
    ["reference.assign(odd, np.s_[::2], [1, 2, 3])", [null], () => odd.with("::2", [1, 2, 3])],
    ["reference.assign(rows, rows > 13, three)", [null, 3], () => rows.with(rows.gt(13), three)],
    ["long.reshape(-1, 625).max(1)", [null], () => tw.coarsen(tw.max, long, [625])],
    ["rows", [4, 3], () => rows.rechunk([[1, 3], 2])],
    ["np.array([4.0, 2.0])", [2], () => odd.rechunk(4).mapBlocks(sizes, { chunks: [[1, 1]] })],
    ["np.array([4.0, 2.0])", [null], () => odd.rechunk(4).mapBlocks(sizes, { chunks: [1] })],
    ["np.gradient(rows, odd[:4], three)[0]", [null, 3], () => tw.gradient(rows, odd.slice(":4"), three)[0]],
    ["reference.sliding_window_view(long, 19999)", [null, 19_999], () => tw.slidingWindowView(long, 19_999)],
    ["np.diagonal(both, -3)", [null], () => tw.diagonal(both, -3)],
    ["np.squeeze(rows)", [null, 3], () => tw.squeeze(rows)],
    ["np.squeeze(three[:1], 0)", [], () => tw.squeeze(three.slice(":1"), 0)],
    ["np.cov(rows)", [null, null], () => tw.cov(rows)],
    ["rows[:, 0]", [null], () => tw.applyAlongAxis(({ data }) => data[0], 1, rows)],
    ["rows[0]", [3], () => tw.applyAlongAxis(({ data }) => data[0], 0, rows, { dtype: "int64", shape: [] })],
  ])("%s", async (code, shape, build) => {
    const array = build();
    expect(array.shape).toEqual(shape);
    await expectArray(array, await python(`${prelude}\n    result = np.asarray(${code})`));
  });

  test("squeezing takes away a length that turns out to be 1", async () => {
    const squeezed = tw.squeeze(x.slice(x.eq(7)));
    expect([squeezed.shape, await squeezed.add(1).toArray()]).toEqual([[null], 8]);
  });

  test("a thousand arrays of unknown length join", () => {
    const many = Array.from({ length: 1000 }, (_, step) => odd.add(step));
    expect([tw.stack(many).shape, tw.concat(many).shape]).toEqual([[1000, null], [null]]);
  });

  test("what no lengths would mend is refused at once, in the shapes that the user sees", async () => {
    expect(await failure(() => rows.add(tw.ones(4)))).toMatchObject({
      message: expect.stringContaining("shapes [null, 3] and [4] cannot be broadcast"),
      received: [[null, 3], [4]],
    });
  });
});

test("what does not fit is an error once the length is known", async () => {
  for (const array of [
    odd.add(x.slice(":5")),
    odd.add(x.slice(x.gt(1))),
    odd.reshape([4, -1]),
    odd.at(6),
    x.with(x.gt(1), odd),
  ])
    expect((await failure(() => array.compute())).code).toMatch(/SHAPE_MISMATCH|INVALID_INDEX/);
  expect((await failure(() => odd.item())).message).toMatch(/one cell.*\[6\]/);
  expect((await failure(() => x.slice(x.gt(99)).max().item())).message).toMatch(/empty axis/);
  expect((await failure(() => odd.sum({ axis: 1 }))).code).toBe("INVALID_AXIS");
});

test("what needs the length at once says how to get it", async () => {
  for (const call of [() => odd.toDelayed(), () => tw.applyAlongAxis(() => 1, 0, odd)])
    expect((await failure(call)).message).toContain("computeChunkSizes");
});

test("later changes to the arguments do not reach a call that was put off", async () => {
  const [addend, options] = [new Float64Array(6), { keepdims: true }];
  const total = odd.add(addend).sum(options);
  addend.fill(100);
  options.keepdims = false;
  expect(await total.toArray()).toEqual([36]);
});

test("a long chain of operations, and of masks", async () => {
  let [added, narrowed] = [odd, count(60)];
  for (let step = 0; step < 2000; step++) added = added.add(1);
  for (let step = 0; step < 30; step++) narrowed = narrowed.slice(narrowed.ne(step));
  expect([await added.min().item(), await narrowed.min().item()]).toEqual([2001, 30n]);
});

test("explain shows the first round", () => {
  expect(odd.sum().explain()).toMatch(/stage 1: count[^]*The rest is planned from the results/);
});

describe.each(allSchedulers)("on %s", (scheduler) => {
  test("it can be written, persisted, mapped over, and given to a task or captured by one", async () => {
    const { uri } = await tw.toTileDB({ a: odd, b: odd.neg() }, freshPath(), { scheduler });
    expect([...(await readInPython(uri, { attribute: "b" })).data]).toEqual([-1, -3, -5, -7, -9, -11]);
    expect((await odd.persist({ scheduler })).shape).toEqual([6]);
    const mapped = odd.rechunk(4).mapBlocks(({ size }) => Float64Array.of(size), { chunks: [1] });
    expect(await mapped.toArray({ scheduler })).toEqual([4, 2]);
    const tasks = [tw.delayed(({ size }) => size)(odd), tw.delayed(() => odd.sum().item())()];
    expect(await tw.compute(tasks, { scheduler })).toEqual([6, 36]);
  });

  test("a function whose results vary runs once, however many rounds need it", async () => {
    const toss = ({ data }) => data.map(Math.random);
    const drawn = [
      tw.zeros(1000, { chunks: 100 }).mapBlocks(toss),
      tw.fromDelayed(tw.delayed(toss)(tw.zeros(1000)), { shape: [1000], dtype: "float64" }),
    ];
    const [results, report] = await withReport(
      drawn.map((all) => [all, all.slice(all.gt(0.5))]),
      { scheduler },
    );
    for (const [all, high] of results) expect(high.data).toEqual(all.data.filter((value) => value > 0.5));
    expect(report.operations["toss"].tasks).toBe(11);
  });

  test("rounds and delayed values may need each other in turn", async () => {
    const again = tw.delayed(({ data }) => Float64Array.of(data.length, ...data.slice(0, 2)));
    let array: any = odd;
    const steps = [1, 2, 3].map(() => {
      const made = tw.fromDelayed(again(array), { shape: [3], dtype: "float64" });
      return (array = made.slice(made.gt(1)));
    });
    const computed = await tw.compute([...steps].reverse(), { scheduler });
    expect(computed.map(({ data }) => [...data])).toEqual([
      [3, 2, 6],
      [2, 6, 3],
      [6, 3],
    ]);
  });

  test("a failure or an abort in an early round writes nothing", async () => {
    const [uri, controller] = [freshPath(), new AbortController()];
    const broken = x.mapBlocks(() => {
      throw new Error("no");
    });
    expect((await failure(() => x.slice(broken.gt(0)).toTileDB(uri, { scheduler }))).code).toBe(
      "TASK_FAILED",
    );
    const options = {
      scheduler,
      signal: controller.signal,
      progress: ({ done }) => done > 0 && controller.abort(),
    };
    expect((await failure(() => odd.toTileDB(uri, options))).code).toBe("ABORTED");
    expect((await failure(() => tw.fromTileDB(uri))).code).toBe("NOT_FOUND");
  });
});
