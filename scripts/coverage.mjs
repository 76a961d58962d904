// Runs the tests, and reports the lines of src/ that they reach in any thread or process. Arguments go to vitest.
// The summary is printed, and build/coverage/index.html shows each line.
import { spawnSync } from "node:child_process";
import { appendFileSync, readFileSync, rmSync } from "node:fs";
import { join, relative } from "node:path";

import { compileTypeScript } from "./setup/packages.mjs";
import { buildFolder, listFiles, root, run } from "./setup/steps.mjs";

const reportFolder = join(buildFolder, "coverage");
const countsFolder = join(buildFolder, "coverage-counts");

/** @typedef {{ covered: number, total: number }} Lines */

/** Runs vitest with V8 counting, and says whether the tests passed. */
function runTests() {
  // An import is added at the end, where it moves nothing that the source maps point to.
  const flush = JSON.stringify(import.meta.resolve("./coverage/flush.mjs"));
  for (const name of ["index", "worker", "sql-worker", "dask-worker"])
    appendFileSync(join(root, "dist", `${name}.js`), `\nimport ${flush};\n`);
  const vitest = join(root, "node_modules/vitest/vitest.mjs");
  const { status } = spawnSync(process.execPath, [vitest, "run", ...process.argv.slice(2)], {
    cwd: root,
    stdio: "inherit",
    env: { ...process.env, NODE_V8_COVERAGE: countsFolder },
  });
  return status === 0;
}

/** Maps the counts from dist/ back to src/. */
async function writeReports() {
  // The maps are linked only after the tests, since Node would copy them into the counts of every process.
  for (const path of listFiles("dist", /\.js\.map$/)) {
    const name = path.slice(path.lastIndexOf("/") + 1);
    appendFileSync(join(root, path.replace(/\.map$/, "")), `\n//# sourceMappingURL=${name}\n`);
  }
  await run(process.execPath, [
    join(root, "node_modules/c8/bin/c8.js"),
    "report",
    "--merge-async",
    "--include=dist/**",
    "--reporter=html",
    "--reporter=json-summary",
    `--temp-directory=${countsFolder}`,
    `--reports-dir=${reportFolder}`,
  ]);
}

function printSummary() {
  /** @type {unknown} */
  const summary = JSON.parse(readFileSync(join(reportFolder, "coverage-summary.json"), "utf8"));
  /** @type {Map<string, Lines>} */
  const folders = new Map();
  for (const [path, { lines }] of Object.entries(/** @type {Record<string, { lines: Lines }>} */ (summary))) {
    // A few files of dist/ hold only the bundler's own code.
    if (path.startsWith(join(root, "dist"))) continue;
    const folder =
      path === "total" ? path : relative(root, path).split("/").slice(0, -1).slice(0, 2).join("/");
    const { covered, total } = folders.get(folder) ?? { covered: 0, total: 0 };
    folders.set(folder, { covered: covered + lines.covered, total: total + lines.total });
  }
  for (const [folder, { covered, total }] of [...folders].sort(([a], [b]) => a.localeCompare(b))) {
    const percent = ((100 * covered) / total).toFixed(1);
    console.log(`${folder.padEnd(16)} ${percent.padStart(5)}%  ${covered} of ${total} lines`);
  }
  console.log(`Each line is shown in ${relative(root, reportFolder)}/index.html.`);
}

for (const folder of [reportFolder, countsFolder]) rmSync(folder, { recursive: true, force: true });
try {
  await compileTypeScript({ sourceMaps: true });
  process.exitCode = runTests() ? 0 : 1;
  await writeReports();
  printSummary();
} finally {
  rmSync(countsFolder, { recursive: true, force: true });
  // Source maps must not stay in dist/, which is published.
  await compileTypeScript();
}
