// The messages between the calling thread and a worker.
import type { Block } from "../../core/blocks.js";
import type { NamedOperation, TaskResult } from "../../graph/task.js";
import type { PackedThrow } from "../error-transfer.js";
import type { Outcome, Step } from "./batch.js";
import type { Lease } from "./spill-file.js";

/** Between processes, a small block goes in the message itself, and a large one by file. */
export interface SentResult extends Omit<TaskResult, "blocks"> {
  readonly blocks: readonly (Block | Uint8Array)[];
}

export interface Start {
  /** Non-zero asks the worker to stop: shared memory for a thread, a file's first byte for a process. */
  readonly stopFlag: Uint8Array | string | undefined;
  /** The process to outlive by no more than a moment. Absent for a thread. */
  readonly parent: number | undefined;
}

/** What a process does not share with the calling thread by itself. */
export interface Surroundings {
  readonly directory: string;
  readonly environment: Readonly<Record<string, string | undefined>>;
  readonly idleBytes: number;
}

export interface Request {
  readonly run: number;
  /** Those that this worker has not seen in this run. They are numbered in the order they arrive. */
  readonly operations: readonly NamedOperation[];
  readonly inputs: readonly SentResult[];
  readonly steps: readonly Step<number>[];
  readonly confidential: boolean;
  /** For a process. */
  readonly lease: Lease | undefined;
  /** For a process, with the first request of a run. */
  readonly surroundings: Surroundings | undefined;
}

export interface Reply extends Outcome<SentResult, PackedThrow> {
  readonly confidential: boolean;
}

export interface WorkerMethods {
  start(start: Start): void;
  runBatch(request: Request): Promise<Reply>;
  endRun(run: number): void;
}
