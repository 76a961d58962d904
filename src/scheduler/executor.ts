// The interface between a run and the place where its tasks execute.
import type { Handle, Input, TaskResult } from "../graph/task.js";
import type { RunSettings } from "./options.js";
import type { Recorder } from "./recorder.js";

/** One run on an executor: any number of graphs, under one set of limits. A failure ends it. */
export interface Session {
  /**
   * Runs the tasks that `outputs` need. It calls `onClaimed` once the handles among their inputs may be released.
   * The caller owns the new handles, which outlive the session.
   */
  submit(outputs: readonly Input[], onClaimed?: () => void): Promise<Handle[]>;
  /** Gives a handle's result, whose blocks this thread can read until the handle is released. */
  fetch(handle: Handle): Promise<TaskResult>;
  /** Stops whatever still runs, waits for it, and frees all but the handles. */
  close(): Promise<void>;
}

/** The resources that a plan may count on. */
export interface Capacity {
  readonly workers: number;
  /** The most memory that all tasks together may hold at once. */
  readonly usableBytes: number;
}

/** Somewhere to run tasks, other than this machine's own threads and processes. */
export abstract class Executor {
  // This member stops TypeScript from accepting any other object as an executor.
  declare private readonly isExecutor: true;

  /** @internal */
  abstract capacity(settings: RunSettings): Capacity;
  /** @internal */
  abstract open(settings: RunSettings, recorder: Recorder): Session;
}
