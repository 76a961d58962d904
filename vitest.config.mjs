import { statfsSync } from "node:fs";

import { defineConfig } from "vitest/config";
import { BaseSequencer } from "vitest/node";

/** The files that take longest. They start first, so that no core idles while the last one ends. */
const slowFiles = [
  "tiledb/object-store.",
  "table/sql.",
  "array/functions.",
  "dask/cluster.",
  "array/out-of-core.",
  "delayed/delayed.",
  "package/manual.",
  "package/display.",
  "tiledb/object-store-faults.",
  "scheduler/memory.",
  "scheduler/faults.",
  "table/reading.",
];

class SlowFirst extends BaseSequencer {
  async sort(files) {
    const sorted = await super.sort(files);
    const slow = slowFiles.flatMap((name) => sorted.filter(({ moduleId }) => moduleId.includes(name)));
    return [...new Set([...slow, ...sorted])];
  }
}

/** A temporary folder in memory, which spares each commit its wait for the disk. Setting TMPDIR overrides it. */
function memoryFolder() {
  if (process.env.TMPDIR || process.platform !== "linux") return {};
  const neededBytes = 6 * 2 ** 30;
  try {
    const { bavail, bsize } = statfsSync("/dev/shm");
    return bavail * bsize >= neededBytes ? { TMPDIR: "/dev/shm" } : {};
  } catch {
    return {};
  }
}

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Tests often wait for other processes, so it takes three files at once to keep two cores busy.
    maxWorkers: 3,
    sequence: { sequencer: SlowFirst },
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // A poll ends as soon as it holds. The default of one second is too short for a busy machine.
    expect: { poll: { timeout: 30_000, interval: 10 } },
    env: {
      // Without it, the AWS SDK inside libtiledb may call the cloud metadata address.
      AWS_EC2_METADATA_DISABLED: "true",
      // Tests reach only loopback, and each of their many Node processes would take 70 ms to parse these.
      NODE_EXTRA_CA_CERTS: "",
      // An idle Dask cluster spends a twelfth of a core on its sampling profiler and on timing its event loop.
      DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED: "False",
      DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL: "500ms",
      ...memoryFolder(),
    },
    setupFiles: ["test/support/setup.ts"],
    // Tests use the built package as it is, which is also what its workers load.
    server: { deps: { external: [/\/dist\//] } },
    reporters: ["default", "./test/support/summary.ts"],
  },
});
