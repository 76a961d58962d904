// Runs the randomised tests at many times their usual length. Arguments choose among them, as vitest's do.
import { spawnSync } from "node:child_process";
import { join } from "node:path";

import { root } from "./setup/steps.mjs";

/** Each test file, with the multiple of its usual number of cases. The model test's makes over 2,000 histories. */
const efforts = {
  "test/tiledb/model.test.ts": 60,
  "test/array/errors.test.ts": 5,
  "test/array/expressions.test.ts": 5,
  "test/array/functions.test.ts": 5,
  "test/package/bad-input.test.ts": 5,
  "test/table/bad-input.test.ts": 5,
  "test/table/differential.test.ts": 10,
  "test/table/filters.test.ts": 5,
};

const chosen = process.argv.slice(2);
const failed = Object.entries(efforts)
  .filter(([file]) => chosen.length === 0 || chosen.some((part) => file.includes(part)))
  .filter(([file, effort]) => {
    const vitest = join(root, "node_modules/vitest/vitest.mjs");
    const { status } = spawnSync(process.execPath, [vitest, "run", "--testTimeout=3600000", file], {
      cwd: root,
      stdio: "inherit",
      env: { TEST_EFFORT: String(effort), ...process.env },
    });
    return status !== 0;
  });
for (const [file] of failed) console.error(`failed: ${file}`);
process.exitCode = failed.length === 0 ? 0 : 1;
