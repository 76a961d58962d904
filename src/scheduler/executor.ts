import type { Handle, Input, TaskResult } from "../graph/task.js";
import type { RunSettings } from "./options.js";
import type { Recorder } from "./recorder.js";

/** One computation on an executor: any number of graphs, under one set of limits. A failure ends it. */
export interface Session {
  /**
   * Runs the tasks that `outputs` need. It calls `onClaimed` once the handles among their inputs may be released.
   * The caller owns the new handles, which outlive the session.
   */
  submit(outputs: readonly Input[], onClaimed?: () => void): Promise<Handle[]>;
  /** A handle's result, whose blocks this thread can read until the handle is released. */
  fetch(handle: Handle): Promise<TaskResult>;
  /** Stops whatever still runs, waits for it, and frees all but the handles. */
  close(): Promise<void>;
}

/** What a plan may count on. */
export interface Capacity {
  readonly workers: number;
  /** The most that tasks may hold at once, between them. */
  readonly usableBytes: number;
}

/** Somewhere to run tasks, other than this machine's own threads and processes. */
export abstract class Executor {
  // Keeps TypeScript from taking any object for one of these.
  declare private readonly isExecutor: true;

  /** @internal */
  abstract capacity(settings: RunSettings): Capacity;
  /** @internal */
  abstract open(settings: RunSettings, recorder: Recorder): Session;
}
