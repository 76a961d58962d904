// Prints one workload's best time, peak memory and answer as JSON, as peer.py does for Dask.
import { rmSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";

import { workloads } from "./workloads.mjs";

const [name = "", folder = "", runs = ""] = process.argv.slice(2);
const workload = workloads[name];
if (!workload) throw new Error(`there is no workload named ${name}`);

const output = join(folder, "output");
/** @param {string} array */
const load = (array) => tw.fromTileDB(join(folder, array), { dtype: "float64" });

let seconds = Infinity;
let result;
for (let run = 0; run < Number(runs); run++) {
  rmSync(output, { recursive: true, force: true });
  const start = performance.now();
  result = await workload.run({ load, output });
  seconds = Math.min(seconds, (performance.now() - start) / 1000);
}
const peakBytes = process.resourceUsage().maxRSS * 1024;

const written = typeof result === "object" && "fragments" in result ? result : undefined;
const answer = written ? await (await load("output")).sum().item() : result;
rmSync(output, { recursive: true, force: true });
console.log(JSON.stringify({ seconds, peakBytes, answer: [answer].flat(), fragments: written?.fragments }));
