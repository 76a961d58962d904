// The run loop of every local scheduler.
import { abortError, TilewiseError, toTilewiseError } from "../../core/errors.js";
import { at, getOrInsert } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { Pacer } from "../../graph/pacer.js";
import {
  addTask,
  type Handle,
  type Input,
  isLocal,
  isOutput,
  type LocalOperation,
  type Output,
  releaseAll,
  releasedError,
  resolve,
  type Resolver,
  type Task,
  type TaskResult,
} from "../../graph/task.js";
import type { Session } from "../executor.js";
import type { RunSettings } from "../options.js";
import type { Recorder } from "../recorder.js";
import { type Batch, takeBatch } from "./batching.js";
import { Budget, BudgetGroup, sharedGroup, type Tenant, tooLargeForBudget, usableBytes } from "./budget.js";
import { Channels, type Delivered } from "./channels.js";
import { Estimates } from "./estimates.js";
import { type Entry, Frontier, isEarlyUpload } from "./frontier.js";
import { isInsideTask } from "./nesting.js";
import { LocalHandle, type StoredResult } from "./stored-result.js";
import { WorkerDeath, type WorkerKind } from "./workers.js";

const mostDeaths = 3;
/** Uploads may run ahead of their consumers until they hold this part of the limit. */
const uploadShare = 1 / 16;

/** No task of the graph's own, so it is left out of progress and reports. */
const downloading: LocalOperation = {
  name: "download",
  perform: async (remote, _inputs, { blocks }) => [
    await (remote as NonNullable<Handle["remote"]>).retrieve(blocks),
  ],
};

export function deathError(task: string, how: string): TilewiseError {
  const problem = `the task was tried ${mostDeaths} times, and each time its worker ended; the last one ${how}`;
  const remedy =
    'Check whether the function exits or runs out of memory; scheduler "sync" runs it where a debugger can see.';
  return new TilewiseError("WORKER_DIED", task, problem, { remedy });
}

export class LocalSession implements Session, Tenant {
  readonly workerKind: WorkerKind;
  readonly workers: number;
  readonly memoryLimit: number;
  readonly copies: Tenant["copies"];

  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #budget: Budget;
  readonly #channels: Channels;
  readonly #estimates: Estimates;
  readonly #frontier = new Frontier();
  readonly #waiters: { resolve(): void; reject(error: TilewiseError): void }[] = [];
  readonly #borrowed: Handle[] = [];
  #failure: TilewiseError | undefined;
  #closing: Promise<void> | undefined;

  constructor(settings: RunSettings, recorder: Recorder, copies: Tenant["copies"] = () => undefined) {
    this.workerKind = settings.scheduler === "processes" ? "process" : "thread";
    this.workers = settings.scheduler === "sync" ? 1 : settings.workers;
    this.memoryLimit = settings.memoryLimit;
    this.copies = copies;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#channels = new Channels(settings);
    this.#estimates = new Estimates(usableBytes(settings.memoryLimit));
    this.#budget = new Budget(this, isInsideTask() ? new BudgetGroup() : sharedGroup);
    settings.signal?.addEventListener("abort", this.#abort);
    if (settings.signal?.aborted) this.#abort();
  }

  async submit(
    outputs: readonly Input[],
    onClaimed?: () => void,
    resolver: Resolver = resolve,
  ): Promise<Handle[]> {
    const [before, downloads] = [this.#frontier.unfinished, new Map<Handle, Output>()];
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
    this.#recorder.expect(this.#frontier.unfinished - before - downloads.size);
    this.#recorder.announce();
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
    this.#closing ??= this.#channels.close().finally(() => {
      this.#frontier.clear();
      releaseAll(this.#borrowed);
      this.#budget.leave();
    });
    return this.#closing;
  }

  startNext(): boolean {
    const next = this.#frontier.ready.at(-1);
    if (!next || this.#closing || !this.#budget.hasFreePlace) return false;
    const hasUploadedEnough = this.#frontier.uploadedBytes > this.memoryLimit * uploadShare;
    if (hasUploadedEnough && this.#budget.isBusy && isEarlyUpload(next)) return false;
    if (!this.#budget.admits(this.#estimates.memory(next))) return false;
    void this.#run(takeBatch(this.#frontier.ready, this.#estimates, this.workers, this.#budget.freeBytes));
    return true;
  }

  async spill(results: readonly StoredResult[]): Promise<void> {
    for (const result of results) result.retain();
    try {
      for (const result of results) {
        if (this.#closing) break;
        await this.#channels.moveToFile(result);
        result.account?.remove(result);
        this.#recorder.spilledBytes += result.bytes;
      }
    } catch (error) {
      this.#fail(error);
    } finally {
      for (const result of results) result.release();
    }
  }

  /** A run that fails while its graph is being added has let go of its inputs, and must claim no more. */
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
    return addTask(downloading, shared.remote, [], { scratch: 2 * bytes, output: bytes });
  }

  readonly #abort = (): void => {
    this.#fail(abortError(this.#settings.operation, this.#settings.signal?.reason));
  };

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
      const delivered = await this.#send(batch, inputs).finally(() => {
        unreserve();
        for (const input of inputs) input.stopReading();
      });
      if (this.#closing) for (const [, result] of delivered.results) result.release();
      else this.#accept(batch, delivered);
    } catch (error) {
      if (error instanceof WorkerDeath && !this.#closing) this.#retryAfterDeath(batch.entries, error);
      else this.#fail(error);
    }
    this.#advance();
  }

  async #send({ steps }: Batch, inputs: readonly StoredResult[]): Promise<Delivered> {
    const { scheduler } = this.#settings;
    if (scheduler === "sync" || isLocal(at(steps, 0).operation)) return this.#channels.runHere(inputs, steps);
    return this.#channels.runOnWorker(this.workerKind, inputs, steps);
  }

  #accept({ entries, slots }: Batch, { times, results, failure, traffic, lane }: Delivered): void {
    for (const [value, result] of results) {
      this.#frontier.fill(at(slots, value), result);
      this.#budget.held.add(result);
    }
    this.#notePeak();
    for (const [index, [start, milliseconds]] of times.entries()) {
      this.#estimates.learn(at(entries, index), milliseconds);
      const { operation } = at(entries, index).task;
      if (operation !== downloading) this.#recorder.recordTask(operation, lane, start, milliseconds);
    }
    this.#recorder.addTraffic(traffic);
    if (failure) {
      const failed = at(entries, times.length);
      if (++failed.failures > (failed.task.operation.retries ?? this.#settings.retries)) throw failure.error;
    }
    this.#frontier.settle(entries, times.length);
    this.#recorder.announce();
  }

  #retryAfterDeath(entries: readonly Entry[], death: WorkerDeath): void {
    for (const entry of entries) entry.deaths++;
    const { task, deaths } = at(entries, 0);
    if (deaths < mostDeaths) {
      this.#frontier.settle(entries, 0);
      return;
    }
    this.#fail(deathError(task.operation.name, death.message));
  }

  #notePeak(): void {
    this.#recorder.peakBytes = Math.max(this.#recorder.peakBytes, this.#budget.chargedBytes);
  }
}
