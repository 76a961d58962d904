// Prepares a checkout: dependencies, native libraries, the addon, dist/ and, unless --no-peers is given,
// the Python packages that tests and benchmarks compare with. Steps that are up to date are skipped.
import { buildAddon } from "./setup/addon.mjs";
import { installLibraries } from "./setup/libraries.mjs";
import { compileTypeScript, installPackages, installPeers } from "./setup/packages.mjs";
import { SetupError } from "./setup/steps.mjs";
import { checkTools } from "./setup/tools.mjs";

try {
  checkTools();
  await installPackages();
  const steps = await Promise.allSettled([
    installLibraries(),
    buildAddon(),
    compileTypeScript(),
    process.argv.includes("--no-peers") ? undefined : installPeers(),
  ]);
  for (const step of steps) if (step.status === "rejected") throw step.reason;
} catch (error) {
  if (!(error instanceof SetupError)) throw error;
  console.error(`tilewise set-up failed: ${error.message}`);
  process.exitCode = 1;
}
