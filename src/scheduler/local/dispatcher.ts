// Gets a run's batches to the threads or processes that run them, and takes ownership of the results.
import { setImmediate as yieldToEventLoop } from "node:timers/promises";

import { addon } from "../../core/addon.js";
import { BlockScope, isPooled } from "../../core/blocks.js";
import { getOrInsert } from "../../core/lists.js";
import { isConfidential, markConfidential } from "../../core/secrets.js";
import type { NamedOperation, Operation } from "../../graph/task.js";
import type { RunSettings } from "../options.js";
import { deserializeThrow } from "../serialization/errors.js";
import { unsendableError } from "../serialization/serialize.js";
import { type BatchOutcome, type BatchTask, runBatch } from "../shared/batch.js";
import { idleBytes } from "../shared/memory-limits.js";
import { RunState } from "../shared/run-state.js";
import { SpillFile } from "../shared/spill-file.js";
import { persistedResults, StoredResult } from "../shared/stored-result.js";
import type { BatchReply, BatchRequest, ProcessSettings, SentResult } from "./protocol.js";
import { needsFile, receiveResult, sendResult } from "./result-transfer.js";
import type { WorkerKind } from "./transport.js";
import { Worker, WorkerDeath } from "./workers.js";

/** The outcome of a batch, once the calling thread owns its results. */
export interface DispatchOutcome extends BatchOutcome<StoredResult> {
  readonly workerId: number;
}

/** What the calling thread knows of one worker's part in one run. */
interface WorkerState {
  /** The operations that the worker has been sent, with their numbers. */
  readonly operations: Map<Operation, number>;
  /** The file in which a worker process leaves its large results. */
  readonly file: SpillFile | undefined;
}

function refuseUnsendable(inputs: readonly StoredResult[], tasks: readonly BatchTask[]): void {
  for (const [value, { result }] of inputs.entries()) {
    if (result.unsendable === undefined) continue;
    throw unsendableError(
      tasks.find((task) => task.inputs.includes(value))?.operation.name ?? "a task",
      "an argument",
      result.unsendable,
    );
  }
}

function processSettingsFor({ memoryLimit, workers }: RunSettings): ProcessSettings {
  return {
    directory: process.cwd(),
    environment: { ...process.env },
    idleBytes: Math.floor(idleBytes(memoryLimit) / workers),
  };
}

let lastRunId = 0;

/** Sends one run's batches to workers, and owns the run's spill files. */
export class Dispatcher {
  readonly #settings: RunSettings;
  readonly #runId: number;
  readonly #callingThreadState = new RunState();
  readonly #workerStates = new Map<Worker, WorkerState>();
  /** The workers that have one of the run's batches, each with the promise of its outcome. */
  readonly #busy = new Map<Worker, Promise<unknown>>();
  #spillFile: SpillFile | undefined;
  #lastWorker: Worker | undefined;
  #isStopped = false;

  constructor(settings: RunSettings) {
    this.#settings = settings;
    lastRunId++;
    this.#runId = lastRunId;
  }

  /** Moves a result's blocks to a file. A persisted result avoids the run's own file, which it would hold open. */
  async moveToFile(result: StoredResult): Promise<void> {
    if (!result.isInMemory) return;
    const { spillDirectory } = this.#settings;
    if (result.account === persistedResults) return result.moveTo(SpillFile.forPersisted(spillDirectory));
    this.#spillFile ??= new SpillFile(spillDirectory);
    return result.moveTo(this.#spillFile);
  }

  async runOnCallingThread(
    inputs: readonly StoredResult[],
    tasks: readonly BatchTask[],
  ): Promise<DispatchOutcome> {
    // Timers and aborts get a chance between batches.
    await yieldToEventLoop();
    const outcome = await runBatch(
      this.#callingThreadState,
      inputs.map(({ result }) => result),
      tasks,
      () => this.#isStopped,
    );
    return {
      ...outcome,
      workerId: 0,
      results: outcome.results.map(([value, result]) => [value, new StoredResult(result)]),
    };
  }

  /** Runs a batch on an idle worker. It rejects with a `WorkerDeath` if the worker ends before it replies. */
  runOnWorker(
    kind: WorkerKind,
    inputs: readonly StoredResult[],
    tasks: readonly BatchTask[],
  ): Promise<DispatchOutcome> {
    // The worker that has just replied made what is now on top of the stack, and has it in its caches.
    const worker = Worker.claim(kind, this.#lastWorker);
    const outcome = this.#exchange(worker, inputs, tasks).finally(() => {
      this.#busy.delete(worker);
      this.#lastWorker = worker;
      if (this.#isStopped) worker.resume();
      worker.release();
    });
    this.#busy.set(worker, outcome);
    return outcome;
  }

  /** Stops the workers and waits for them. Tasks on this thread cannot be stopped, and are left to end. */
  async close(): Promise<void> {
    this.#isStopped = true;
    await Promise.allSettled([...this.#busy].flatMap(([worker, outcome]) => [worker.stop(), outcome]));
    for (const [worker, { file }] of this.#workerStates) {
      worker.endRun(this.#runId);
      file?.retire();
    }
    this.#spillFile?.retire();
    this.#callingThreadState.close();
  }

  async #exchange(
    worker: Worker,
    inputs: readonly StoredResult[],
    tasks: readonly BatchTask[],
  ): Promise<DispatchOutcome> {
    const isProcess = worker.kind === "process";
    refuseUnsendable(inputs, tasks);
    for (const input of isProcess ? inputs : []) {
      if (!this.#isStopped && input.result.blocks.some(needsFile)) await this.moveToFile(input);
    }
    if (this.#isStopped) throw new WorkerDeath("was stopped");
    const request = this.#makeRequest(worker, inputs, tasks);
    const reply = await worker.runBatch(request).catch((error: unknown) => {
      // A worker stays busy for ever after a message that could not be sent.
      worker.kill();
      throw error;
    });
    if (reply.confidential) markConfidential();
    const failure = reply.failure && { error: deserializeThrow(reply.failure.error) };
    return { ...reply, workerId: worker.id, failure, results: this.#adoptResults(worker, reply) };
  }

  #makeRequest(worker: Worker, inputs: readonly StoredResult[], tasks: readonly BatchTask[]): BatchRequest {
    const { spillDirectory } = this.#settings;
    const isProcess = worker.kind === "process";
    const { operations: known, file } = getOrInsert(this.#workerStates, worker, () => ({
      operations: new Map<Operation, number>(),
      file: isProcess ? new SpillFile(spillDirectory) : undefined,
    }));
    const processSettings = isProcess && known.size === 0 ? processSettingsFor(this.#settings) : undefined;
    const operations: NamedOperation[] = [];
    const number = (operation: Operation): number =>
      getOrInsert(known, operation, () => {
        operations.push(operation as NamedOperation);
        return known.size;
      });
    return {
      runId: this.#runId,
      tasks: tasks.map((task) => ({ ...task, operation: number(task.operation) })),
      operations,
      inputs: inputs.map(({ result }) => (isProcess ? sendResult(result) : result)),
      confidential: isConfidential(),
      lease: file?.lease(),
      processSettings,
    };
  }

  /** Takes ownership of a reply's blocks. If the worker has died since it replied, they may have been freed with it. */
  #adoptResults(worker: Worker, reply: BatchReply): [number, StoredResult][] {
    const file = this.#workerStates.get(worker)?.file;
    const scope = new BlockScope();
    const lost: number[] = [];
    const store = (sent: SentResult): StoredResult => {
      const result = receiveResult(sent, scope);
      for (const block of result.blocks) {
        if (!isPooled(block)) file?.claim(block);
        else if (!addon().adoptBlock(block.id)) lost.push(block.id);
      }
      return new StoredResult(result, file);
    };
    const results = reply.results.map(([value, sent]): [number, StoredResult] => [value, store(sent)]);
    if (lost.length === 0) return results;
    for (const [, stored] of results) stored.release();
    throw new WorkerDeath("ended before its results were safe");
  }
}
