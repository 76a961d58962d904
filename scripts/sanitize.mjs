// Runs the tests that reach the addon against a build with AddressSanitizer. It needs Linux and GCC.
// With --fuzz it runs only the test of damaged files, and sanitises only the code that reads those, which is quick.
import { execFileSync, spawnSync } from "node:child_process";
import { join } from "node:path";

import { buildAddon } from "./setup/addon.mjs";
import { root } from "./setup/steps.mjs";
import { compiler } from "./setup/tools.mjs";

const isFuzzing = process.argv.includes("--fuzz");

// Without the pool, each block has the sanitiser's guards round it.
const flags = ["-fsanitize=address", "-fno-omit-frame-pointer", "-g1", "-DTILEWISE_NO_POOL"];
const addon = await buildAddon(
  isFuzzing
    ? {
        variant: "fuzz",
        // The damaged arrays are so small that optimising would take longer than it saves.
        flags: [...flags, "-O0", "-D_GLIBCXX_ASSERTIONS"],
        only: /^native\/(chunks\/|tiledb\/|memory\/|kernels\/strided\.cc)/,
      }
    : { variant: "sanitized", flags: [...flags, "-O1"] },
);

// Node was built without the sanitiser, which must be loaded first, and must find the C++ library when it is.
const preloaded = ["libasan.so", "libstdc++.so"].map((name) =>
  execFileSync(compiler, [`-print-file-name=${name}`], { encoding: "utf8" }).trim(),
);
const suites = [
  "test/core",
  ...["elementwise", "reductions", "expressions", "functions", "out-of-core", "creation", "errors"].map(
    (name) => `test/array/${name}`,
  ),
  ...["reading", "readers", "damaged-files", "creating", "schemas", "updating"].map(
    (name) => `test/tiledb/${name}`,
  ),
  "test/table",
];
const chosen = isFuzzing ? ["test/tiledb/damaged-files"] : process.argv.slice(2);
const { status } = spawnSync(
  process.execPath,
  [join(root, "node_modules/vitest/vitest.mjs"), "run", ...(chosen.length > 0 ? chosen : suites)],
  {
    cwd: root,
    stdio: "inherit",
    env: {
      ...process.env,
      TILEWISE_ADDON: addon,
      LD_PRELOAD: preloaded.join(":"),
      // Node does not free its own memory at exit, and the prebuilt libraries mix their allocation functions.
      ASAN_OPTIONS:
        "detect_leaks=0:alloc_dealloc_mismatch=0:new_delete_type_mismatch=0:allocator_may_return_null=1",
    },
  },
);
process.exitCode = status ?? 1;
