// Whether the code that is running belongs to a task.
import { AsyncLocalStorage } from "node:async_hooks";

const storage = new AsyncLocalStorage<true>();
let inWorker = false;
let tasksInProgress = 0;

export const isInsideTask = (): boolean => inWorker || storage.getStore() === true;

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
    // While it is enabled, every promise of the user's program pays for it.
    if (--tasksInProgress === 0) storage.disable();
  }
}
