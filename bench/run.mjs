// Runs each workload in tilewise and in Dask, on the same files and cores, and prints a table.
// Arguments name the workloads to run; the default is all. docs/performance.md gives the method.
import { execFileSync } from "node:child_process";
import { mkdirSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { join } from "node:path";

import { peersPython } from "../scripts/setup/packages.mjs";
import { buildFolder, root } from "../scripts/setup/steps.mjs";
import { workloads } from "./workloads.mjs";

/** @typedef {{ seconds: number, peakBytes: number, answer: number[], fragments?: number }} Measurement */

const folder = process.env["BENCH_DATA"] ?? join(buildFolder, "bench");
const runs = 5;
const daskChunkings = [null, [512, 4096], [1024, 16384]];

/**
 * Each measurement has a process of its own, so that its peak memory is its own too.
 * @param {string} command
 * @param {string} script
 * @param {string[]} parameters
 */
function call(command, script, parameters) {
  return execFileSync(command, [join(root, "bench", script), ...parameters], {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "inherit"],
  });
}

/** @type {(text: string) => Measurement} */
const parse = JSON.parse;

/**
 * @param {string} name
 * @param {boolean} readsArrays
 */
function bestOfDask(name, readsArrays) {
  return (readsArrays ? daskChunkings : [null])
    .map((chunks) => JSON.stringify({ name, folder, chunks, runs, workers: availableParallelism() }))
    .map((request) => parse(call(peersPython, "peer.py", [request])))
    .reduce((best, next) => (next.seconds < best.seconds ? next : best));
}

/** @param {number} seconds */
const time = (seconds) => (seconds < 0.1 ? `${(seconds * 1000).toFixed(1)} ms` : `${seconds.toFixed(2)} s`);
/** @param {number} bytes */
const size = (bytes) => `${Math.round(bytes / 1e6)} MB`;

/** @param {string} name */
function compare(name) {
  const workload = workloads[name];
  if (!workload)
    throw new Error(`there is no workload named ${name}; there are ${Object.keys(workloads).join(", ")}`);
  const { arrays, target, memoryShare = Infinity, mostFragments = Infinity } = workload;
  call(peersPython, "data.py", [folder, ...arrays]);
  const dask = bestOfDask(name, arrays.length > 0);
  const ours = parse(call(process.execPath, "measure.mjs", [name, folder, String(runs)]));

  const agrees =
    ours.answer.length === dask.answer.length &&
    ours.answer.every((value, index) => Math.abs(value / (dask.answer[index] ?? NaN) - 1) < 1e-9);
  const ratio = dask.seconds / ours.seconds;
  const faults = [
    !agrees && `WRONG ANSWER (${ours.answer.join()} against ${dask.answer.join()})`,
    ratio < target && "too slow",
    ours.peakBytes > memoryShare * dask.peakBytes && "too much memory",
    (ours.fragments ?? 0) > mostFragments && "too many fragments",
  ].filter(Boolean);
  const note = ours.fragments === undefined ? "" : `, ${ours.fragments} fragments`;
  const cells = [
    name,
    time(ours.seconds),
    time(dask.seconds),
    `${ratio.toFixed(1)}x`,
    `${target}x`,
    size(ours.peakBytes),
    size(dask.peakBytes),
  ];
  console.log(`| ${cells.join(" | ")} | ${faults.join(", ") || "met"}${note} |`);
  if (faults.length > 0) process.exitCode = 1;
}

mkdirSync(folder, { recursive: true });
console.log(
  `${availableParallelism()} cores of ${cpus()[0]?.model ?? "an unknown processor"}, Node ${process.version}\n`,
);
console.log("| workload | tilewise | Dask | ratio | target | peak | Dask's peak | result |");
console.log("| --- | --- | --- | --- | --- | --- | --- | --- |");
const chosen = process.argv.slice(2);
for (const name of chosen.length > 0 ? chosen : Object.keys(workloads)) compare(name);
