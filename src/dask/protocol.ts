// The messages that python/bridge.py and python/tilewise_worker.py pass on.
import { MiB } from "../core/sizes.js";
import type { IoCounts } from "../graph/task.js";
import type { Step } from "../scheduler/local/batch.js";
import type { Framed } from "./channel.js";

/** The sealed part of a job: the tasks that run as one of Dask's. */
export interface Work {
  readonly steps: readonly Step<number>[];
  readonly retries: number;
  readonly isConfidential: boolean;
}

/** What a Node child tells of a job that succeeded. */
export interface Figures {
  /** The start and the duration of each step. */
  readonly times: readonly (readonly [number, number])[];
  readonly traffic: IoCounts;
  readonly peakBytes: number;
  readonly spilledBytes: number;
  /** The bytes of each result's blocks. */
  readonly resultBytes: readonly number[];
}

export type ChildRequest = Framed &
  (
    | {
        readonly action: "start";
        readonly key: string;
        readonly shareBytes: number;
        readonly folder: string;
        readonly directory: string;
      }
    /** Its buffers are the work, the operations that are new to this child, and a parcel for each input. */
    | {
        readonly action: "run";
        readonly run: string;
        readonly operations: readonly number[];
        readonly inputs: number;
      }
    | { readonly action: "end"; readonly runs: readonly string[] }
  );

/** An earlier job of the graph and one of its results, a result that is held, or a parcel sent with the graph. */
export type JobInput =
  readonly ["job", number, number] | readonly ["held", number] | readonly ["sent", number];

export interface Job {
  readonly name: string;
  readonly operations: readonly number[];
  readonly inputs: readonly JobInput[];
  readonly results: number;
  /** A job that must end first, where few may run at once. */
  readonly after: number | undefined;
}

/** Its buffers are each job's work, then the operations, then the parcels. */
export interface Graph {
  readonly run: string;
  readonly jobs: readonly Job[];
  readonly operations: readonly number[];
  /** The number of buffers of each parcel. */
  readonly parcels: readonly number[];
  /** The number to hold each wanted result under, its job, and its place there. */
  readonly wanted: readonly (readonly [held: number, job: number, result: number])[];
}

export interface WorkerStatus {
  readonly name: string;
  readonly threads: number;
  /** A Node child's part of the worker's memory limit. */
  readonly shareBytes: number;
  /** Why it cannot run our tasks, if it cannot. */
  readonly fault: string | null;
}

/** A failed job's own error is in the reply's one buffer. */
export interface Refusal {
  readonly kind: "task" | "death" | "setup" | "cluster";
  readonly message: string;
  readonly task?: string;
}

/** What a child may use of its share, besides what Node and the libraries take. */
export const budgetOfShare = (shareBytes: number): number => Math.max(shareBytes / 2, shareBytes - 128 * MiB);
