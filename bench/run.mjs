// Runs each workload in tilewise and in Dask, on the same files and cores, and prints a table.
// Arguments name the workloads to run, or "memory", "planning", "scaling", "jobs" or some jobs, as in "jobs/loop".
// The default is all. docs/performance.md gives the method.
import { execFile } from "node:child_process";
import { mkdirSync, readdirSync, statSync } from "node:fs";
import { availableParallelism, cpus } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";

import { connectDask } from "tilewise/dask";

import { peersPython } from "../scripts/setup/packages.mjs";
import { buildFolder, run } from "../scripts/setup/steps.mjs";
import { compiler } from "../scripts/setup/tools.mjs";
import { call, time } from "./common.mjs";
import { measureJobs } from "./jobs/run.mjs";
import { measureScaling } from "./jobs/scaling.mjs";
import { startStore } from "./object-store.mjs";
import { measurePlanning } from "./planning.mjs";
import { workloads } from "./workloads.mjs";

/**
 * @typedef {{ seconds: number, answer: number[] }} Timing
 * @typedef {Timing & { peakBytes: number, readBytes: number, fragments?: number }} Measurement
 * @typedef {import("./workloads.mjs").Workload} Workload
 */

const folder = process.env["BENCH_DATA"] ?? join(buildFolder, "bench");
const runs = Number(process.env["BENCH_RUNS"] ?? 5);
const turns = 3;
const daskChunkings = [null, [512, 4096], [1024, 16384]];

/** @type {(text: string) => Measurement} */
const parse = JSON.parse;

/**
 * @template {Timing} Timed
 * @param {Timed[]} measurements
 */
const quickest = (measurements) =>
  measurements.reduce((least, next) => (next.seconds < least.seconds ? next : least));

const repetition = [String(runs), String(availableParallelism())];

/** @returns {Promise<Timing>} */
async function measurePlainRead() {
  const program = join(buildFolder, "plain-read");
  const fragments = join(folder, "u", "__fragments");
  const files = readdirSync(fragments).map((fragment) => join(fragments, fragment, "a0.tdb"));
  await run(compiler, [
    "-std=c++20",
    "-O3",
    "-march=native",
    "-pthread",
    "bench/plain-read.cc",
    "-o",
    program,
  ]);
  return parse((await promisify(execFile)(program, [...repetition, ...files])).stdout);
}

/** @type {(name: string, arrays: string[]) => Promise<Timing>} */
async function measureBlosc2(name, arrays) {
  await call(peersPython, "data.py", [folder, ...arrays.map((array) => `${array}.b2nd`)]);
  return parse(await call(peersPython, "blosc2_peer.py", [name, folder, ...repetition]));
}

/**
 * The sides take turns, so that a machine whose speed drifts gives all the same chances.
 * @param {string} name
 * @param {Workload} workload
 */
async function measureAll(name, workload) {
  const { arrays, chunkings = arrays.length > 0 ? daskChunkings : [null] } = workload;
  /** @type {(chunks: number[] | null, runs: number) => Promise<Measurement & { chunks: number[] | null }>} */
  const inDask = async (chunks, runs) => {
    const request = JSON.stringify({ name, folder, chunks, runs, workers: availableParallelism() });
    return { ...parse(await call(peersPython, "peer.py", [request])), chunks };
  };
  const dask = [];
  const ours = [];
  const plainRead = [];
  const blosc2 = [];
  if (chunkings.length > 1) for (const chunks of chunkings) dask.push(await inDask(chunks, 2));
  const chunks = dask.length > 0 ? quickest(dask).chunks : (chunkings[0] ?? null);
  for (let turn = 0; turn < turns; turn++) {
    dask.push(await inDask(chunks, runs));
    ours.push(parse(await call(process.execPath, "measure.mjs", [name, folder, String(runs)])));
    if (workload.mostOfPlainRead) plainRead.push(await measurePlainRead());
    if (workload.beatsBlosc2) blosc2.push(await measureBlosc2(name, arrays));
  }
  return {
    dask: { ...quickest(dask), defaultSeconds: dask[0]?.seconds ?? NaN },
    ours: quickest(ours),
    plainRead: plainRead.length > 0 ? quickest(plainRead) : undefined,
    blosc2: blosc2.length > 0 ? quickest(blosc2) : undefined,
  };
}

/** @param {number} bytes */
const size = (bytes) => `${Math.round(bytes / 1e6)} MB`;

/** @param {string} path */
const bytesUnder = (path) =>
  readdirSync(path, { recursive: true, encoding: "utf8" }).reduce(
    (bytes, name) => bytes + statSync(join(path, name)).size,
    0,
  );

/** Both sides use the same two workers, whose address they find in BENCH_CLUSTER. */
async function startCluster() {
  const cluster = await connectDask({ workers: 2, python: peersPython });
  process.env["BENCH_CLUSTER"] = cluster.address;
  return () => {
    delete process.env["BENCH_CLUSTER"];
    return cluster.close();
  };
}

/** @param {string} name */
async function compare(name) {
  const workload = workloads[name];
  if (!workload)
    throw new Error(`there is no workload named ${name}; there are ${Object.keys(workloads).join(", ")}`);
  const { arrays, target, memoryShare = Infinity, mostBytes = Infinity, mostFragments = Infinity } = workload;
  await call(peersPython, "data.py", [folder, ...arrays]);
  const stopServers = workload.isRemote
    ? await startStore(join(folder, "u"))
    : workload.isOnCluster
      ? await startCluster()
      : undefined;
  const { dask, ours, plainRead, blosc2 } = await measureAll(name, workload).finally(stopServers);

  /** @param {Timing} peer */
  const agrees = ({ answer }) =>
    ours.answer.length === answer.length &&
    ours.answer.every(
      (value, index) => Math.abs(value / (answer[index] ?? NaN) - 1) < (workload.tolerance ?? 1e-9),
    );
  const dissenter = [dask, plainRead, blosc2].find((peer) => peer && !agrees(peer));
  const readShare = ours.readBytes / bytesUnder(join(folder, arrays[0] ?? ""));
  const ratio = dask.seconds / ours.seconds;
  const faults = [
    dissenter && `WRONG ANSWER (${ours.answer.join()} against ${dissenter.answer.join()})`,
    workload.mostRead !== undefined && !(readShare < workload.mostRead) && "too much read",
    ratio < target && "too slow",
    plainRead &&
      ours.seconds > (workload.mostOfPlainRead ?? Infinity) * plainRead.seconds &&
      "too far from a plain read",
    blosc2 && ours.seconds >= blosc2.seconds && "behind Blosc2",
    ours.peakBytes > Math.min(mostBytes, memoryShare * dask.peakBytes) && "too much memory",
    (ours.fragments ?? 0) > mostFragments && "too many fragments",
  ].filter(Boolean);
  const fragments = ours.fragments === undefined ? "" : `, ${ours.fragments} fragments`;
  const note = workload.isRemote
    ? `; ${(dask.defaultSeconds / ours.seconds).toFixed(1)}x Dask's default chunks`
    : workload.mostRead
      ? `; read ${(100 * readShare).toFixed(1)}% of the bytes`
      : fragments;
  const cells = [
    name,
    time(ours.seconds),
    time(dask.seconds),
    `${ratio.toFixed(1)}x`,
    `${target}x`,
    ...[plainRead, blosc2].map((peer) => (peer ? time(peer.seconds) : "")),
    size(ours.peakBytes),
    size(dask.peakBytes),
  ];
  console.log(`| ${cells.join(" | ")} | ${faults.join(", ") || "met"}${note} |`);
  if (faults.length > 0) process.exitCode = 1;
}

/** @type {(text: string) => { seconds: number, growthBytes: number, spilledBytes: number }} */
const parseGrowth = JSON.parse;

/** Runs each job of memory-case.mjs under 256 MiB, at a tenth of its size and at all of it. */
async function measureMemory() {
  await call(peersPython, "data.py", [folder, "u", "smallTiles", "points"]);
  console.log(
    "\n| job | scheduler | time at a tenth | time | growth at a tenth | growth | spilled | result |",
  );
  console.log("| --- | --- | --- | --- | --- | --- | --- | --- |");
  /** @param {number} bytes */
  const mebibytes = (bytes) => `${Math.round(bytes / 2 ** 20)} MiB`;
  for (const job of [
    "anomaly",
    "threeReductions",
    "rowsToColumns",
    "sort",
    "write",
    "delayedArrays",
    "stackedArrays",
    "summedArrays",
    "persistedArrays",
    "tableBatches",
    "tableWrite",
    "sqlJoin",
    "manyRuns",
  ]) {
    for (const scheduler of job === "manyRuns" ? ["threads"] : ["threads", "processes"]) {
      /** @param {string} scale */
      const measure = async (scale) =>
        parseGrowth(
          await call(process.execPath, "memory-case.mjs", [
            job,
            folder,
            scheduler,
            scale,
            job === "manyRuns" ? "0.1" : "0.02",
          ]),
        );
      const [tenth, whole] = [await measure("0.1"), await measure("1")];
      const isMet = Math.max(tenth.growthBytes, whole.growthBytes) <= 256 * 2 ** 20;
      const cells = [
        time(tenth.seconds),
        time(whole.seconds),
        ...[tenth.growthBytes, whole.growthBytes, whole.spilledBytes].map(mebibytes),
      ];
      console.log(`| ${job} | ${scheduler} | ${cells.join(" | ")} | ${isMet ? "met" : "too much memory"} |`);
      if (!isMet) process.exitCode = 1;
    }
  }
}

// The AWS SDK inside libtiledb must not look for a cloud's metadata service.
process.env["AWS_EC2_METADATA_DISABLED"] = "true";
mkdirSync(folder, { recursive: true });
const chosen =
  process.argv.length > 2
    ? process.argv.slice(2)
    : [...Object.keys(workloads), "jobs", "scaling", "memory", "planning"];
console.log(
  `${availableParallelism()} cores of ${cpus()[0]?.model ?? "an unknown processor"}, Node ${process.version}\n`,
);
if (chosen.some((name) => name in workloads)) {
  console.log(
    "| workload | tilewise | Dask | ratio | target | plain read | Blosc2 | peak | Dask's peak | result |",
  );
  console.log("| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |");
}
for (const name of chosen) {
  if (name === "memory") await measureMemory();
  else if (name === "planning") await measurePlanning();
  else if (name === "scaling") await measureScaling(folder);
  else if (name.startsWith("jobs")) await measureJobs(folder, name.slice("jobs/".length));
  else await compare(name);
}
