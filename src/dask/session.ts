// One run on a Dask cluster. Tasks that need the calling thread run in a local session, and all others on the cluster.
import { abortError, TilewiseError } from "../core/errors.js";
import { usableCores } from "../core/machine.js";
import { formatSize, GiB } from "../core/sizes.js";
import { orderTasks } from "../graph/order.js";
import {
  type Handle,
  type Input,
  type Output,
  type Resolver,
  runsOnCallingThread,
  type Task,
  type TaskResult,
} from "../graph/task.js";
import type { Session } from "../scheduler/executor.js";
import { LocalSession } from "../scheduler/local/session.js";
import { mostWorkers, type RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { usableBytes } from "../scheduler/shared/memory-limits.js";
import { type ClusterConnection, ClusterHandle } from "./connection.js";
import { isLocalPhase, Phases } from "./phases.js";
import { budgetOfShare, type WorkerStatus } from "./protocol.js";
import { RemoteRunner } from "./remote-runner.js";

export class ClusterSession implements Session {
  readonly #connection: ClusterConnection;
  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #local: LocalSession;
  readonly #remote: RemoteRunner;
  /** Rejects when the run is aborted, or a progress function throws. */
  readonly #failed: Promise<never>;
  #fail!: (error: unknown) => void;
  #hasCheckedWorkers = false;

  constructor(connection: ClusterConnection, settings: RunSettings, recorder: Recorder) {
    this.#connection = connection;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#failed = new Promise((_, reject) => {
      this.#fail = reject;
    });
    this.#failed.catch(() => undefined);
    this.#local = new LocalSession(
      {
        ...settings,
        scheduler: "threads",
        workers: settings.workers < mostWorkers ? settings.workers : usableCores(),
      },
      recorder,
    );
    this.#remote = new RemoteRunner(connection, settings, recorder, this.#fail);
    settings.signal?.addEventListener("abort", this.#abort);
    if (settings.signal?.aborted) this.#abort();
  }

  async submit(outputs: readonly Input[], onClaimed?: () => void): Promise<Handle[]> {
    const { operation } = this.#settings;
    const tasks = orderTasks(outputs);
    const phases = new Phases(operation);
    try {
      phases.divide(tasks, outputs);
      onClaimed?.();
      await this.#check(tasks);
      this.#recorder.expect(tasks.length);
      this.#recorder.reportProgress();
      for (const [phase, wanted] of phases.inOrder())
        phases.finish(phase, await this.#runPhase(phase, wanted, phases.resolver));
      return outputs.map((output) => (phases.resolver(output) as Handle).share(operation));
    } finally {
      phases.release();
    }
  }

  fetch(handle: Handle): Promise<TaskResult> {
    return handle instanceof ClusterHandle ? this.#unlessFailed(handle.fetch()) : this.#local.fetch(handle);
  }

  async close(): Promise<void> {
    this.#settings.signal?.removeEventListener("abort", this.#abort);
    await Promise.all([this.#local.close(), this.#remote.close()]);
  }

  readonly #abort = (): void => {
    this.#fail(abortError(this.#settings.operation, this.#settings.signal?.reason));
  };

  #unlessFailed<T>(work: Promise<T>): Promise<T> {
    return Promise.race([this.#failed, work]);
  }

  /** Throws unless every worker can run our tasks, and each task fits the smallest of them. */
  async #check(tasks: readonly Task[]): Promise<void> {
    if (!this.#hasCheckedWorkers)
      await this.#unlessFailed(this.#connection.checkWorkers(this.#settings.operation));
    this.#hasCheckedWorkers = true;
    const room = usableBytes(childBudget(this.#connection.workers, this.#settings));
    for (const { operation, memory = { scratch: 0, output: 0 } } of tasks) {
      if (runsOnCallingThread(operation) || memory.scratch + memory.output <= room) continue;
      const problem = `one task needs ${formatSize(memory.scratch + memory.output)}, and the smallest worker has room for ${formatSize(room)} in each thread`;
      throw new TilewiseError("MEMORY_LIMIT", operation.name, problem, {
        remedy: "Give the workers more memory or fewer threads, or use smaller chunks or tiles.",
      });
    }
  }

  #runPhase(phase: number, outputs: readonly Output[], resolver: Resolver): Promise<Handle[]> {
    if (!isLocalPhase(phase)) return this.#unlessFailed(this.#remote.submit(outputs, resolver));
    // The local session adds its own tasks to the total, which already includes them.
    this.#recorder.expect(-orderTasks(outputs, resolver).length);
    return this.#local.submit(outputs, undefined, resolver);
  }
}

/** The memory that a Node child is assumed to have, for planning before any worker has joined. */
const assumedShare = GiB;

/** The memory limit of the smallest Node child, or the run's own if that is lower. */
export function childBudget(workers: readonly WorkerStatus[], { memoryLimit }: RunSettings): number {
  const shares = workers.length > 0 ? workers.map(({ shareBytes }) => shareBytes) : [assumedShare];
  return shares.reduce((least, share) => Math.min(least, budgetOfShare(share)), memoryLimit);
}
