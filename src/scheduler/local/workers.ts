// Workers start on demand, serve every run of this thread, and never keep a script alive.
//
// Each is a workerpool of one. That gives us the choice of worker, and keeps the queue out of workerpool,
// whose own stalls after a death.
import type { ChildProcess } from "node:child_process";
import { writeSync } from "node:fs";
import { tmpdir } from "node:os";
import { setTimeout as delay } from "node:timers/promises";
import { SHARE_ENV, type Worker as Thread } from "node:worker_threads";

import type { Pool, WorkerPoolOptions } from "workerpool";

import { workerpool } from "../../core/dependencies.js";
import { messageOf } from "../../core/errors.js";
import { usableCores } from "../../core/machine.js";
import { installation } from "../installation.js";
import { PrivateFile } from "./private-files.js";
import type { Reply, Request, Start, WorkerMethods } from "./protocol.js";

export type WorkerKind = "thread" | "process";

/** A worker ended with a batch in hand. The message says how. */
export class WorkerDeath extends Error {}

const graceMilliseconds = 250;
const surplusIdleMilliseconds = 10_000;
// V8's default would let each worker's short-lived objects take 48 MiB of the memory limit.
const youngMegabytes = 6;
export const youngFlag = `--max-semi-space-size=${youngMegabytes / 3}`;

/** The flags that decide how modules load. Others, such as `--eval`, are meant for the script alone. */
function loaderFlags(): string[] {
  const takesValue = /^(--import|--require|-r|--loader|--experimental-loader|--conditions|-C)(=|$)/;
  const standsAlone = /^--(preserve-symlinks|enable-source-maps|no-warnings|experimental-\w+-types)$/;
  return process.execArgv.flatMap((flag, index) => {
    if (!takesValue.test(flag)) return standsAlone.test(flag) ? [flag] : [];
    return process.execArgv.slice(index, index + (flag.includes("=") ? 1 : 2));
  });
}

function poolOptions(kind: WorkerKind): WorkerPoolOptions {
  const execArgv = loaderFlags();
  if (kind === "process") {
    execArgv.push(youngFlag);
    return { workerType: "process", forkOpts: { execArgv, serialization: "advanced" } };
  }
  const resourceLimits = { maxYoungGenerationSizeMb: youngMegabytes };
  return { workerType: "thread", workerThreadOpts: { execArgv, env: SHARE_ENV, resourceLimits } };
}

interface StopFlag {
  readonly shared: Start["stopFlag"];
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

const living: Record<WorkerKind, Worker[]> = { thread: [], process: [] };
let lastLane = 0;

export class Worker {
  readonly kind: WorkerKind;
  /** Its row in a trace. */
  readonly lane = ++lastLane;
  isAlive = true;
  /** Whether a run has claimed it. */
  isBusy = false;

  readonly #pool: Pool;
  readonly #raw: Thread | ChildProcess;
  readonly #stopFlag: StopFlag;
  readonly #exited: Promise<void>;
  readonly #endedRuns: number[] = [];
  #inHand: { settled: Promise<unknown>; fail(death: WorkerDeath): void } | undefined;
  #retirement: NodeJS.Timeout | undefined;

  /** An idle worker, `preferred` if it is one, or else a new one. Give it back with `release`. */
  static claim(kind: WorkerKind, preferred?: Worker): Worker {
    const isIdle = (worker?: Worker): boolean => worker?.kind === kind && worker.isAlive && !worker.isBusy;
    const worker = (isIdle(preferred) ? preferred : living[kind].find(isIdle)) ?? new Worker(kind);
    worker.isBusy = true;
    clearTimeout(worker.#retirement);
    worker.#keepScriptAlive(true);
    return worker;
  }

  private constructor(kind: WorkerKind) {
    this.kind = kind;
    this.#stopFlag = makeStopFlag(kind);
    this.#pool = workerpool().pool(installation().workerScript, { ...poolOptions(kind), maxWorkers: 1 });
    this.#tell("start", {
      stopFlag: this.#stopFlag.shared,
      parent: kind === "process" ? process.pid : undefined,
    });
    // workerpool offers no way to unref a worker, or to hear of a death between tasks.
    this.#raw = (this.#pool as unknown as { workers: [{ worker: Thread | ChildProcess }] }).workers[0].worker;
    this.#exited = new Promise((resolve) => {
      const die = (how: string): void => {
        this.#die(how);
        resolve();
      };
      this.#raw.prependListener("error", (error: unknown) => {
        die(`failed: ${messageOf(error)}`);
      });
      this.#raw.prependListener("exit", (code: number | null, signal?: string | null) => {
        die(signal ? `was killed by signal ${signal}` : `exited with code ${String(code)}`);
      });
    });
    living[kind].push(this);
  }

  /** Rejects with a `WorkerDeath` if the worker ends first. */
  runBatch(request: Request): Promise<Reply> {
    let fail!: (error: unknown) => void;
    const reply = new Promise<Reply>((resolve, reject) => {
      fail = reject;
      if (this.isAlive)
        void this.#pool.exec("runBatch", [request]).then(resolve as (value: unknown) => void, reject);
      else reject(new WorkerDeath("had ended"));
    });
    this.#inHand = { settled: reply.catch(() => undefined), fail };
    return reply.finally(() => (this.#inHand = undefined));
  }

  /** Resolves once the batch in hand is over: by itself if it heeds the flag in time, else by force. */
  async stop(): Promise<void> {
    const batch = this.#inHand;
    if (!batch || !this.isAlive) return;
    const within = (promise: Promise<unknown>, milliseconds: number): Promise<boolean> =>
      Promise.race([promise.then(() => true), delay(milliseconds, false, { ref: false })]);
    this.#stopFlag.set(1);
    if (await within(batch.settled, graceMilliseconds)) return;
    this.kill();
    // A thread cannot end inside a native call, and one stuck on a dead network must not hold us.
    await within(this.#exited, 8 * graceMilliseconds);
    this.#keepScriptAlive(false);
  }

  kill(): void {
    this.#die("was stopped");
    if ("terminate" in this.#raw) void this.#raw.terminate();
    else this.#raw.kill("SIGKILL");
  }

  release(): void {
    this.isBusy = false;
    if (!this.isAlive) return;
    this.#keepScriptAlive(false);
    for (const run of this.#endedRuns.splice(0)) this.#tell("endRun", run);
    if (living[this.kind].indexOf(this) < usableCores()) return;
    this.#retirement = setTimeout(() => {
      this.kill();
    }, surplusIdleMilliseconds).unref();
  }

  /** Call after a batch that was asked to stop, before `release`. */
  resume(): void {
    if (this.isAlive) this.#stopFlag.set(0);
  }

  /** Lets the worker free what it kept for a run. */
  endRun(run: number): void {
    if (this.isBusy) this.#endedRuns.push(run);
    else if (this.isAlive) this.#tell("endRun", run);
  }

  #tell<Name extends "start" | "endRun">(method: Name, argument: Parameters<WorkerMethods[Name]>[0]): void {
    // A worker that cannot do these is of no use, and its death reaches whoever is waiting for it.
    void this.#pool.exec(method, [argument]).catch((error: unknown) => {
      if (!this.isAlive) return;
      this.#die(`failed: ${messageOf(error)}`);
      this.kill();
    });
  }

  #die(how: string): void {
    if (!this.isAlive) return;
    this.isAlive = false;
    living[this.kind] = living[this.kind].filter((worker) => worker !== this);
    this.#stopFlag.close();
    this.#inHand?.fail(new WorkerDeath(how));
    // Otherwise workerpool would start another worker for whatever it has queued.
    (this.#pool as unknown as { taskQueue: { clear(): void } }).taskQueue.clear();
  }

  #keepScriptAlive(keep: boolean): void {
    for (const handle of [this.#raw, "channel" in this.#raw ? this.#raw.channel : undefined]) {
      if (keep) handle?.ref();
      else handle?.unref();
    }
  }
}
