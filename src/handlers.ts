// What tasks can name. Each module is imported when first needed, so that a worker starts quickly.
import { fileURLToPath } from "node:url";

import type { Installation } from "./scheduler/installation.js";

export const installation: Installation = {
  workerScript: fileURLToPath(new URL("./worker.js", import.meta.url)),
  handlers: {
    stage: async () => (await import("./array/run/stage.js")).stage,
    combine: async () => (await import("./array/run/reductions.js")).combine,
  },
};
