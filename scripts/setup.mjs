// Prepares a checkout: dependencies, native libraries, the addon, dist/ and, unless --no-peers is given,
// the Python packages and Jupyter kernels that tests and benchmarks use. Steps that are up to date are skipped.
import { buildAddon } from "./setup/addon.mjs";
import { installLibraries } from "./setup/libraries.mjs";
import {
  compileTypeScript,
  installKernels,
  installOldestDask,
  installPackages,
  installPeers,
} from "./setup/packages.mjs";
import { SetupError } from "./setup/steps.mjs";
import { checkTools } from "./setup/tools.mjs";

try {
  checkTools();
  await installPackages();
  const steps = await Promise.allSettled([
    installLibraries(),
    buildAddon(),
    compileTypeScript(),
    ...(process.argv.includes("--no-peers") ? [] : [installPeers(), installOldestDask(), installKernels()]),
  ]);
  for (const step of steps) if (step.status === "rejected") throw step.reason;
} catch (error) {
  if (!(error instanceof SetupError)) throw error;
  console.error(`tilewise set-up failed: ${error.message}`);
  process.exitCode = 1;
}
