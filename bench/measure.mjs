// Prints one workload's best time, peak memory and answer as JSON, as peer.py does for Dask.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";

import { peersPython } from "../scripts/setup/packages.mjs";
import { workloads } from "./workloads.mjs";

const [name = "", folder = "", runs = ""] = process.argv.slice(2);
const workload = workloads[name];
if (!workload) throw new Error(`there is no workload named ${name}`);

/** @type {(text: string) => tw.StorageOptions} */
const parseOptions = JSON.parse;
const output = join(folder, "output");
/** @param {string} array */
const load = (array) =>
  array === "remote"
    ? tw.fromTileDB("s3://arrays/u", {
        dtype: "float64",
        storageOptions: parseOptions(process.env["BENCH_STORE"] ?? ""),
      })
    : tw.fromTileDB(join(folder, array), { dtype: "float64" });

const address = process.env["BENCH_CLUSTER"];
if (address)
  tw.configure({
    scheduler: await (await import("tilewise/dask")).connectDask(address, { python: peersPython }),
  });

let seconds = Infinity;
let result;
let readBytes = NaN;
const bytesReadSoFar = () =>
  Number(/rchar: (\d+)/.exec(existsSync("/proc/self/io") ? readFileSync("/proc/self/io", "utf8") : "")?.[1]);
for (let run = 0; run < Number(runs); run++) {
  rmSync(output, { recursive: true, force: true });
  const [before, start] = [bytesReadSoFar(), performance.now()];
  result = await workload.run({ load, output, pathOf: (array) => join(folder, array) });
  readBytes = bytesReadSoFar() - before;
  seconds = Math.min(seconds, (performance.now() - start) / 1000);
}
// Linux lets a child inherit its parent's maxRSS, but not this.
const status = existsSync("/proc/self/status") ? readFileSync("/proc/self/status", "utf8") : "";
const peakBytes = 1024 * Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? process.resourceUsage().maxRSS);

const written = typeof result === "object" && "fragments" in result ? result : undefined;
const { checksum = async () => (await load("output")).sum().item() } = workload;
const answer = written ? await checksum(output) : result;
rmSync(output, { recursive: true, force: true });
console.log(
  JSON.stringify({ seconds, peakBytes, readBytes, answer: [answer].flat(), fragments: written?.fragments }),
);
