// One suite for every scheduler.
import { appendFileSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { pathToFileURL } from "node:url";

import { Table, tableFromArrays } from "apache-arrow";
import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { count, failure, withReport } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { isLong, rounds } from "../support/effort.js";
import { freshPath } from "../support/scripts.js";

const identity: any = tw.delayed((value) => value);
const add = tw.delayed((first: number, second: number) => first + second);

class Point {
  x = 1;
}

/** A file that tasks add lines to, wherever they run. */
function makeLog() {
  const path = freshPath();
  writeFileSync(path, "");
  return { path, lines: () => readFileSync(path, "utf8").split("\n").slice(0, -1) };
}

describe.each(allSchedulers)("on %s", (scheduler) => {
  const run = (value, options = {}) => tw.compute(value, { scheduler, ...options });

  test("arguments may be lazy at any depth, and functions async", async () => {
    const nested = {
      list: [add(1, 2), [tw.delayed(4)]],
      map: new Map([["key", add(add(1, 1), 3)]]),
      array: count(3),
    };
    const seen = tw.delayed(
      async ({ list, map, array }) => (await delay(1), [list, map.get("key"), array.shape, array.get(2)]),
    );
    expect(await run(seen(nested))).toEqual([[3, [4]], 5, [3], 2n]);
  });

  test("constants, map and get", async () => {
    const record = tw.delayed({ sizes: [add(1, 1), 7], names: new Map([[1, "one"]]) });
    expect(
      await run([
        record
          .get("sizes")
          .get(0)
          .map((size) => size * 10),
        record.get("names").get(1),
        tw.delayed(count(2)).map(({ size }) => size),
      ]),
    ).toEqual([20, "one", 2]);
  });

  test("values arrive as the kind they were", async () => {
    const shared = { n: 1 };
    const cycle: any = { shared };
    cycle.self = cycle;
    const value = {
      scalars: [undefined, null, -0, NaN, 2n ** 70n, "x".repeat(100_000)],
      builtIns: [
        new Date(5),
        /a/gi,
        new Set([1]),
        new URL("file:///a%20b"),
        Buffer.from("abc"),
        new DataView(new ArrayBuffer(2)),
        new ArrayBuffer(3),
      ],
      arrays: [
        new Float32Array(1e5).fill(2).subarray(7),
        new BigInt64Array(1),
        Array.from({ length: 50_000 }, (_, index) => index),
      ],
      odd: JSON.parse('{ "__proto__": 1, "kind": "input", "then": 2 }'),
      cycle,
      shared,
    };
    const result = await run(identity(identity(value)));
    expect(result).toStrictEqual(value);
    expect(result.cycle.self).toBe(result.cycle);
    expect(result.cycle.shared).toBe(result.shared);
    expect(result.builtIns[4]).toBeInstanceOf(Buffer);

    const [strided, table, error] = await run(
      identity([
        tw.ndarray(Int8Array.of(1, 2, 3, 4), [2, 2]).transpose(1, 0),
        tableFromArrays({
          a: Int32Array.of(5, 6),
          label: ["x", "y"],
          nested: [{ list: [1] }, { list: [2, 3] }],
        }),
        new RangeError("kept"),
      ]),
    );
    expect(table).toBeInstanceOf(Table);
    expect(error).toBeInstanceOf(RangeError);
    expect([strided.get(0, 1), JSON.stringify(table.get(1)), error.message]).toEqual([
      3,
      '{"a":6,"label":"y","nested":{"list":[2,3]}}',
      "kept",
    ]);
  });

  test("any structured-clone value survives a round trip", async () => {
    const values = fc.sample(
      fc.anything({
        withBigInt: true,
        withDate: true,
        withMap: true,
        withSet: true,
        withTypedArray: true,
        withSparseArray: true,
        withNullPrototype: true,
        withBoxedValues: true,
      }),
      rounds(100),
    );
    expect(await run(values.map((value) => identity(value)))).toEqual(values);
  });

  test("lazy values can be captured and returned", async () => {
    const [weights, offset, kept] = [
      count(4).mapBlocks(({ data }) => data.map((value) => value * 2n)),
      add(1, 2),
      await tw.ones(3).persist(),
    ];
    const inside = tw.delayed(async () => [
      await weights.sum().item(),
      await offset.compute(),
      await kept.sum().item(),
      weights.add(1),
      offset.map((value) => -value),
    ]);
    const [total, three, ones, array, negated] = await run(inside());
    expect([total, three, ones, await array.toArray(), await negated.compute()]).toEqual([
      12n,
      3,
      3,
      [1n, 3n, 5n, 7n],
      -3,
    ]);
  });

  test("other class instances are refused by name, unless the task is local", async () => {
    const makesOne = tw.delayed(() => new Point(), { local: true });
    for (const task of [
      identity({ deep: [new Point()] }),
      tw.delayed(() => [new Point()])(),
      identity(makesOne()),
      identity(tw.delayed(new Point())),
    ]) {
      expect(await failure(() => run(task))).toMatchObject({
        code: "UNSENDABLE",
        message: expect.stringMatching(/an instance of Point.*local: true/),
      });
    }
    for (const value of [() => 1, Symbol("s"), new WeakMap()])
      expect((await failure(() => run(identity(value)))).code).toBe("UNSENDABLE");
    const point = new Point();
    expect(
      await run([
        tw.delayed((given) => given === point, { local: true })(point),
        makesOne().get("x"),
        makesOne(),
      ]),
    ).toEqual([true, 1, point]);
  });

  test("a task that changes its argument harms nobody else's", async () => {
    const given = { list: [1], small: Uint8Array.of(1), large: new Uint8Array(1e5).fill(1) };
    const spoil = tw.delayed(({ list, small, large }) => [list.push(9), small[0]++, large[0]++]);
    const shared = identity(given);
    expect(
      await run([spoil(shared), spoil(shared), spoil(given), spoil(given), shared], { workers: 1 }),
    ).toEqual([...Array(4).fill([2, 1, 1]), given]);
    expect([given.list, given.small[0], given.large[0]]).toEqual([[1], 1, 1]);
  });

  test("containers are read when the call is made", async () => {
    const reused = { index: 0 };
    expect(await run([1, 2].map((index) => identity(Object.assign(reused, { index }))))).toEqual([
      { index: 1 },
      { index: 2 },
    ]);
  });

  test("each call runs once, and equal calls of a pure function once between them", async () => {
    const { path, lines } = makeLog();
    const note = (...parameters) => appendFileSync(path, `${parameters[0]}\n`);
    const [impure, pure] = [tw.delayed(note), tw.delayed(note, { pure: true })];
    const once = impure("shared", 0);
    await run([
      once,
      identity(once),
      impure("impure", 0),
      impure("impure", 0),
      pure("pure", { a: [1] }),
      pure("pure", { a: [1] }),
      ...[1, "1", 1n, -0, 0].map((value) => pure("distinct", value)),
    ]);
    expect(lines().sort()).toEqual([...Array(5).fill("distinct"), "impure", "impure", "pure", "shared"]);
  });

  test("names are not keys", async () => {
    const [one, two] = [1, 2].map((value) => tw.delayed(() => value, { name: "same", pure: true })());
    expect(await run([one, two, identity("same"), identity([0])])).toEqual([1, 2, "same", [0]]);
  });

  test("delayedImport", async () => {
    const module = freshPath(".mjs");
    writeFileSync(
      module,
      "const cache = new WeakMap(); export const triple = (x) => (cache.set({}, x), 3 * x); export const five = 5;",
    );
    expect(
      await run([
        tw.delayedImport(pathToFileURL(module), "triple")(add(1, 1)),
        tw.delayedImport("node:path", "basename")("/a/b"),
      ]),
    ).toEqual([6, "b"]);
    expect((await failure(() => run(tw.delayedImport(module, "tripel")()))).message).toMatch(
      /no export "tripel". Did you mean "triple"/,
    );
    expect((await failure(() => run(tw.delayedImport(module, "five")()))).message).toMatch(/not a function/);
    expect((await failure(() => run(tw.delayedImport(freshPath(".mjs"))()))).message).toMatch(/did not load/);
  });

  test("tasks may compute, even when they hold every worker", async () => {
    const inner = (length) => tw.ones(length).sum().item();
    expect(
      await run(
        [tw.delayed(inner)(3), tw.delayed(inner, { local: true })(4), tw.delayed(inner, { local: true })(5)],
        { workers: 1 },
      ),
    ).toEqual([3, 4, 5]);
  });

  test("tasks may open and read arrays", async () => {
    const { uri } = await tw
      .asarray([
        [1, 2],
        [3, 4],
        [5, 6],
      ])
      .toTileDB(freshPath(), { attribute: "a" });
    const scale = 10;
    const rowTotal = tw.delayed(async (row: number) => {
      const array = await tw.openArray(uri);
      const { a } = await array.read(
        [
          [row, row],
          [0, 1],
        ],
        { attributes: { a: "float64" } },
      );
      await array.close();
      return a.data.reduce((total, value) => total + value, 0) * scale;
    });
    expect(await run([0, 1, 2].map((row) => rowTotal(row)))).toEqual([30, 70, 110]);
  });

  test("a chain deeper than the call stack", async () => {
    const depth = isLong ? 100_000 : 20_000;
    let value = tw.delayed(0);
    for (let step = 0; step < depth; step++) value = add(value, 1);
    expect(await run(value)).toBe(depth);
  });

  test("arrays and delayed values alternate to any depth", async () => {
    let x: any = tw.zeros(2);
    for (let step = 0; step < 300; step++)
      x = tw.fromDelayed(identity(x.add(1)), { shape: [2], dtype: "float64" });
    expect((await run(x)).data).toEqual(Float64Array.of(300, 300));
  });

  test("a reduction that depends on its sibling through a task is not fused with it", async () => {
    const x = tw.arange(4);
    const total = tw.fromDelayed(identity(x.sum()), { shape: [], dtype: "float64" });
    expect(
      (await run([x.mul(2).sum().add(0), x.add(total).max(), x.sub(x.mean()).sum()])).map((value) =>
        value.get(),
      ),
    ).toEqual([12, 9, 0]);
  });

  test("progress, the report and the trace", async () => {
    const [steps, trace] = [[] as tw.Progress[], freshPath(".json")];
    const slow = tw.delayed((value: number) => delay(30, value), { name: 'slow "one"' });
    const [, report] = await withReport(add(slow(1), slow(2)), {
      scheduler,
      trace,
      progress: (step) => steps.push(step),
    });
    expect([steps[0], steps.at(-1)]).toEqual([
      { done: 0, total: 3 },
      { done: 3, total: 3 },
    ]);
    expect(report).toMatchObject({
      tasks: 3,
      bytesRead: 0,
      spilledBytes: 0,
      ranLocally: [],
      operations: { 'slow "one"': { tasks: 2 } },
    });
    expect(report.operations['slow "one"'].milliseconds).toBeGreaterThan(50);
    expect(
      JSON.parse(readFileSync(trace, "utf8"))
        .traceEvents.map(({ name, ph }) => name + ph)
        .sort(),
    ).toEqual(["delayedX", 'slow "one"X', 'slow "one"X']);
  });

  test.each([false, true])(
    "no more than `workers` tasks are in progress, in one run or several (local: %s)",
    async (local) => {
      const { path, lines } = makeLog();
      const least = scheduler === "sync" ? 1 : 2;
      const wait = tw.delayed(
        async () => {
          appendFileSync(path, "1\n");
          // The first task waits for a second, however long that one's worker takes to start.
          const deadline = Date.now() + 30_000;
          while (readFileSync(path, "utf8").split("\n").length <= least && Date.now() < deadline)
            await delay(5);
          await delay(150);
          appendFileSync(path, "-1\n");
        },
        { local },
      );
      await Promise.all(
        [2, 3].map((workers) =>
          run(
            Array.from({ length: 6 }, () => wait()),
            { workers },
          ),
        ),
      );
      let running = 0;
      const most = Math.max(...lines().map((change) => (running += Number(change))));
      expect(most).toBeLessThanOrEqual(scheduler === "sync" ? 1 : 3);
      expect(most).toBeGreaterThanOrEqual(least);
    },
  );
});

test("a tree of very many tasks", async () => {
  const leaves = isLong ? 2 ** 19 : 2 ** 16;
  let level = Array.from({ length: leaves }, (_, value) => add(value, 1));
  while (level.length > 1)
    level = Array.from({ length: level.length / 2 }, (_, pair) => add(level[2 * pair], level[2 * pair + 1]));
  const [total, report] = await withReport(level[0]);
  expect([total, report.tasks]).toEqual([(leaves * (leaves + 1)) / 2, 2 * leaves - 1]);
});

test("configure sets defaults, and undefined restores them", async () => {
  const where = tw.delayed(() => process.pid)();
  tw.configure({ scheduler: "processes" });
  expect(await where.compute()).not.toBe(process.pid);
  expect(await where.compute({ scheduler: "sync" })).toBe(process.pid);
  tw.configure({ scheduler: undefined });
  expect(await where.compute()).toBe(process.pid);
});

test("values nested too deeply are refused", async () => {
  const nest = (depth) => Array.from({ length: depth }).reduce((inner) => [inner], 0);
  expect((await failure(() => identity(nest(100_000)))).code).toBe("TOO_LARGE");
  expect((await failure(() => tw.delayed(nest)(100_000).compute())).code).toBe("TOO_LARGE");
  expect(await identity(nest(400)).compute({ scheduler: "processes" })).toEqual(nest(400));
});
