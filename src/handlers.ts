// What tasks can name. Each module is imported when first needed, so that a worker starts quickly.
import { inPackage } from "./core/package.js";
import type { Installation, Reviver } from "./scheduler/installation.js";

const loadExports = (): Promise<{ float: Reviver }> => import("./index.js");

/** The modules of arrays import each other in a cycle, which must be entered where users enter it. */
const afterExports = (load: () => Promise<Reviver>) => () => loadExports().then(load);

export const installation: Installation = {
  workerScript: inPackage("dist/worker.js"),
  handlers: {
    stage: async () => (await import("./array/run/stage.js")).stage,
    combine: async () => (await import("./array/run/reductions.js")).combine,
    routine: async () => (await import("./array/run/routines.js")).routine,
    call: async () => (await import("./delayed/call.js")).call,
    mapBlocks: async () => (await import("./array/run/user-blocks.js")).mapBlocks,
    fromDelayed: async () => (await import("./array/run/user-blocks.js")).fromDelayed,
    scan: async () => (await import("./table/scan/scan-task.js")).scanHandler,
    transform: async () => (await import("./table/transforming.js")).transformHandler,
    writeRows: async () => (await import("./table/write/write-task.js")).writeHandler,
  },
  revivers: {
    table: async () => (await import("./table/lazy-table.js")).reviveTable,
    predicate: async () => (await import("./table/filter/predicate.js")).revivePredicate,
    sql: async () => (await import("./sql/result.js")).reviveResult,
    array: afterExports(async () => (await import("./array/serialization.js")).reviveArray),
    delayed: async () => (await import("./delayed/delayed.js")).reviveDelayed,
    float: async () => (await loadExports()).float,
  },
  loadExports,
};
