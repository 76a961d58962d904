// The runs that a worker is serving, whether it is a local worker or the Node child of a Dask worker.
import { getOrInsert, lookUp } from "../../core/lists.js";
import type { NamedOperation } from "../../graph/task.js";
import type { BatchTask } from "./batch.js";
import { RunState } from "./run-state.js";

/** What a worker holds for one run. */
export class WorkerRun {
  readonly state = new RunState();
  /** Each operation is sent once, and tasks then refer to it by number. */
  readonly operations = new Map<number, NamedOperation>();

  /** Replaces the number of each task's operation with the operation itself. */
  resolveOperations(tasks: readonly BatchTask<number>[]): BatchTask[] {
    return tasks.map((task) => ({ ...task, operation: lookUp(this.operations, task.operation) }));
  }
}

const runs = new Map<number | string, WorkerRun>();

/** The state of a run, made when its first batch arrives. */
export const workerRun = (runId: number | string): WorkerRun =>
  getOrInsert(runs, runId, () => new WorkerRun());

export function endWorkerRun(runId: number | string): void {
  runs.get(runId)?.state.close();
  runs.delete(runId);
}

export const isServingAnyRun = (): boolean => runs.size > 0;
