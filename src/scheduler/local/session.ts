// The run loop of every local scheduler: "threads", "processes" and "sync".
//
// `submit` adds a graph to the `Frontier` and wakes the `Budget`, which calls `startNext` for as long as it admits
// more. Each call takes a batch of ready tasks and gives it to the `Dispatcher`. When a batch returns, its results
// are stored, its consumers become ready, and the budget is woken again. The calling thread owns every result, so a
// worker's death loses only its batch.
import { abortError, type TilewiseError, toTilewiseError } from "../../core/errors.js";
import { at, getOrInsert } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { Pacer } from "../../graph/pacer.js";
import {
  addTask,
  type Handle,
  type Input,
  isOutput,
  type LocalOperation,
  type Output,
  releaseAll,
  releasedError,
  resolve,
  type Resolver,
  runsOnCallingThread,
  type Task,
  type TaskResult,
} from "../../graph/task.js";
import type { Session } from "../executor.js";
import type { RunSettings } from "../options.js";
import type { Recorder } from "../recorder.js";
import { usableBytes } from "../shared/memory-limits.js";
import { isInsideTask } from "../shared/nesting.js";
import { deathError, mostDeaths } from "../shared/processes.js";
import { LocalHandle, type StoredResult } from "../shared/stored-result.js";
import { type Batch, takeBatch } from "./batching.js";
import { Budget, type BudgetedRun, BudgetGroup, sharedGroup, tooLargeForBudget } from "./budget.js";
import { Dispatcher, type DispatchOutcome } from "./dispatcher.js";
import { Estimates } from "./estimates.js";
import { Frontier, isEarlyUpload, type TaskState } from "./frontier.js";
import type { WorkerKind } from "./transport.js";
import { WorkerDeath } from "./workers.js";

/** Uploads may run ahead of their consumers until they hold this fraction of the memory limit. */
const uploadShare = 1 / 16;

/** Copies a result from a cluster. It is not part of the user's graph, so progress and reports leave it out. */
const downloadOperation: LocalOperation = {
  name: "download",
  perform: async (remote, _inputs, { blocks }) => [
    await (remote as NonNullable<Handle["remote"]>).retrieve(blocks),
  ],
};

/** One run on this machine. */
export class LocalSession implements Session, BudgetedRun {
  readonly workerKind: WorkerKind;
  readonly workers: number;
  readonly memoryLimit: number;
  readonly copies: BudgetedRun["copies"];

  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #budget: Budget;
  readonly #dispatcher: Dispatcher;
  readonly #estimates: Estimates;
  readonly #frontier = new Frontier();
  /** The calls of `submit` that are waiting for their tasks to end. */
  readonly #waiters: { resolve(): void; reject(error: TilewiseError): void }[] = [];
  /** The handles to remote results that are being downloaded. */
  readonly #borrowed: Handle[] = [];
  #failure: TilewiseError | undefined;
  #closing: Promise<void> | undefined;

  constructor(settings: RunSettings, recorder: Recorder, copies: BudgetedRun["copies"] = () => undefined) {
    this.workerKind = settings.scheduler === "processes" ? "process" : "thread";
    this.workers = settings.scheduler === "sync" ? 1 : settings.workers;
    this.memoryLimit = settings.memoryLimit;
    this.copies = copies;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#dispatcher = new Dispatcher(settings);
    this.#estimates = new Estimates(usableBytes(settings.memoryLimit));
    this.#budget = new Budget(this, isInsideTask() ? new BudgetGroup() : sharedGroup);
    settings.signal?.addEventListener("abort", this.#abort);
    if (settings.signal?.aborted) this.#abort();
  }

  /** Does what `Session.submit` says. A cluster's session passes a `resolver`, to run one phase of its graph. */
  async submit(
    outputs: readonly Input[],
    onClaimed?: () => void,
    resolver: Resolver = resolve,
  ): Promise<Handle[]> {
    const unfinishedBefore = this.#frontier.unfinished;
    const downloads = new Map<Handle, Output>();
    const resolveHere: Resolver = (input) => {
      const resolved = resolver(input);
      return isOutput(resolved) || !resolved.remote
        ? resolved
        : getOrInsert(downloads, resolved, () => this.#download(resolved));
    };
    const { operation, signal } = this.#settings;
    const adding = this.#frontier.add(operation, outputs, resolveHere, this.#checkFits);
    const slots = await new Pacer(operation, signal).run(this.#untilFailure(adding));
    onClaimed?.();
    this.#recorder.expect(this.#frontier.unfinished - unfinishedBefore - downloads.size);
    this.#recorder.reportProgress();
    await new Promise<void>((finish, reject) => {
      if (this.#failure) reject(this.#failure);
      this.#waiters.push({ resolve: finish, reject });
      this.#advance();
    });
    return slots.map((slot) => {
      // An abort may have come since the last task ended.
      if (!slot.stored) throw this.#failure ?? new Error("a task's result is missing");
      const handle = new LocalHandle(slot.stored);
      this.#frontier.drop(slot);
      return handle;
    });
  }

  fetch(handle: Handle): Promise<TaskResult> {
    const { operation } = this.#settings;
    if (!(handle instanceof LocalHandle)) throw releasedError(operation);
    return Promise.resolve(handle.read(operation));
  }

  close(): Promise<void> {
    this.#settings.signal?.removeEventListener("abort", this.#abort);
    this.#frontier.ready.length = 0;
    this.#closing ??= this.#dispatcher.close().finally(() => {
      this.#frontier.clear();
      releaseAll(this.#borrowed);
      this.#budget.leave();
    });
    return this.#closing;
  }

  startNext(): boolean {
    const next = this.#frontier.ready.at(-1);
    if (!next || this.#closing || this.#budget.idleWorkers === 0) return false;
    const hasUploadedEnough = this.#frontier.uploadedBytes > this.memoryLimit * uploadShare;
    if (hasUploadedEnough && this.#budget.isBusy && isEarlyUpload(next)) return false;
    if (!this.#budget.admits(this.#estimates.memory(next))) return false;
    const workers = { workers: this.workers, idleWorkers: this.#budget.idleWorkers };
    void this.#run(takeBatch(this.#frontier.ready, this.#estimates, workers, this.#budget.freeBytes));
    return true;
  }

  async spill(results: readonly StoredResult[]): Promise<void> {
    for (const result of results) result.retain();
    try {
      for (const result of results) {
        if (this.#closing) break;
        await this.#dispatcher.moveToFile(result);
        result.account?.remove(result);
        this.#recorder.spilledBytes += result.bytes;
      }
    } catch (error) {
      this.#fail(error);
    } finally {
      for (const result of results) result.release();
    }
  }

  /** Stops adding a graph if the run fails meanwhile, since it has then released its inputs and must claim no more. */
  *#untilFailure<T>(steps: Steps<T>): Steps<T> {
    for (;;) {
      if (this.#failure) throw this.#failure;
      const step = steps.next();
      if (step.done) return step.value;
      yield;
    }
  }

  #download(handle: Handle): Output {
    const shared = handle.share(this.#settings.operation);
    this.#borrowed.push(shared);
    const bytes = shared.remote?.bytes ?? 0;
    // While it is being downloaded, a result is also held in the socket's chunks and in the message.
    return addTask(downloadOperation, shared.remote, [], { scratch: 2 * bytes, output: bytes });
  }

  readonly #abort = (): void => {
    this.#fail(abortError(this.#settings.operation, this.#settings.signal?.reason));
  };

  /** Refuses a task that could never be admitted, before any task has run. */
  readonly #checkFits = ({ operation, memory }: Task): void => {
    const bytes = (memory ? memory.scratch + memory.output : 0) + (this.copies()?.leastCapturedBytes ?? 0);
    if (bytes > usableBytes(this.memoryLimit)) throw tooLargeForBudget(operation, bytes, this.memoryLimit);
  };

  #fail(error: unknown): void {
    if (this.#closing) return;
    this.#failure = toTilewiseError(this.#settings.operation, error);
    for (const waiter of this.#waiters.splice(0)) waiter.reject(this.#failure);
    void this.close();
  }

  /** Wakes the callers of `submit` if every task has ended, and starts whatever can start. */
  #advance(): void {
    if (this.#frontier.unfinished === 0) for (const waiter of this.#waiters.splice(0)) waiter.resolve();
    this.#budget.wake();
  }

  async #run(batch: Batch): Promise<void> {
    const unreserve = this.#budget.reserve(batch.peakBytes);
    this.#notePeak();
    const inputs = batch.slots.slice(0, batch.inputCount).map((slot) => slot.stored as StoredResult);
    for (const input of inputs) input.startReading();
    try {
      const outcome = await this.#send(batch, inputs).finally(() => {
        unreserve();
        for (const input of inputs) input.stopReading();
      });
      if (this.#closing) for (const [, result] of outcome.results) result.release();
      else this.#accept(batch, outcome);
    } catch (error) {
      if (error instanceof WorkerDeath && !this.#closing) this.#retryAfterDeath(batch.states, error);
      else this.#fail(error);
    }
    this.#advance();
  }

  async #send({ tasks }: Batch, inputs: readonly StoredResult[]): Promise<DispatchOutcome> {
    const { scheduler } = this.#settings;
    if (scheduler === "sync" || runsOnCallingThread(at(tasks, 0).operation))
      return this.#dispatcher.runOnCallingThread(inputs, tasks);
    return this.#dispatcher.runOnWorker(this.workerKind, inputs, tasks);
  }

  /** Stores a batch's results and records its tasks. It throws the error of a task that has no retries left. */
  #accept({ states, slots }: Batch, { times, results, failure, io, workerId }: DispatchOutcome): void {
    for (const [value, result] of results) {
      this.#frontier.fill(at(slots, value), result);
      this.#budget.held.add(result);
    }
    this.#notePeak();
    for (const [index, [start, milliseconds]] of times.entries()) {
      this.#estimates.learn(at(states, index), milliseconds);
      const { operation } = at(states, index).task;
      if (operation !== downloadOperation)
        this.#recorder.recordTask(operation, workerId, start, milliseconds);
    }
    this.#recorder.addIo(io);
    if (failure) {
      const failed = at(states, times.length);
      failed.failures++;
      if (failed.failures > (failed.task.operation.retries ?? this.#settings.retries)) throw failure.error;
    }
    this.#frontier.finishBatch(states, times.length);
    this.#recorder.reportProgress();
  }

  /** Makes a dead worker's tasks ready again, unless too many workers have died running the first. */
  #retryAfterDeath(states: readonly TaskState[], death: WorkerDeath): void {
    for (const state of states) state.deaths++;
    const { task, deaths } = at(states, 0);
    if (deaths < mostDeaths) {
      this.#frontier.finishBatch(states, 0);
      return;
    }
    this.#fail(deathError(task.operation.name, death.message));
  }

  #notePeak(): void {
    this.#recorder.peakBytes = Math.max(this.#recorder.peakBytes, this.#budget.chargedBytes);
  }
}
