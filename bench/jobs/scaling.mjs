// Shows how each kind of job grows with its data and its steps, on compressed arrays, and under a memory limit.
// docs/performance.md gives the method.
import { call, time } from "../common.mjs";
import { arraysIn } from "./run.mjs";

/** @typedef {{ seconds: number, tasks: number, bytesRead: number, growthBytes: number }} Measurement */

/** @type {(text: string) => Measurement} */
const parse = JSON.parse;

const MiB = 2 ** 20;
const limitMiB = 256;
const factor = 10;

/** Ten times the data or the steps may take this many times the tasks and the bytes read, which are free of noise. */
const mostGrowth = 25;

/** A job or two of each kind, and whether it has steps to multiply. */
const chosen = {
  "graph/stations": true,
  "graph/grouptake": true,
  "shape/pad_six": false,
  "loop/power_lazy": true,
  "loop/sigmaclip": true,
  "loop/cg_lazy": true,
  "graph/with_rows": true,
  "index/perm_tall20": false,
  "group/zonal_big": false,
  "sets/unique_rounded": false,
  "sets/isin": false,
  "order/median_all": false,
  "sets/topk": false,
  "math/chan_max": false,
  "shape/step": false,
  "rolling/sum_long": true,
  "loop/overlap": true,
  "math/along": false,
  "loop/logistic": true,
  "learn/gram": false,
  "shape/stack_last": false,
};

/** @param {string} dataFolder */
export async function measureScaling(dataFolder) {
  const plain = await arraysIn(dataFolder, 1, "plain");
  const large = await arraysIn(dataFolder, factor, "plain");
  const compressed = await arraysIn(dataFolder, 1, "zstd");
  console.log(
    `\n| job | time | compressed | ${factor}x steps | ${factor}x data | and under ${limitMiB} MiB | growth | result |`,
  );
  console.log("| --- | --- | --- | --- | --- | --- | --- | --- |");
  for (const [name, hasSteps] of Object.entries(chosen)) {
    /** @type {(folder: string, ...rest: string[]) => Promise<Measurement>} */
    const measure = async (folder, ...rest) =>
      parse(await call(process.execPath, "jobs/measure.mjs", [name, folder, ...rest]));
    const usual = await measure(plain, "2");
    const others = [
      await measure(compressed, "2"),
      hasSteps ? await measure(plain, "2", String(factor)) : undefined,
      await measure(large, "2"),
    ];
    const limited = await measure(large, "1", "1", `${limitMiB}MiB`);
    const growsFaster = others.some(
      (other) =>
        other && (other.tasks > mostGrowth * usual.tasks || other.bytesRead > mostGrowth * usual.bytesRead),
    );
    const faults = [
      growsFaster && "out of proportion",
      limited.growthBytes > limitMiB * MiB && "over the limit",
    ].filter(Boolean);
    const ratios = [...others, limited].map((other) =>
      other ? `${(other.seconds / usual.seconds).toFixed(1)}x` : "",
    );
    const growth = `${Math.round(limited.growthBytes / MiB)} MiB`;
    console.log(
      `| ${[name, time(usual.seconds), ...ratios, growth, faults.join(", ") || "met"].join(" | ")} |`,
    );
    if (faults.length > 0) process.exitCode = 1;
  }
}
