// Prints one job's best time and answer as JSON, as dask_jobs.py does for Dask, with the work that its last run did
// and how far the process grew besides the result.
// Its arguments are the job, the arrays' folder, the number of runs, and optionally how many times as many steps its
// loops take, and a memory limit.
import { rmSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";

import { jobs } from "./jobs.mjs";

const [name = "", folder = "", runs = "", stepFactor = "1", memoryLimit] = process.argv.slice(2);
const job = jobs[name];
if (!job) throw new Error(`there is no job named ${name}`);

const names = ["sq", "lab", "tall", "tall20", "vec", "maps", "series", "short", "rgb", "six", "geno"];
/** @type {Record<string, tw.LazyArray>} */
const opened = {};
for (const array of names) opened[array] = await tw.fromTileDB(join(folder, array));
const arrays = /** @type {import("./parts.mjs").Arrays} */ (opened);
const output = join(folder, "output");

/**
 * The count of the cells and of the NaNs, and sums that change if a cell changes its value or its place.
 * @param {ArrayLike<number | bigint>[]} parts
 */
function digest(parts) {
  let [count, gaps, sum, magnitude] = [0, 0, 0, 0];
  for (const part of parts) {
    for (let index = 0; index < part.length; index++, count++) {
      const weighted = Number(part[index]) * (1 + (count % 251));
      if (Number.isNaN(weighted)) gaps++;
      else [sum, magnitude] = [sum + weighted, magnitude + Math.abs(weighted)];
    }
  }
  return [count, gaps, sum, magnitude];
}

/**
 * The cells of a job's outcome, or nothing for a write.
 * @param {import("./parts.mjs").Outcome} outcome
 * @returns {Promise<ArrayLike<number | bigint>[] | undefined>}
 */
async function cellsOf(outcome) {
  if (typeof outcome === "number") return [[outcome]];
  if ("fragments" in outcome) return undefined;
  return (await tw.compute([outcome].flat())).map(({ data }) => data);
}

let work = { tasks: 0, bytesRead: 0, peakBytes: 0 };
tw.configure({
  memoryLimit,
  onReport({ tasks, bytesRead, peakBytes }) {
    work.tasks += tasks;
    work.bytesRead += bytesRead;
    work.peakBytes = Math.max(work.peakBytes, peakBytes);
  },
});
await arrays.six.sum().item();

const memoryBefore = process.memoryUsage.rss();
let seconds = Infinity;
let cells;
for (let run = 0; run < Number(runs); run++) {
  rmSync(output, { recursive: true, force: true });
  work = { tasks: 0, bytesRead: 0, peakBytes: 0 };
  const start = performance.now();
  cells = await cellsOf(await job({ ...arrays, output, steps: (usual) => usual * Number(stepFactor) }));
  seconds = Math.min(seconds, (performance.now() - start) / 1000);
}
const resultBytes = (cells ?? []).reduce(
  (bytes, part) => bytes + (ArrayBuffer.isView(part) ? part.byteLength : 0),
  0,
);
const growthBytes = Math.max(0, process.resourceUsage().maxRSS * 1024 - memoryBefore - resultBytes);
const measured = { seconds, growthBytes, ...work };
cells ??= [(await (await tw.fromTileDB(output)).compute()).data];
rmSync(output, { recursive: true, force: true });
console.log(JSON.stringify({ ...measured, answer: digest(cells) }));
