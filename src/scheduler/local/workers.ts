// The local workers. They start on demand, serve every run of this thread, and never keep a script alive while idle.
import { writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { setTimeout as delay } from "node:timers/promises";

import { messageOf } from "../../core/errors.js";
import { usableCores } from "../../core/machine.js";
import { getInstallation } from "../installation.js";
import { PrivateFile } from "../shared/private-file.js";
import type { BatchReply, BatchRequest, WorkerMethods, WorkerSetup } from "./protocol.js";
import { type WorkerKind, WorkerTransport } from "./transport.js";

/** The error for a worker that ended while it had a batch. Its message says how the worker ended. */
export class WorkerDeath extends Error {}

/** How long a worker has to notice its stop flag before it is killed. */
const graceMilliseconds = 250;
/** How long to wait for a killed worker. A thread cannot end inside a native call, which a dead network can block. */
const exitMilliseconds = 2000;
/** Workers beyond the number of cores are ended once they have been idle for this long. */
const surplusIdleMilliseconds = 10_000;

/** A byte that a busy worker can read without returning to its event loop. */
interface StopFlag {
  readonly shared: WorkerSetup["stopFlag"];
  set(value: number): void;
  close(): void;
}

function makeStopFlag(kind: WorkerKind): StopFlag {
  if (kind === "thread") {
    const shared = new Uint8Array(new SharedArrayBuffer(1));
    return { shared, set: (value) => Atomics.store(shared, 0, value), close: () => undefined };
  }
  try {
    const file = new PrivateFile(tmpdir());
    const set = (value: number): number => writeSync(file.descriptor, Uint8Array.of(value), 0, 1, 0);
    set(0);
    return {
      shared: file.path,
      set,
      close: () => {
        file.close();
      },
    };
  } catch {
    // Without a flag, stopping a process means killing it, which is slower but as safe.
    return { shared: undefined, set: () => undefined, close: () => undefined };
  }
}

const liveWorkers: Record<WorkerKind, Worker[]> = { thread: [], process: [] };
let lastWorkerId = 0;

function nextWorkerId(): number {
  lastWorkerId++;
  return lastWorkerId;
}

/** A worker thread or process, which runs one batch at a time. */
export class Worker {
  readonly kind: WorkerKind;
  /** The worker's row in a trace. */
  readonly id = nextWorkerId();
  isAlive = true;
  /** Whether a run has claimed it. */
  isBusy = false;

  readonly #transport: WorkerTransport;
  readonly #stopFlag: StopFlag;
  readonly #exited: Promise<void>;
  /** The runs that ended while the worker was busy, which it must be told of once it is idle. */
  readonly #endedRuns: number[] = [];
  #currentBatch: { finished: Promise<unknown>; fail(death: WorkerDeath): void } | undefined;
  #idleTimer: NodeJS.Timeout | undefined;

  /** Claims `preferred` if it is idle, else any idle worker, else a new one. The caller must `release` it. */
  static claim(kind: WorkerKind, preferred?: Worker): Worker {
    const isIdle = (worker?: Worker): boolean => worker?.kind === kind && worker.isAlive && !worker.isBusy;
    const worker = (isIdle(preferred) ? preferred : liveWorkers[kind].find(isIdle)) ?? new Worker(kind);
    worker.isBusy = true;
    clearTimeout(worker.#idleTimer);
    worker.#transport.keepScriptAlive(true);
    return worker;
  }

  private constructor(kind: WorkerKind) {
    this.kind = kind;
    this.#stopFlag = makeStopFlag(kind);
    let onExit!: () => void;
    this.#exited = new Promise((resolve) => {
      onExit = resolve;
    });
    this.#transport = new WorkerTransport(kind, getInstallation().workerScript, (how) => {
      this.#die(how);
      onExit();
    });
    this.#notify("start", {
      stopFlag: this.#stopFlag.shared,
      parent: kind === "process" ? process.pid : undefined,
    });
    liveWorkers[kind].push(this);
  }

  /** Runs a batch. It rejects with a `WorkerDeath` if the worker ends first. */
  runBatch(request: BatchRequest): Promise<BatchReply> {
    let fail!: (error: unknown) => void;
    const reply = new Promise<BatchReply>((resolve, reject) => {
      fail = reject;
      if (this.isAlive) this.#transport.call("runBatch", request, resolve, reject);
      else reject(new WorkerDeath("had ended"));
    });
    this.#currentBatch = { finished: reply.catch(() => undefined), fail };
    return reply.finally(() => {
      this.#currentBatch = undefined;
    });
  }

  /**
   * Ends the current batch and waits for that: by the stop flag if the worker notices it in time, else by killing it.
   */
  async stop(): Promise<void> {
    const batch = this.#currentBatch;
    if (!batch || !this.isAlive) return;
    const endsWithin = (promise: Promise<unknown>, milliseconds: number): Promise<boolean> =>
      Promise.race([promise.then(() => true), delay(milliseconds, false, { ref: false })]);
    this.#stopFlag.set(1);
    if (await endsWithin(batch.finished, graceMilliseconds)) return;
    this.kill();
    await endsWithin(this.#exited, exitMilliseconds);
    this.#transport.keepScriptAlive(false);
  }

  kill(): void {
    this.#die("was stopped");
    this.#transport.kill();
  }

  release(): void {
    this.isBusy = false;
    if (!this.isAlive) return;
    this.#transport.keepScriptAlive(false);
    for (const run of this.#endedRuns.splice(0)) this.#notify("endRun", run);
    if (liveWorkers[this.kind].indexOf(this) < usableCores()) return;
    this.#idleTimer = setTimeout(() => {
      this.kill();
    }, surplusIdleMilliseconds).unref();
  }

  /** Clears the stop flag. It must be called after a batch that was asked to stop, before `release`. */
  resume(): void {
    if (this.isAlive) this.#stopFlag.set(0);
  }

  /** Lets the worker free its state for a run. */
  endRun(run: number): void {
    if (this.isBusy) this.#endedRuns.push(run);
    else if (this.isAlive) this.#notify("endRun", run);
  }

  /**
   * Calls a method that has no reply. If the call fails the worker is useless, so it is killed, and its batch fails.
   */
  #notify<Name extends "start" | "endRun">(method: Name, argument: Parameters<WorkerMethods[Name]>[0]): void {
    const onError = (error: unknown): void => {
      if (!this.isAlive) return;
      this.#die(`failed: ${messageOf(error)}`);
      this.kill();
    };
    this.#transport.call(method, argument, () => undefined, onError);
  }

  #die(how: string): void {
    if (!this.isAlive) return;
    this.isAlive = false;
    liveWorkers[this.kind] = liveWorkers[this.kind].filter((worker) => worker !== this);
    this.#stopFlag.close();
    this.#currentBatch?.fail(new WorkerDeath(how));
    this.#transport.dropQueuedCalls();
  }
}
