import { mkdirSync, writeFileSync } from "node:fs";
import path, { join } from "node:path";
import { pathToFileURL } from "node:url";
import { isMainThread, threadId } from "node:worker_threads";

import ndarray from "ndarray";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { failure, withReport } from "../support/cells.js";
import { allParallelSchedulers } from "../support/cluster.js";
import { parallelSchedulers } from "../support/schedulers.js";
import { checkout, runScript, scratch, start } from "../support/scripts.js";

const isEven = (n: number) => n === 0 || isOdd(n - 1);
const isOdd = (n: number) => n !== 0 && isEven(n - 1);

class Shape {
  describe() {
    return "shape";
  }
}
class Square extends Shape {
  #side: number;
  constructor(side: number) {
    super();
    this.#side = side;
  }
  override describe() {
    return `${super.describe()} ${this.#side}`;
  }
}

describe.each(allParallelSchedulers)("on %s", (scheduler) => {
  /** The result, which must have been computed in a worker. */
  async function inWorker(task, ...parameters) {
    const [value, report] = await withReport(tw.delayed(task)(...parameters), { scheduler });
    expect(report.ranLocally).toEqual([]);
    return value;
  }

  test("captured data, helpers, methods and classes travel", async () => {
    const [table, names, when, undefinedOne] = [
      Float64Array.of(1, 2),
      new Map([["a", { deep: [7] }]]),
      new Date(9),
      undefined,
    ];
    const tools = {
      factor: 3,
      scale(value) {
        return value * this.factor;
      },
    };
    const { max } = Math;
    expect(
      await inWorker(() => [
        table[1],
        names.get("a").deep[0],
        when.getTime(),
        undefinedOne,
        isEven(10),
        tools.scale(2),
        max(1, 4),
        new Square(2).describe(),
      ]),
    ).toEqual([2, 7, 9, undefined, true, 6, 4, "shape 2"]);
  });

  test("exports of tilewise, of Node and of packages are imported", async () => {
    expect(
      await inWorker(async () => [
        await tw.ones(2).sum().item(),
        join("a", "b"),
        path.sep,
        ndarray([1, 2]).get(1),
        (await import("node:os")).EOL,
      ]),
    ).toEqual([2, "a/b", "/", 2, "\n"]);
    expect(await inWorker(Math.hypot, 3, 4)).toBe(5);
  });

  test("captures are read when each run starts", async () => {
    let factor = 1;
    const scaled = tw.delayed(() => factor)();
    const runs = [2, 3].map((next) => ((factor = next), scaled.compute({ scheduler })));
    expect(await Promise.all(runs)).toEqual([2, 3]);
  });

  test("closures from one source keep their own captures", async () => {
    const tasks = Array.from({ length: 300 }, (_, index) => tw.delayed(() => index)());
    expect(await tw.compute(tasks, { scheduler })).toEqual(tasks.map((_, index) => index));
  });

  test("what only looks like a write does not hold a function back", async () => {
    const [x, numbers] = [tw.ones(1), [3, 1]];
    expect(
      await inWorker(async () => [
        await x.add(1).item(),
        [...numbers].sort(),
        numbers.map((n) => n).reverse(),
      ]),
    ).toEqual([2, [1, 3], [1, 3]]);
  });

  test.each([
    ["list", [1], (alias) => alias.push(2)],
    ["record", { deep: { n: 1 } }, (alias) => alias.deep.n++],
    ["Map", new Map(), (alias) => alias.set(1, 2)],
    ["typed array", new Float64Array(1000), (alias) => (alias[999] = 1)],
  ])("a write to a %s that shows only at run time fails the run", async (_kind, hidden, change) => {
    const error = await failure(() =>
      tw
        .delayed(() => void change(hidden))()
        .compute({ scheduler, retries: 2 }),
    );
    expect(error.message).toMatch(/changed the captured variable "hidden".*local: true/);
  });
});

describe("a function that cannot travel", () => {
  let counter = 0;
  const [seen, totals, square, bound] = [
    [] as number[],
    { byKey: new Map() },
    new Square(1),
    isEven.bind(null),
  ];
  const bump = () => ++counter;
  const holder = {
    size: 1,
    make() {
      return () => this.size;
    },
  };
  const cases: [RegExp, () => unknown][] = [
    [/writes to the captured variable "counter"/, () => counter++],
    [/writes to the captured variable "counter" \(by way of "bump"\)/, () => bump()],
    [/writes to the captured variable "seen"/, () => seen.push(1)],
    [/writes to the captured variable "seen"/, () => void ([seen[0]] = [1])],
    [/writes to the captured variable "totals"/, () => void totals.byKey.set(1, 1)],
    [/writes to the captured variable "totals"/, () => void Object.assign(totals, { other: 1 })],
    [/captures "square", which holds an instance of Square/, () => square.describe()],
    [/captures "bound", which holds a function that is bound/, () => bound(2)],
    [/captures "this"/, holder.make()],
  ];

  test.each(cases)("runs on the calling thread, or is refused on processes: %s", async (reason, task) => {
    const [, report] = await withReport(tw.delayed(task, { name: "stuck" })());
    expect(report.ranLocally).toEqual([{ name: "stuck", reason: expect.stringMatching(reason) }]);

    let started = false;
    const error = await failure(() =>
      tw.compute([tw.delayed(() => (started = true), { local: true })(), tw.delayed(task)()], {
        scheduler: "processes",
      }),
    );
    expect(error.message).toMatch(reason);
    expect([error.code, /local: true.*delayedImport/.test(error.message), started]).toEqual([
      "UNSENDABLE",
      true,
      false,
    ]);
  });

  test("has its writes take effect", async () => {
    const results: number[] = [];
    await tw.compute([1, 2].map(tw.delayed((value: number) => results.push(value))));
    expect(results.sort()).toEqual([1, 2]);
  });
});

test("threads share a SharedArrayBuffer, and so can show that they run at once", async () => {
  const arrived = new Int32Array(new SharedArrayBuffer(4));
  const meet = tw.delayed(() => {
    Atomics.add(arrived, 0, 1);
    while (Atomics.load(arrived, 0) < 2);
    return true;
  });
  expect(await tw.compute([meet(), meet()], { workers: 2, signal: AbortSignal.timeout(20_000) })).toEqual([
    true,
    true,
  ]);
  expect((await failure(() => meet().compute({ scheduler: "processes" }))).message).toMatch(
    /"arrived".*SharedArrayBuffer/,
  );
});

describe("in a script", () => {
  const packageFolder = join(scratch, "node_modules", "counter");
  mkdirSync(packageFolder);
  writeFileSync(join(packageFolder, "package.json"), '{ "type": "module", "exports": "./index.js" }');
  writeFileSync(
    join(packageFolder, "index.js"),
    "let calls = 0; export const twice = (x) => (calls++, 2 * x); export const tool = new (class Tool { half(x) { return x / 2; } })();",
  );
  writeFileSync(join(scratch, "helper.mjs"), "const base = 100; export const plusBase = (x) => x + base;");

  const body = `
    import { basename } from "node:path";
    import * as os from "node:os";
    import { isMainThread, threadId } from "node:worker_threads";
    import { twice, tool } from "counter";
    import { plusBase } from "./helper.mjs";
    globalThis.fromCell = 5;
    function outer(x) { function inner(y) { return y + 1; } class Box { value = x; } return inner(new Box().value); }
    const task = async () => [basename("/a/b"), os.EOL.length, twice(2), tool.half(8), plusBase(1), outer(1), fromCell,
      (await import("./helper.mjs")).plusBase(2), basename(import.meta.url).includes("."), await tw.ones(2).sum().item(), isMainThread && process.send === undefined];
    for (const scheduler of ["threads", "processes"]) console.log((await tw.delayed(task)().compute({ scheduler })).join());`;
  const expected = Array(2).fill("b,1,4,4,101,2,5,102,true,2,false").join("\n");
  const tsx = pathToFileURL(join(checkout, "node_modules/tsx/dist/loader.mjs")).href;

  test("under node", async () => expect(await runScript(body)).toBe(expected));
  test("under tsx", async () =>
    expect(await runScript(body, { flags: ["--import", tsx], suffix: ".mts" })).toBe(expected));

  test("under tsx, plain classes travel, and one with a static block of its own does not", async () => {
    const source = `
      class Point { constructor(readonly x: number) {} moved() { const step = () => 1; return new Point(this.x + step()); } }
      class Marked extends Point { mark = "m"; static make() { return new Marked(5); } }
      const Unnamed = class { size() { return 3; } };
      class Counted { static { console.log("once"); } }
      const plain = () => [new Point(1).moved().x, Marked.make().mark, Marked.name, new Unnamed().size(), Unnamed.name];
      for (const task of [plain, () => Counted.name])
        console.log(String(await tw.delayed(task)().compute({ scheduler: "processes" }).catch((error) => error.code)));`;
    expect(await runScript(source, { flags: ["--import", tsx], suffix: ".mts" })).toBe(
      "once\n2,m,Marked,3,Unnamed\nUNSENDABLE",
    );
  });

  test("in CommonJS", async () => {
    const source = `
      const { basename } = require("node:path");
      import("tilewise").then((tw) => tw.delayed(() => basename(__filename) + require("node:os").EOL.length)().compute({ scheduler: "processes" })).then(console.log);`;
    writeFileSync(join(scratch, "old.cjs"), source);
    expect(await start(process.execPath, ["old.cjs"]).ended).toMatchObject({
      stdout: "old.cjs1\n",
      stderr: "",
    });
  });
});

test("a captured export of Node has the worker's own value", async () => {
  const seen = await tw
    .delayed(() => ({ isMainThread, threadId }))()
    .compute();
  expect(seen).toMatchObject({ isMainThread: false });
  expect(seen.threadId).toBeGreaterThan(0);
});

test.each(parallelSchedulers)(
  "a worker sees the caller's folder and environment, on %s",
  async (scheduler) => {
    const inWorker = (task) => tw.delayed(task)().compute({ scheduler });
    await inWorker(() => 0);
    process.env.TILEWISE_TEST_VALUE = scheduler;
    expect(await inWorker(() => [process.env.TILEWISE_TEST_VALUE, process.cwd()])).toEqual([
      scheduler,
      process.cwd(),
    ]);
  },
);

test.each(parallelSchedulers)(
  "what a task prints is not lost when the script ends, on %s",
  async (scheduler) => {
    const source = `await tw.delayed(() => { for (let i = 0; i < 50; i++) console.log(i); })().compute({ scheduler: "${scheduler}" });`;
    expect((await runScript(source)).split("\n")).toHaveLength(50);
  },
);
