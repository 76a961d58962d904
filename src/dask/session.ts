// A graph runs in waves that alternate between the calling thread and the cluster. Most have three at most:
// sending data in memory, all the work, and collecting the results.
import { abortError, TilewiseError } from "../core/errors.js";
import { at, getOrInsert, largest, lookUp } from "../core/lists.js";
import { usableCores } from "../core/machine.js";
import { formatSize, GiB } from "../core/sizes.js";
import { orderTasks, producersOf } from "../graph/order.js";
import {
  type Handle,
  type Input,
  isLocal,
  isOutput,
  type Output,
  resolve,
  type Resolver,
  type Task,
  type TaskResult,
} from "../graph/task.js";
import type { Session } from "../scheduler/executor.js";
import { usableBytes } from "../scheduler/local/budget.js";
import { LocalSession } from "../scheduler/local/session.js";
import { mostWorkers, type RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { ClusterHandle, type Link } from "./link.js";
import { budgetOfShare, type WorkerStatus } from "./protocol.js";
import { RemoteRunner } from "./remote-runner.js";

/** Even waves are the calling thread's, and odd ones the cluster's. */
function wavesOf(tasks: readonly Task[]): Map<Task, number> {
  const waves = new Map<Task, number>();
  for (const task of tasks) {
    const earliest = largest(producersOf(task.inputs, resolve).map((producer) => lookUp(waves, producer)));
    waves.set(task, earliest + Number(isLocal(task.operation) !== (earliest % 2 === 0)));
  }
  return waves;
}

/** A result that crosses from its wave, or comes from outside the graph. */
interface Crossing {
  handle?: Handle;
  /** The last wave that takes it. Infinite for one that the caller wants. */
  lastWave: number;
}

export class ClusterSession implements Session {
  readonly #link: Link;
  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #local: LocalSession;
  readonly #remote: RemoteRunner;
  readonly #failed: Promise<never>;
  #fail!: (error: unknown) => void;
  #hasChecked = false;

  constructor(link: Link, settings: RunSettings, recorder: Recorder) {
    this.#link = link;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#failed = new Promise((_, reject) => (this.#fail = reject));
    this.#failed.catch(() => undefined);
    this.#local = new LocalSession(
      {
        ...settings,
        scheduler: "threads",
        workers: settings.workers < mostWorkers ? settings.workers : usableCores(),
      },
      recorder,
    );
    this.#remote = new RemoteRunner(link, settings, recorder, this.#fail);
    settings.signal?.addEventListener("abort", this.#abort);
    if (settings.signal?.aborted) this.#abort();
  }

  async submit(outputs: readonly Input[], onClaimed?: () => void): Promise<Handle[]> {
    const { operation } = this.#settings;
    const tasks = orderTasks(outputs);
    const waves = wavesOf(tasks);
    const crossings = new Map<Task | Handle, Crossing[]>();
    const crossingOf = (source: Output | Handle): Crossing | undefined =>
      isOutput(source) ? crossings.get(source.task)?.[source.index] : crossings.get(source)?.[0];
    const [made, spent] = [new Map<number, Output[]>(), new Map<number, Crossing[]>()];
    const note = (input: Input, wave: number): void => {
      const source = resolve(input);
      if (isOutput(source) && waves.get(source.task) === wave) return;
      const own = getOrInsert(crossings, isOutput(source) ? source.task : source, () => []);
      if (isOutput(source) && !own[source.index])
        getOrInsert(made, lookUp(waves, source.task), () => []).push(source);
      const crossing = (own[isOutput(source) ? source.index : 0] ??= {
        lastWave: wave,
        ...(!isOutput(source) && { handle: source.share(operation) }),
      });
      crossing.lastWave = Math.max(crossing.lastWave, wave);
    };
    const resolver: Resolver = (input) => crossingOf(resolve(input))?.handle ?? resolve(input);
    try {
      for (const task of tasks) for (const input of task.inputs) note(input, lookUp(waves, task));
      for (const output of outputs) note(output, Infinity);
      onClaimed?.();
      for (const crossing of [...crossings.values()].flat())
        getOrInsert(spent, crossing.lastWave, () => []).push(crossing);
      await this.#check(tasks);
      this.#recorder.expect(tasks.length);
      this.#recorder.announce();
      for (const [wave, wanted] of [...made].sort(([first], [second]) => first - second)) {
        const handles = await this.#runWave(wave, wanted, resolver);
        for (const [place, output] of wanted.entries())
          (crossingOf(output) as Crossing).handle = at(handles, place);
        for (const { handle } of spent.get(wave) ?? []) handle?.release();
      }
      return outputs.map((output) => (resolver(output) as Handle).share(operation));
    } finally {
      for (const { handle } of [...crossings.values()].flat()) handle?.release();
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

  async #check(tasks: readonly Task[]): Promise<void> {
    if (!this.#hasChecked) await this.#unlessFailed(this.#link.checkWorkers(this.#settings.operation));
    this.#hasChecked = true;
    const room = usableBytes(childBudget(this.#link.workers, this.#settings));
    for (const { operation, memory = { scratch: 0, output: 0 } } of tasks) {
      if (isLocal(operation) || memory.scratch + memory.output <= room) continue;
      const problem = `one task needs ${formatSize(memory.scratch + memory.output)}, and the smallest worker has room for ${formatSize(room)} in each thread`;
      throw new TilewiseError("MEMORY_LIMIT", operation.name, problem, {
        remedy: "Give the workers more memory or fewer threads, or use smaller chunks or tiles.",
      });
    }
  }

  #runWave(wave: number, outputs: readonly Output[], resolver: Resolver): Promise<Handle[]> {
    if (wave % 2 === 1) return this.#unlessFailed(this.#remote.submit(outputs, resolver));
    // The local session announces its own tasks.
    this.#recorder.expect(-orderTasks(outputs, resolver).length);
    return this.#local.submit(outputs, undefined, resolver);
  }
}

/** For planning before any worker has joined. */
const assumedShare = GiB;

/** The memory that any Node child can give to a task. */
export function childBudget(workers: readonly WorkerStatus[], { memoryLimit }: RunSettings): number {
  const shares = workers.length > 0 ? workers.map(({ shareBytes }) => shareBytes) : [assumedShare];
  return shares.reduce((least, share) => Math.min(least, budgetOfShare(share)), memoryLimit);
}
