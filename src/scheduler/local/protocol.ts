// The messages between the calling thread and a worker.
import type { Block } from "../../core/blocks.js";
import type { NamedOperation, TaskResult } from "../../graph/task.js";
import type { SerializedThrow } from "../serialization/errors.js";
import type { BatchOutcome, BatchTask } from "../shared/batch.js";
import type { FileLease } from "../shared/spill-file.js";

/** A result in a message. Between processes, a small block goes in the message itself, and a large one by file. */
export interface SentResult extends Omit<TaskResult, "blocks"> {
  readonly blocks: readonly (Block | Uint8Array)[];
}

/** The first message that a worker gets. */
export interface WorkerSetup {
  /**
   * A byte that asks the worker to stop when it is not zero: shared memory for a thread, a file's path for a process.
   */
  readonly stopFlag: Uint8Array | string | undefined;
  /** The ID of the process with which a worker process must exit. A thread has none. */
  readonly parent: number | undefined;
}

/** The state that a worker thread shares with the calling thread, but a worker process must be sent. */
export interface ProcessSettings {
  readonly directory: string;
  readonly environment: Readonly<Record<string, string | undefined>>;
  readonly idleBytes: number;
}

export interface BatchRequest {
  readonly runId: number;
  /** The operations that this worker has not seen in this run. They are numbered in the order of their arrival. */
  readonly operations: readonly NamedOperation[];
  readonly inputs: readonly SentResult[];
  readonly tasks: readonly BatchTask<number>[];
  /** Whether the sender has used an encryption key, so that the receiver must encrypt what it spills. */
  readonly confidential: boolean;
  /** Where a worker process may write its large results. */
  readonly lease: FileLease | undefined;
  /** The settings for a worker process, which come with the first request of a run. */
  readonly processSettings: ProcessSettings | undefined;
}

export interface BatchReply extends BatchOutcome<SentResult, SerializedThrow> {
  readonly confidential: boolean;
}

/** The methods that the calling thread can call on a worker. */
export interface WorkerMethods {
  start(setup: WorkerSetup): void;
  runBatch(request: BatchRequest): Promise<BatchReply>;
  endRun(runId: number): void;
}
