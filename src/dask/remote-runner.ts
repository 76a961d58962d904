// Submits graphs to the cluster. No task in them may need the calling thread.
import { randomBytes } from "node:crypto";

import { BlockScope } from "../core/blocks.js";
import { at, getOrInsert, largest } from "../core/lists.js";
import type { Handle, Operation, Output, Resolver, Task } from "../graph/task.js";
import type { RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { unsendableError } from "../scheduler/serialization/serialize.js";
import { storedResultOf } from "../scheduler/shared/stored-result.js";
import { type ClusterConnection, ClusterHandle } from "./connection.js";
import { GraphBuilder } from "./graph.js";
import type { DaskGraph, TaskCompletion, TaskMetrics } from "./protocol.js";

/** Submits one run's graphs to the cluster, and records their tasks as they end. */
export class RemoteRunner {
  readonly #connection: ClusterConnection;
  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #onFailure: (error: unknown) => void;
  readonly #runId = randomBytes(16).toString("hex");
  readonly #operationNumbers = new Map<Operation, number>();
  /** The row in the trace of each Node child, by its name. */
  readonly #workerIds = new Map<string, number>();
  #isBusy = false;
  #isClosed = false;

  constructor(
    connection: ClusterConnection,
    settings: RunSettings,
    recorder: Recorder,
    onFailure: (error: unknown) => void,
  ) {
    this.#connection = connection;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#onFailure = onFailure;
  }

  /** Runs a graph, and gives a handle to each output. The results stay on the cluster. */
  async submit(outputs: readonly Output[], resolver: Resolver): Promise<Handle[]> {
    const connection = this.#connection;
    const builder = new GraphBuilder(connection, this.#settings, outputs, resolver, this.#operationNumbers);
    const { tasks, operations, buffers } = builder.build();
    const uploads: Uint8Array[][] = [];
    for (const [handle, { consumer }] of builder.uploads)
      uploads.push(await this.#encryptUpload(handle, consumer));
    const wanted = outputs.map(
      ({ task, index }) => [connection.nextFutureId(), builder.daskTaskOf(task), index] as const,
    );
    const graph: DaskGraph = {
      run: this.#runId,
      tasks,
      operations,
      uploads: uploads.map(({ length }) => length),
      wanted,
    };
    if (this.#isClosed) throw new Error("the run has ended");

    const ended = new Map<number, TaskMetrics>();
    const onProgress = (completions: readonly TaskCompletion[]): void => {
      if (this.#isClosed) return;
      for (const [task, child, metrics] of completions) {
        if (!ended.has(task)) this.#record(at(builder.groups, task), child, metrics);
        ended.set(task, metrics);
      }
      this.#reportProgress();
    };
    this.#isBusy = true;
    // Emptying `uploads` lets its buffers be collected while the graph runs.
    await connection.request(
      this.#settings.operation,
      "submit",
      graph,
      [...buffers, ...uploads.splice(0).flat()],
      onProgress,
    );
    this.#isBusy = false;
    return wanted.map(([id, task, output]) => {
      const bytes = ended.get(task)?.resultBytes[output] ?? 0;
      return new ClusterHandle({ connection, id, bytes, handleCount: 0 });
    });
  }

  /** Ends the run on the cluster. If a graph is still running, or has failed, it waits until its tasks have stopped. */
  async close(): Promise<void> {
    this.#isClosed = true;
    if (this.#isBusy)
      await this.#connection.bridge.request("stop", { run: this.#runId }).catch(() => undefined);
    if (this.#operationNumbers.size > 0) this.#connection.bridge.notify("end", { run: this.#runId });
  }

  /** Calls the user's progress function. If that throws, the run fails. */
  #reportProgress(): void {
    try {
      this.#recorder.reportProgress();
    } catch (error) {
      this.#onFailure(error);
    }
  }

  /** Encrypts a result that is on this machine, or on another cluster, to send it with a graph. */
  async #encryptUpload(handle: Handle, consumer: string): Promise<Uint8Array[]> {
    const blocks = new BlockScope();
    try {
      const result =
        (await handle.remote?.retrieve(blocks)) ?? storedResultOf(this.#settings.operation, handle).result;
      if (result.unsendable !== undefined) throw unsendableError(consumer, "an argument", result.unsendable);
      return [...this.#connection.encryptor.encryptResult(result).buffers];
    } finally {
      blocks.release();
    }
  }

  #record(group: readonly Task[], child: string, { times, io, peakBytes, spilledBytes }: TaskMetrics): void {
    const recorder = this.#recorder;
    const workerId = getOrInsert(this.#workerIds, child, () => this.#workerIds.size + 1);
    for (const [index, [start, milliseconds]] of times.entries())
      recorder.recordTask(at(group, index).operation, workerId, start, milliseconds);
    recorder.addIo(io);
    recorder.spilledBytes += spilledBytes;
    recorder.peakBytes = Math.max(
      recorder.peakBytes,
      peakBytes + largest(group.map(({ memory }) => memory?.scratch ?? 0)),
    );
  }
}
