// Tells whether the running code belongs to a task, so that a `compute` inside a task can run synchronously.
import { AsyncLocalStorage } from "node:async_hooks";

const storage = new AsyncLocalStorage<true>();
let inWorker = false;
let tasksInProgress = 0;

export const isInsideTask = (): boolean => inWorker || storage.getStore() === true;

/** Marks this thread as a worker, on which all code belongs to some task. */
export function declareWorker(): void {
  inWorker = true;
}

/** Calls a user's function so that a `compute` inside it can tell where it is. */
export async function asTask<T>(call: () => T): Promise<Awaited<T>> {
  if (inWorker) return await call();
  tasksInProgress++;
  try {
    return await storage.run(true, call);
  } finally {
    tasksInProgress--;
    // While the storage is enabled, it slows every promise of the user's program.
    if (tasksInProgress === 0) storage.disable();
  }
}
