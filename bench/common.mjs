// What the parts of the benchmark share.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";

import { root } from "../scripts/setup/steps.mjs";

/**
 * Each measurement has a process of its own, so that its peak memory is its own too.
 * @param {string} command
 * @param {string} script
 * @param {string[]} parameters
 */
export async function call(command, script, parameters) {
  return (await promisify(execFile)(command, [join(root, "bench", script), ...parameters])).stdout;
}

/** @param {number} seconds */
export const time = (seconds) =>
  seconds < 0.1 ? `${(seconds * 1000).toFixed(1)} ms` : `${seconds.toFixed(2)} s`;
