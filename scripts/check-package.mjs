// Installs the package in an empty folder, as a stranger would, and uses it there.
// By default that is the packed tarball; with --git, the last commit, by its URL.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { cpSync, mkdirSync, mkdtempSync, readdirSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { pathToFileURL } from "node:url";

import manifest from "../package.json" with { type: "json" };
import { root } from "./setup/steps.mjs";

const otherNodes = ["22.23.3", "24.21.0"];
const folder = mkdtempSync(join(tmpdir(), "tilewise-package-"));
const [project, tools] = [join(folder, "project"), join(folder, "tools")];
// npm tells the scripts that it runs where their project is, which would lead the npm we start back to it.
const environment = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|config_(local_)?prefix)/.test(name)),
);

/** @type {(command: string, parameters: string[], cwd?: string, changes?: object) => string} */
const output = (command, parameters, cwd = project, changes = {}) =>
  execFileSync(command, parameters, { cwd, encoding: "utf8", env: { ...environment, ...changes } });

/** @type {(cwd: string, ...parameters: string[]) => void} */
function install(cwd, ...parameters) {
  output("npm", ["install", "--no-audit", "--no-fund", ...parameters], cwd);
}

/** Runs a script with nothing on the path but Node: no Python, and no compiler. */
const runBare = (/** @type {string} */ node, /** @type {string[]} */ ...parameters) =>
  output(node, parameters, project, { PATH: join(folder, "bare") }).trim();

try {
  for (const path of [project, tools, join(folder, "bare")]) mkdirSync(path);
  for (const path of [project, tools]) writeFileSync(join(path, "package.json"), '{ "type": "module" }');
  symlinkSync(process.execPath, join(folder, "bare", "node"));
  if (process.argv.includes("--git")) install(project, `git+${pathToFileURL(root).href}`);
  else {
    output("npm", ["pack", "--silent", "--pack-destination", folder], root);
    install(project, "--ignore-scripts", join(folder, `tilewise-${manifest.version}.tgz`));
  }

  const files = readdirSync(join(project, "node_modules/tilewise"), {
    recursive: true,
    encoding: "utf8",
  }).filter((name) => /\.\w+$/.test(name) && !name.startsWith("node_modules"));
  const expected =
    /^(package\.json|README\.md|docs\/\w+\.md|dist\/.*\.(js|d\.ts)|python\/\w+\.py|build\/(tilewise\.node|lib\/(lib\w+\.(so|dylib)|licenses\/.*)))$/;
  assert.deepEqual(
    files.filter((name) => !expected.test(name)),
    [],
  );
  assert.deepEqual(readdirSync(join(project, "node_modules/tilewise/build/lib/licenses")), [
    "libblosc2",
    "libopenblas",
    "libtiledb",
    "node-addon-api",
  ]);

  const withoutDuckDB =
    'import { sql } from "tilewise/sql"; await sql("SELECT 1").compute().catch((error) => console.log(error.message));';
  assert.match(
    runBare(process.execPath, "--input-type=module", "--eval", withoutDuckDB),
    /not installed.*npm install/,
  );
  // Placed beside the package rather than installed, since npm would build a git dependency again.
  cpSync(join(root, "node_modules/@duckdb"), join(project, "node_modules/@duckdb"), { recursive: true });
  cpSync(join(root, "node_modules/detect-libc"), join(project, "node_modules/detect-libc"), {
    recursive: true,
  });

  cpSync(join(root, "scripts/package/stranger.ts"), join(project, "stranger.ts"));
  output(process.execPath, [
    join(root, "node_modules/typescript/bin/tsc"),
    "--strict",
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "stranger.ts",
  ]);
  const platform = `node-${process.platform === "darwin" && process.arch === "arm64" ? "bin-" : ""}${process.platform}-${process.arch}`;
  install(
    tools,
    "--ignore-scripts",
    "--no-bin-links",
    ...otherNodes.map((version) => `node-${version}@npm:${platform}@${version}`),
  );
  for (const node of [
    process.execPath,
    ...otherNodes.map((version) => join(tools, `node_modules/node-${version}/bin/node`)),
  ])
    console.log(runBare(node, "stranger.js"));
} finally {
  rmSync(folder, { recursive: true, force: true });
}
