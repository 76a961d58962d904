import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/**/*.test.ts"],
    // Half the time goes on waiting for other processes, so two files at once pay even on two cores.
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Without it, the AWS SDK inside libtiledb may call the cloud metadata address.
    env: { AWS_EC2_METADATA_DISABLED: "true" },
    setupFiles: ["test/support/setup.ts"],
    // Tests use the built package as it is, which is also what its workers load.
    server: { deps: { external: [/\/dist\//] } },
    reporters: ["default", "./test/support/summary.ts"],
  },
});
