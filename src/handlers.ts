// What tasks can name. Each module is imported when first needed, so that a worker starts quickly.
import type { StageHandler } from "./array/run/stage-task.js";
import { inPackage } from "./core/package.js";
import type { StorageFormats } from "./core/storage.js";
import type { Handler } from "./graph/task.js";
import type { Installation, Reviver } from "./scheduler/installation.js";

const loadExports = (): Promise<{ float: Reviver }> => import("./index.js");

const loadFormats = async (): Promise<StorageFormats> => (await import("./formats.js")).formats;

/** A handler of the array engine, with the storage formats that it may read and write. */
async function withFormats(load: () => Promise<StageHandler<never>>): Promise<Handler> {
  const [handler, formats] = await Promise.all([load(), loadFormats()]);
  return (payload, scope) => handler(payload, scope, formats);
}

/** An array goes to a user's function with its methods, which the entry point installs. */
async function loadArrayReviver(): Promise<Reviver> {
  const [{ deserializeArray }, formats] = await Promise.all([
    import("./array/serialization.js"),
    loadFormats(),
    loadExports(),
  ]);
  return (data) => deserializeArray(data, formats);
}

export const installation: Installation = {
  workerScript: inPackage("dist/worker.js"),
  handlers: {
    fused: () => withFormats(async () => (await import("./array/run/fused-task.js")).fusedHandler),
    combine: async () => (await import("./array/run/reductions.js")).combineHandler,
    routine: () => withFormats(async () => (await import("./array/routines/registry.js")).routineHandler),
    call: async () => (await import("./delayed/call.js")).call,
    mapBlocks: () => withFormats(async () => (await import("./array/run/user-blocks.js")).mapBlocksHandler),
    fromDelayed: async () => (await import("./array/run/user-blocks.js")).fromDelayedHandler,
    scan: async () => (await import("./table/scan/scan-task.js")).scanHandler,
    transform: async () => (await import("./table/transform-task.js")).transformHandler,
    writeRows: async () => (await import("./table/write/write-task.js")).writeHandler,
  },
  revivers: {
    table: async () => (await import("./table/lazy-table.js")).reviveTable,
    predicate: async () => (await import("./table/filter/predicate.js")).revivePredicate,
    sql: async () => (await import("./sql/result.js")).reviveResult,
    array: loadArrayReviver,
    delayed: async () => (await import("./delayed/delayed.js")).reviveDelayed,
    float: async () => (await loadExports()).float,
  },
  loadExports,
};
