// Runs the randomised tests for many more rounds, the sweeps in full, and the tests of scale at their full size.
// Arguments choose the parts whose names contain them. TEST_EFFORT overrides each part's own effort.
import { tmpdir } from "node:os";
import { join } from "node:path";

import { runJobs } from "./parallel.mjs";
import { root } from "./setup/steps.mjs";

/** @typedef {{ name: string, effort: number, filters: string[], env?: Record<string, string> }} Part */

/** @type {(name: string, effort: number) => Part} */
const file = (name, effort) => ({ name, effort, filters: [`test/${name}.test.ts`] });

/**
 * Longest first. An effort multiplies a test's usual rounds, and any above 1 makes its sweeps and sizes full.
 * @type {Part[]}
 */
const parts = [
  // Together these make over 2,000 histories of the commit protocol.
  ...["store", "shared", "disk"].map((semantics) => ({
    name: `tiledb/model-${semantics}`,
    effort: 240,
    filters: ["test/tiledb/model.test.ts", "--testNamePattern", `semantics of: ${semantics}`],
  })),
  {
    name: "without-direct-reader",
    effort: 1,
    filters: ["test/array", "test/table", "test/tiledb", "test/scheduler", "test/dask"],
    env: { TILEWISE_READER: "libtiledb" },
  },
  file("table/differential", 20),
  file("array/functions", 20),
  file("array/expressions", 20),
  file("tiledb/readers", 15),
  file("tiledb/damaged-files", 20),
  file("table/filters", 10),
  file("package/bad-input", 15),
  file("tiledb/object-store", 2),
  file("array/out-of-core", 2),
  file("delayed/delayed", 3),
  file("tiledb/object-store-faults", 2),
  file("array/planning", 2),
  file("tiledb/crashes", 2),
  file("tiledb/updating", 5),
  file("table/reading", 2),
  file("table/bad-input", 20),
  file("tiledb/tidying", 2),
  file("tiledb/committing", 2),
  file("package/display", 2),
  file("package/types", 2),
  file("array/extremes", 4),
  file("tiledb/schemas", 2),
  file("core/block-files", 4),
];

const chosen = process.argv.slice(2);
const unknown = chosen.filter((text) => !parts.some(({ name }) => name.includes(text)));
if (unknown.length > 0) {
  console.error(`No part matches ${unknown.join(", ")}. The parts are:`);
  for (const { name } of parts) console.error(`  ${name}`);
  process.exit(2);
}

const vitest = join(root, "node_modules/vitest/vitest.mjs");
const jobs = parts
  .filter(({ name }) => chosen.length === 0 || chosen.some((text) => name.includes(text)))
  .map(({ name, effort, filters, env }) => ({
    name,
    command: process.execPath,
    parameters: [vitest, "run", "--testTimeout=3600000", ...filters],
    // With TMPDIR set, these tests write to a real disk, where `npm test` may write to memory.
    env: { TEST_EFFORT: String(effort), TMPDIR: tmpdir(), ...env, ...process.env },
  }));

const failed = await runJobs(jobs, ({ name, passed, output, seconds }) => {
  if (!passed) process.stdout.write(output);
  console.log(`${passed ? "passed" : "FAILED"} ${name.padEnd(28)} ${seconds.toFixed(0).padStart(5)} s`);
});
const verdict = failed.length === 0 ? "all parts pass" : `failed: ${failed.join(", ")}`;
console.log(`${verdict}, in ${process.uptime().toFixed(0)} s`);
process.exitCode = failed.length === 0 ? 0 : 1;
