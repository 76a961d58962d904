// Every formatter, linter and type checker. With --fix, the formatters rewrite files instead of complaining.
import { join } from "node:path";

import { runJobs } from "./parallel.mjs";
import { compilationUnits } from "./setup/addon.mjs";
import { peersFolder } from "./setup/packages.mjs";
import { listFiles, root } from "./setup/steps.mjs";
import { compiler } from "./setup/tools.mjs";

/** @param {string} name */
const fromNpm = (name) => join(root, "node_modules", ".bin", name);
/** @param {string} name */
const fromPip = (name) => join(peersFolder, "bin", name);

const fix = process.argv.includes("--fix");
const cppFiles = ["bench", "native"].flatMap((folder) => listFiles(folder, /\.(cc|h)$/));
const typedPython = ["bench", "python"].flatMap((folder) => listFiles(folder, /\.py$/));
const python = [...typedPython, ...listFiles("test", /\.py$/)];

/** @type {[name: string, command: string, parameters: string[]][]} */
const formatters = [
  ["prettier", fromNpm("prettier"), [fix ? "--write" : "--check", "--log-level", "warn", "."]],
  ["clang-format", fromPip("clang-format"), [...(fix ? ["-i"] : ["--dry-run", "--Werror"]), ...cppFiles]],
  ["ruff format", fromPip("ruff"), ["format", "--quiet", ...(fix ? [] : ["--diff"]), ...python]],
];

/** @type {typeof formatters} */
const checkers = [
  ["eslint", fromNpm("eslint"), ["--max-warnings", "0", "."]],
  ["tsc", fromNpm("tsc"), ["--project", "tsconfig.json"]],
  ["generated pages", process.execPath, ["scripts/reference.mjs", "--check"]],
  ["ruff", fromPip("ruff"), ["check", "--quiet", ...python]],
  ["mypy", fromPip("mypy"), ["--no-error-summary", ...typedPython]],
  // Compiled in full, since some warnings come only from the optimiser.
  ...compilationUnits().map(
    ({ name, source, flags }) =>
      /** @type {[string, string, string[]]} */ ([
        name,
        compiler,
        [...flags, "-Werror", "-c", source, "-o", "/dev/null"],
      ]),
  ),
];

const jobs = (fix ? formatters : [...checkers, ...formatters]).map(([name, command, parameters]) => ({
  name,
  command,
  parameters,
}));
const failed = await runJobs(jobs, ({ output }) => process.stdout.write(output));
console.log(failed.length === 0 ? "lint: all checks pass" : `lint failed: ${failed.join(", ")}`);
process.exitCode = failed.length === 0 ? 0 : 1;
