// Runs independent commands on all the cores, for the linters and the long tests.
import { spawn } from "node:child_process";
import { availableParallelism } from "node:os";

import { root } from "./setup/steps.mjs";

/** @typedef {{ name: string, command: string, parameters: string[], env?: NodeJS.ProcessEnv }} Job */
/** @typedef {{ name: string, passed: boolean, output: string, seconds: number }} Outcome */

/**
 * Runs one job in the checkout, and collects its output so that no other job's is mixed in.
 * @param {Job} job
 * @returns {Promise<Outcome>}
 */
function runJob({ name, command, parameters, env }) {
  const start = performance.now();
  return new Promise((resolve) => {
    const child = spawn(command, parameters, { cwd: root, env, stdio: ["ignore", "pipe", "pipe"] });
    let output = "";
    for (const stream of [child.stdout, child.stderr]) {
      stream.setEncoding("utf8").on("data", (/** @type {string} */ text) => (output += text));
    }
    child.on("error", (error) => (output += `${error.message}\n`));
    child.on("close", (code) => {
      resolve({ name, passed: code === 0, output, seconds: (performance.now() - start) / 1000 });
    });
  });
}

/**
 * Starts the jobs in order, one for each core, so the longest should come first.
 * @param {Job[]} jobs
 * @param {(outcome: Outcome) => void} onEnd
 * @returns {Promise<string[]>} The names of those that failed.
 */
export async function runJobs(jobs, onEnd) {
  /** @type {string[]} */
  const failed = [];
  const queue = jobs.values();
  const work = async () => {
    for (const job of queue) {
      const outcome = await runJob(job);
      if (!outcome.passed) failed.push(job.name);
      onEnd(outcome);
    }
  };
  await Promise.all(Array.from({ length: Math.min(availableParallelism(), 8) }, work));
  return failed;
}
