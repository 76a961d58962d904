// The messages between this process, the bridge (python/bridge.py), Dask's workers (python/tilewise_worker.py) and
// their Node children.
//
// A Dask task is one of our tasks, or several that were fused. Python sees only its name and its inputs: the rest,
// and every result, is a list of encrypted buffers.
import { MiB } from "../core/sizes.js";
import type { IoCounts } from "../graph/task.js";
import type { BatchTask } from "../scheduler/shared/batch.js";
import type { MessageHeader } from "./messages.js";

/** The encrypted part of a Dask task: the batch that a Node child runs. */
export interface DaskTaskPayload {
  readonly tasks: readonly BatchTask<number>[];
  readonly retries: number;
  readonly isConfidential: boolean;
}

/** What a Node child measured of a Dask task that succeeded. */
export interface TaskMetrics {
  /** The start and the duration of each task in the batch. */
  readonly times: readonly (readonly [number, number])[];
  readonly io: IoCounts;
  readonly peakBytes: number;
  readonly spilledBytes: number;
  /** The bytes of each result's blocks. */
  readonly resultBytes: readonly number[];
}

/** The first message to a Node child. */
export interface StartRequest extends MessageHeader {
  readonly action: "start";
  /** The connection's encryption key, in hexadecimal. */
  readonly key: string;
  /** The child's part of the worker's memory limit. */
  readonly shareBytes: number;
  /** The folder to spill to. */
  readonly folder: string;
  /** The client's working folder, which the child uses if it exists here too. */
  readonly directory: string;
}

/** Has a Node child run one Dask task. Its buffers are the payload, then `operations`, then each input's. */
export interface RunRequest extends MessageHeader {
  readonly action: "run";
  readonly run: string;
  /** The numbers of the operations that this child has not seen in this run. */
  readonly operations: readonly number[];
  readonly inputCount: number;
}

/** Lets a Node child free its state for some runs. */
interface EndRequest extends MessageHeader {
  readonly action: "end";
  readonly runs: readonly string[];
}

export type ChildRequest = StartRequest | RunRequest | EndRequest;

/** An output of an earlier task of the graph, a result that the cluster holds, or one that is sent with the graph. */
export type DaskTaskInput =
  | readonly ["task", task: number, output: number]
  | readonly ["future", id: number]
  | readonly ["upload", index: number];

/** The part of a Dask task that the bridge can read. */
export interface DaskTask {
  readonly name: string;
  /** The numbers of the operations that it uses. */
  readonly operations: readonly number[];
  readonly inputs: readonly DaskTaskInput[];
  readonly outputCount: number;
  /** A task that must end before this one starts, which is how the option `workers` is enforced. */
  readonly after: number | undefined;
}

/** A graph for the bridge to submit. Its buffers are each task's payload, then the operations, then the uploads. */
export interface DaskGraph {
  readonly run: string;
  readonly tasks: readonly DaskTask[];
  /** The number of each operation among the buffers. */
  readonly operations: readonly number[];
  /** How many buffers each upload has. */
  readonly uploads: readonly number[];
  /** The outputs that the caller wants, each with the ID under which the bridge is to hold its future. */
  readonly wanted: readonly (readonly [future: number, task: number, output: number])[];
}

/** The bridge's report that a Dask task has ended. It comes again if Dask has to recompute the task. */
export type TaskCompletion = readonly [task: number, child: string, metrics: TaskMetrics];

/** What a Dask worker says about itself. */
export interface WorkerStatus {
  readonly name: string;
  readonly threads: number;
  /** A Node child's part of the worker's memory limit. */
  readonly shareBytes: number;
  /** Why the worker cannot run our tasks, if it cannot. */
  readonly fault: string | null;
}

/** Why a request to the bridge failed. For the kind "task", the reply's one buffer holds the task's own error. */
export interface BridgeFailure {
  readonly kind: "task" | "death" | "setup" | "cluster";
  readonly message: string;
  readonly task?: string;
}

/** The memory that Node and the libraries take in a child before it runs anything. */
const childOverheadBytes = 128 * MiB;

/** A Node child's memory limit: its share less the overhead, but at least half of the share. */
export const budgetOfShare = (shareBytes: number): number =>
  Math.max(shareBytes / 2, shareBytes - childOverheadBytes);
