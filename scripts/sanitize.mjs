// Runs the tests that reach the addon against a build with AddressSanitizer. It needs Linux and GCC.
import { execFileSync, spawnSync } from "node:child_process";
import { join } from "node:path";

import { buildAddon } from "./setup/addon.mjs";
import { root } from "./setup/steps.mjs";
import { compiler } from "./setup/tools.mjs";

// Without the pool, each block has the sanitiser's guards round it.
const flags = ["-fsanitize=address", "-fno-omit-frame-pointer", "-g1", "-O1", "-DTILEWISE_NO_POOL"];
const addon = await buildAddon({ variant: "sanitized", flags });

// Node was built without the sanitiser, which must be loaded first, and must find the C++ library when it is.
const preloaded = ["libasan.so", "libstdc++.so"].map((name) =>
  execFileSync(compiler, [`-print-file-name=${name}`], { encoding: "utf8" }).trim(),
);
const suites = [
  "test/core",
  ...["elementwise", "reductions", "expressions", "functions", "out-of-core", "creation", "errors"].map(
    (name) => `test/array/${name}`,
  ),
  ...["reading", "creating", "schemas", "updating"].map((name) => `test/tiledb/${name}`),
  "test/table",
];
const chosen = process.argv.slice(2);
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
