// Races each job in tilewise and in Dask, and prints a table. docs/performance.md gives the method.
import { mkdirSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";

import { peersPython } from "../../scripts/setup/packages.mjs";
import { call, time } from "../common.mjs";
import { jobs } from "./jobs.mjs";

/** @typedef {{ seconds: number, answer: number[] }} Timing */

/** @type {(text: string) => Timing} */
const parse = JSON.parse;

const runs = "3";
/** How many times as fast as Dask each job should be, and all of them on the geometric mean. */
const targets = { each: 1.2, mean: 3 };
/** Dask sums float32 cells in float32, so answers may differ by this much of their magnitude. */
const tolerance = 1e-5;

/** @type {(ours: Timing, dask: Timing) => boolean} */
function agree(
  { answer: [cells, gaps, sum = NaN] },
  { answer: [daskCells, daskGaps, daskSum = NaN, magnitude = NaN] },
) {
  return cells === daskCells && gaps === daskGaps && Math.abs(sum - daskSum) <= tolerance * magnitude;
}

/**
 * The folder of the jobs' arrays, which are made unless they are there.
 * @param {string} dataFolder
 * @param {number} scale How many times as long their first axes are.
 * @param {"plain" | "zstd"} filtering
 */
export async function arraysIn(dataFolder, scale, filtering) {
  const folder = join(dataFolder, `jobs-${filtering}-${scale}`);
  mkdirSync(folder, { recursive: true });
  await call(peersPython, "jobs/arrays.py", [folder, String(scale), filtering]);
  return folder;
}

/**
 * @param {string} dataFolder
 * @param {string} prefix What the names of the jobs to run start with.
 */
export async function measureJobs(dataFolder, prefix) {
  const names = Object.keys(jobs).filter((name) => name.startsWith(prefix));
  if (names.length === 0) throw new Error(`no job's name starts with ${prefix}`);
  const folder = await arraysIn(dataFolder, 1, "plain");

  // Dask's own threads use the cores already, and more for BLAS would only slow it.
  process.env["OPENBLAS_NUM_THREADS"] = "1";

  console.log("\n| job | tilewise | Dask | ratio | result |\n| --- | --- | --- | --- | --- |");
  const ratios = [];
  for (const name of names) {
    const workers = String(availableParallelism());
    const dask = parse(await call(peersPython, "jobs/dask_jobs.py", [name, folder, runs, workers]));
    const ours = parse(await call(process.execPath, "jobs/measure.mjs", [name, folder, runs]));
    const ratio = dask.seconds / ours.seconds;
    const faults = [
      !agree(ours, dask) && `WRONG ANSWER (${ours.answer.join()} against ${dask.answer.join()})`,
      ratio < targets.each && "too slow",
    ].filter(Boolean);
    console.log(
      `| ${name} | ${time(ours.seconds)} | ${time(dask.seconds)} | ${ratio.toFixed(1)}x | ${faults.join(", ") || "met"} |`,
    );
    if (faults.length > 0) process.exitCode = 1;
    ratios.push(ratio);
  }
  const mean = Math.exp(ratios.reduce((total, ratio) => total + Math.log(ratio), 0) / ratios.length);
  console.log(`| geometric mean | | | ${mean.toFixed(1)}x | ${mean < targets.mean ? "too slow" : "met"} |`);
  if (mean < targets.mean) process.exitCode = 1;
}
