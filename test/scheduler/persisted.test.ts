// Persisted arrays stay on the budget after their runs. Each test has a process of its own, and so an empty account.
import { writeFileSync } from "node:fs";

import { describe, expect, test } from "vitest";

import { schedulers } from "../support/schedulers.js";
import { freshFolder, freshPath, runScript, start } from "../support/scripts.js";

const MiB = 2 ** 20;

/** The start of a script. `make(n)` is an array of 8 MiB whose sum is `sumOf(n)`. */
const prelude = (folder: string) => `
  import fs from "node:fs";
  const MiB = 2 ** 20;
  const reports = [];
  tw.configure({ spillDirectory: ${JSON.stringify(folder)}, onReport: (report) => reports.push(report) });
  const make = (n) => tw.arange(MiB).add(n).astype("float64");
  const sumOf = (n) => (MiB * (MiB - 1)) / 2 + n * MiB;
  const spilled = () => reports.reduce((bytes, report) => bytes + report.spilledBytes, 0);
  const files = () => fs.readdirSync("/proc/self/fd").map((name) => "/proc/self/fd/" + name).filter((path) => {
    try { return fs.readlinkSync(path).startsWith(${JSON.stringify(folder)}); } catch { return false; }
  });
  // A run's own spill file is closed in the background, shortly after the run ends.
  const untilFiles = async (count) => {
    while (files().length > count) { globalThis.gc?.(); await new Promise((resolve) => setTimeout(resolve, 5)); }
  };
  const print = (...values) => console.log(JSON.stringify(values));`;

const run = async (source: string, options = {}) =>
  JSON.parse(await runScript(prelude(freshFolder()) + source, options));

describe.each(schedulers)("on %s", (scheduler) => {
  test("arrays persisted one by one keep to the limit together, and serve every scheduler", async () => {
    const [spilledBytes, peakBytes, errors] = await run(`
      const arrays = [];
      for (let n = 0; n < 12; n++) arrays.push(await make(n).persist({ scheduler: "${scheduler}", memoryLimit: "64MiB" }));
      const figures = [spilled(), Math.max(...reports.map(({ peakBytes }) => peakBytes))];
      const errors = new Set();
      for (const scheduler of ["sync", "threads", "processes"])
        for (const [n, x] of arrays.entries()) errors.add((await x.sum().item({ scheduler })) - sumOf(n));
      for (const x of arrays) await x.release();
      await untilFiles(0);
      print(...figures, [...errors]);`);
    expect(spilledBytes).toBeGreaterThanOrEqual(48 * MiB);
    expect(peakBytes).toBeLessThanOrEqual(48 * MiB);
    expect(errors).toEqual([0]);
  });
});

test("a later run with a lower limit makes room, and reports what stays", async () => {
  const [roomy, tight] = await run(`
    const arrays = [];
    for (let n = 0; n < 8; n++) arrays.push(await make(n).persist());
    const noise = await tw.random.normal([1000, 1000], { seed: 1 }).persist();
    const measure = async () => ({ value: await noise.std().item(), spilledBytes: spilled(), peakBytes: reports.at(-1).peakBytes });
    const roomy = await measure();
    tw.configure({ memoryLimit: "8MiB" });
    print(roomy, await measure());`);
  expect(roomy.spilledBytes).toBe(0);
  expect(roomy.peakBytes).toBeGreaterThanOrEqual(64 * MiB);
  expect(tight.spilledBytes).toBeGreaterThanOrEqual(64 * MiB);
  expect(tight.peakBytes).toBeLessThanOrEqual(6 * MiB);
  expect(tight.value).toBe(roomy.value);
});

test("runs at the same time spill, read and release the same arrays", async () => {
  const errors = await run(`
    const arrays = await Promise.all([0, 1, 2, 3, 4, 5].map((n) => make(n).persist()));
    tw.configure({ memoryLimit: "40MiB" });
    const running = Promise.all([0, 1, 2].flatMap(() => arrays.map(async (x, n) =>
      (await x.mapBlocks((block) => block).sum().item({ scheduler: n % 2 ? "threads" : "processes" })) - sumOf(n))));
    await new Promise(setImmediate);
    for (const x of arrays) await x.release();
    const errors = await running;
    await untilFiles(0);
    print(...new Set(errors));`);
  expect(errors).toEqual([0]);
});

test("a spilled array that is forgotten gives back its file", async () => {
  const counts = await run(
    `
    let arrays = [await make(0).persist(), await make(1).persist()];
    for (const memoryLimit of ["24MiB", "8MiB"]) await make(2).sum().item({ memoryLimit });
    await untilFiles(1);
    const held = [arrays.length, files().length];
    arrays = undefined;
    await untilFiles(0);
    print(...held);`,
    { flags: ["--expose-gc"] },
  );
  expect(counts).toEqual([2, 1]);
});

test.each([false, true])(
  "an array that a later run spills is encrypted if its source was: %s",
  async (isEncrypted) => {
    const figures = await run(`
    const options = ${isEncrypted} ? { key: "0123456789abcdef0123456789abcdef" } : {};
    const { uri } = await tw.full([1000, 1000], 0x5445524345535f5fn).toTileDB(${JSON.stringify(freshPath())}, options);
    const x = await (await tw.fromTileDB(uri, options)).persist();
    await tw.ones(9).sum().item({ memoryLimit: "4MiB" });
    await untilFiles(1);
    const holdsPlainText = files().map((path) => fs.readFileSync(path).includes("__SECRET"));
    print({ holdsPlainText, wrongCells: Number(await x.ne(0x5445524345535f5fn).sum().item()) });`);
    expect(figures).toEqual([{ holdsPlainText: [!isEncrypted], wrongCells: 0 }]);
  },
);

test("a full disk fails the run that needed the room, and the array stays whole", async () => {
  const script = freshPath(".mjs");
  writeFileSync(
    script,
    `import * as tw from "tilewise";
    ${prelude(freshFolder())}
    const x = await make(1).persist();
    const code = await tw.ones(9).sum().item({ memoryLimit: "4MiB" }).catch((error) => error.code);
    print(code, (await x.sum().item()) - sumOf(1));`,
  );
  const { stdout } = await start("bash", ["-c", 'ulimit -f 3000; exec "$0" "$1"', process.execPath, script])
    .ended;
  expect(JSON.parse(stdout)).toEqual(["DISK_FULL", 0]);
});
