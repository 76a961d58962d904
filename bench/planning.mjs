// Plans jobs on an array of 100 TB, without running them.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import * as tw from "tilewise";

/** @type {Record<string, (x: tw.LazyArray) => tw.LazyArray>} */
const jobs = {
  sum: (x) => x.sum(),
  anomaly: (x) => x.sub(x.mean({ axis: 0 })).std(),
  stencil: (x) => tw.diff(x, { axis: 0 }).std(),
  cumulativeSum: (x) => tw.cumulativeSum(x, { axis: 0 }).max(),
  mapBlocks: (x) => x.mapBlocks((block) => block).sum(),
};
const target = { tasks: 500_000, seconds: 10 };

export async function measurePlanning() {
  const folder = mkdtempSync(join(tmpdir(), "tilewise-bench-"));
  await tw.createArray(join(folder, "huge"), {
    dimensions: [256, 1024].map((tile, axis) => ({
      name: `d${axis}`,
      dtype: "int64",
      domain: [0, 3_600_000],
      tile,
    })),
    attributes: [{ name: "a", dtype: "float64" }],
  });
  const x = await tw.fromTileDB(join(folder, "huge"));
  console.log(
    "\n| job on 100 TB | time to plan | tasks | memory of a task | result |\n| --- | --- | --- | --- | --- |",
  );
  for (const [name, job] of Object.entries(jobs)) {
    const start = performance.now();
    const plan = job(x).explain();
    const [seconds, tasks] = [(performance.now() - start) / 1000, Number(/^tasks: (\d+)/m.exec(plan)?.[1])];
    const isMet = tasks <= target.tasks && seconds <= target.seconds;
    console.log(
      `| ${name} | ${seconds.toFixed(1)} s | ${tasks} | ${/up to (.*?)\)/.exec(plan)?.[1] ?? ""} | ${isMet ? "met" : "too large"} |`,
    );
    if (!isMet) process.exitCode = 1;
  }
  rmSync(folder, { recursive: true });
}
