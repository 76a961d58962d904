// How one run gets a batch to the thread that runs it, and takes charge of the results.
import { setImmediate as nextTurn } from "node:timers/promises";

import { addon } from "../../core/addon.js";
import { BlockScope, isPooled } from "../../core/blocks.js";
import { getOrInsert } from "../../core/lists.js";
import { isConfidential, markConfidential } from "../../core/secrets.js";
import type { NamedOperation, Operation } from "../../graph/task.js";
import { unpackThrow } from "../error-transfer.js";
import type { RunSettings } from "../options.js";
import { RunState } from "../run-task.js";
import { unsendableError } from "../serialization/pack.js";
import { type Outcome, runBatch, type Step } from "./batch.js";
import { idleBytes } from "./budget.js";
import type { Reply, Request, SentResult } from "./protocol.js";
import { needsFile, receiveResult, sendResult } from "./sending.js";
import { SpillFile } from "./spill-file.js";
import { persistedResults, StoredResult } from "./stored-result.js";
import { Worker, WorkerDeath, type WorkerKind } from "./workers.js";

export interface Delivered extends Outcome<StoredResult> {
  readonly lane: number;
}

/** What one worker has of one run. */
interface Acquaintance {
  readonly operations: Map<Operation, number>;
  /** Where a process leaves its results. */
  readonly file: SpillFile | undefined;
}

function refuseUnsendable(inputs: readonly StoredResult[], steps: readonly Step[]): void {
  for (const [value, { result }] of inputs.entries()) {
    if (result.unsendable === undefined) continue;
    throw unsendableError(
      steps.find((step) => step.inputs.includes(value))?.operation.name ?? "a task",
      "an argument",
      result.unsendable,
    );
  }
}

let lastRun = 0;

export class Channels {
  readonly #settings: RunSettings;
  readonly #run = ++lastRun;
  readonly #here = new RunState();
  readonly #acquaintances = new Map<Worker, Acquaintance>();
  readonly #busy = new Map<Worker, Promise<unknown>>();
  #spillFile: SpillFile | undefined;
  #lastWorker: Worker | undefined;
  #stopped = false;

  constructor(settings: RunSettings) {
    this.#settings = settings;
  }

  /** Puts a result's blocks on file. A persisted one stays out of the run's own file, which it would keep alive. */
  async moveToFile(result: StoredResult): Promise<void> {
    if (!result.isInMemory) return;
    const { spillDirectory } = this.#settings;
    if (result.account === persistedResults) return result.moveTo(SpillFile.forPersisted(spillDirectory));
    this.#spillFile ??= new SpillFile(spillDirectory);
    return result.moveTo(this.#spillFile);
  }

  async runHere(inputs: readonly StoredResult[], steps: readonly Step[]): Promise<Delivered> {
    await nextTurn();
    const outcome = await runBatch(
      this.#here,
      inputs.map(({ result }) => result),
      steps,
      () => this.#stopped,
    );
    return {
      ...outcome,
      lane: 0,
      results: outcome.results.map(([value, result]) => [value, new StoredResult(result)]),
    };
  }

  /** Rejects with a `WorkerDeath` if the worker does not live to deliver. */
  runOnWorker(kind: WorkerKind, inputs: readonly StoredResult[], steps: readonly Step[]): Promise<Delivered> {
    // The worker that has just replied made what is now on top of the stack, and has it in its caches.
    const worker = Worker.claim(kind, this.#lastWorker);
    const delivered = this.#exchange(worker, inputs, steps).finally(() => {
      this.#busy.delete(worker);
      this.#lastWorker = worker;
      if (this.#stopped) worker.resume();
      worker.release();
    });
    this.#busy.set(worker, delivered);
    return delivered;
  }

  /** Stops the workers and waits for them. Tasks on this thread cannot be stopped, and are left to end. */
  async close(): Promise<void> {
    this.#stopped = true;
    await Promise.allSettled([...this.#busy].flatMap(([worker, delivered]) => [worker.stop(), delivered]));
    for (const [worker, { file }] of this.#acquaintances) {
      worker.endRun(this.#run);
      file?.retire();
    }
    this.#spillFile?.retire();
    this.#here.close();
  }

  async #exchange(
    worker: Worker,
    inputs: readonly StoredResult[],
    steps: readonly Step[],
  ): Promise<Delivered> {
    const isProcess = worker.kind === "process";
    refuseUnsendable(inputs, steps);
    for (const input of isProcess ? inputs : []) {
      if (!this.#stopped && input.result.blocks.some(needsFile)) await this.moveToFile(input);
    }
    if (this.#stopped) throw new WorkerDeath("was stopped");
    const request = this.#request(worker, inputs, steps);
    const reply = await worker.runBatch(request).catch((error: unknown) => {
      // workerpool leaves a worker busy for ever after a message that could not be sent.
      worker.kill();
      throw error;
    });
    if (reply.confidential) markConfidential();
    const failure = reply.failure && { error: unpackThrow(reply.failure.error) };
    return { ...reply, lane: worker.lane, failure, results: this.#adopt(worker, reply) };
  }

  #request(worker: Worker, inputs: readonly StoredResult[], steps: readonly Step[]): Request {
    const { spillDirectory, memoryLimit, workers } = this.#settings;
    const isProcess = worker.kind === "process";
    const { operations: known, file } = getOrInsert(this.#acquaintances, worker, () => ({
      operations: new Map<Operation, number>(),
      file: isProcess ? new SpillFile(spillDirectory) : undefined,
    }));
    const surroundings =
      isProcess && known.size === 0
        ? {
            directory: process.cwd(),
            environment: { ...process.env },
            idleBytes: Math.floor(idleBytes(memoryLimit) / workers),
          }
        : undefined;
    const operations: NamedOperation[] = [];
    const number = (operation: Operation): number =>
      getOrInsert(known, operation, () => (operations.push(operation as NamedOperation), known.size));
    return {
      run: this.#run,
      steps: steps.map((step) => ({ ...step, operation: number(step.operation) })),
      operations,
      inputs: inputs.map(({ result }) => (isProcess ? sendResult(result) : result)),
      confidential: isConfidential(),
      lease: file?.lease(),
      surroundings,
    };
  }

  #adopt(worker: Worker, reply: Reply): [number, StoredResult][] {
    const file = this.#acquaintances.get(worker)?.file;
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
