// V8 writes its counts when a thread ends well, but workers are killed. In a coverage run every entry point
// imports this module, which writes them along the way.
import fs from "node:fs";
import { syncBuiltinESMExports } from "node:module";
import { takeCoverage } from "node:v8";

// test/support/setup.ts waits longer than this at the end of each file.
setInterval(takeCoverage, 1000).unref();

// DuckDB's process blocks, so its timers seldom fire, and it is killed once it has written its result.
if (process.argv[1]?.endsWith("sql-worker.js")) {
  const { writeSync } = fs;
  // Later writes only repeat the loop over record batches.
  let flushesLeft = 40;
  Object.assign(fs, {
    writeSync(/** @type {Parameters<typeof writeSync>} */ ...parameters) {
      flushesLeft--;
      if (flushesLeft >= 0) takeCoverage();
      return writeSync(...parameters);
    },
  });
  syncBuiltinESMExports();
}
