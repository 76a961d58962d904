// Starts a worker thread or process, and calls its methods. This is the only file that knows of `workerpool`.
//
// Each worker is a pool of one. That lets the scheduler choose the worker, and keeps the queue out of workerpool,
// whose own queue stalls after a worker's death.
import type { ChildProcess } from "node:child_process";
import { createRequire } from "node:module";
import { SHARE_ENV, type Worker as Thread } from "node:worker_threads";

import type Workerpool from "workerpool";

import { messageOf } from "../../core/errors.js";
import { describeExit, youngGenerationFlag, youngGenerationMegabytes } from "../shared/processes.js";
import type { WorkerMethods } from "./protocol.js";

export type WorkerKind = "thread" | "process";

/** Loads the package on first use. It is CommonJS, which `import` would also have to scan for its exports. */
const workerpool = (): typeof Workerpool => createRequire(import.meta.url)("workerpool") as typeof Workerpool;

/** The private members of a pool. Its API cannot unref a worker, report a death between calls, or drop its queue. */
interface PoolInternals {
  readonly workers: readonly [{ readonly worker: Thread | ChildProcess }];
  readonly taskQueue: { clear(): void };
}

/** Those of Node's flags that decide how modules load. Others, such as `--eval`, are meant for the script alone. */
function loaderFlags(): string[] {
  const takesValue = /^(--import|--require|-r|--loader|--experimental-loader|--conditions|-C)(=|$)/;
  const standsAlone = /^--(preserve-symlinks|enable-source-maps|no-warnings|experimental-\w+-types)$/;
  return process.execArgv.flatMap((flag, index) => {
    if (!takesValue.test(flag)) return standsAlone.test(flag) ? [flag] : [];
    return process.execArgv.slice(index, index + (flag.includes("=") ? 1 : 2));
  });
}

function poolOptions(kind: WorkerKind): Workerpool.WorkerPoolOptions {
  const execArgv = loaderFlags();
  if (kind === "process") {
    execArgv.push(youngGenerationFlag);
    return { workerType: "process", forkOpts: { execArgv, serialization: "advanced" } };
  }
  const resourceLimits = { maxYoungGenerationSizeMb: youngGenerationMegabytes };
  return { workerType: "thread", workerThreadOpts: { execArgv, env: SHARE_ENV, resourceLimits } };
}

/** The calling thread's connection to one worker, which starts with the first call. */
export class WorkerTransport {
  readonly #pool: Workerpool.Pool;
  readonly #onEnd: (how: string) => void;
  #worker: Thread | ChildProcess | undefined;

  /** `onEnd` is told how the worker ended, as the rest of a sentence about it. It may be called more than once. */
  constructor(kind: WorkerKind, script: string, onEnd: (how: string) => void) {
    this.#pool = workerpool().pool(script, { ...poolOptions(kind), maxWorkers: 1 });
    this.#onEnd = onEnd;
  }

  /** Calls one of the worker's methods, after any earlier calls have returned. */
  call<Name extends keyof WorkerMethods>(
    method: Name,
    argument: Parameters<WorkerMethods[Name]>[0],
    onReply: (reply: Awaited<ReturnType<WorkerMethods[Name]>>) => void,
    onError: (error: unknown) => void,
  ): void {
    const reply = this.#pool.exec(method, [argument]);
    this.#worker ??= this.#watchWorker();
    void reply.then(onReply as (reply: unknown) => void, onError);
  }

  /** Drops the calls that have not been sent. After a death, workerpool would start another worker for them. */
  dropQueuedCalls(): void {
    this.#internals.taskQueue.clear();
  }

  kill(): void {
    if (this.#worker && "terminate" in this.#worker) void this.#worker.terminate();
    else this.#worker?.kill("SIGKILL");
  }

  /** Sets whether the worker stops the user's script from exiting. */
  keepScriptAlive(isNeeded: boolean): void {
    const worker = this.#worker;
    for (const handle of [worker, worker && "channel" in worker ? worker.channel : undefined]) {
      if (isNeeded) handle?.ref();
      else handle?.unref();
    }
  }

  get #internals(): PoolInternals {
    return this.#pool as unknown as PoolInternals;
  }

  /** Listens for the end of the worker that the pool has just started, ahead of the pool's own listeners. */
  #watchWorker(): Thread | ChildProcess {
    const { worker } = this.#internals.workers[0];
    worker.prependListener("error", (error: unknown) => this.#onEnd(`failed: ${messageOf(error)}`));
    worker.prependListener("exit", (code: number | null, signal?: string | null) =>
      this.#onEnd(describeExit(code, signal)),
    );
    return worker;
  }
}

/** Answers the calling thread's calls. A worker calls this once. */
export function serveMethods(methods: WorkerMethods): void {
  workerpool().worker({ ...methods });
}
