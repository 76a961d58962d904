// The entry to the scheduler: a run lowers lazy values to tasks, runs those in one or more rounds, and assembles
// the results.
import { publicFunction } from "../core/calls.js";
import { checkNotAborted, toTilewiseError } from "../core/errors.js";
import type { Computed, Delivery, Lazy, LoweringContext } from "../graph/lazy.js";
import { lower } from "../graph/lowering.js";
import { Pacer } from "../graph/pacer.js";
import { PlanCopies } from "../graph/plan-copies.js";
import { replaceLazies } from "../graph/structure.js";
import type { Handle } from "../graph/task.js";
import { Executor } from "./executor.js";
import { checkRunOptions, type RunOptions, type RunSettings } from "./options.js";
import { Rounds } from "./rounds.js";
import { NeedsPackages } from "./serialization/callables.js";
import { usableBytes } from "./shared/memory-limits.js";
import { isInsideTask } from "./shared/nesting.js";

/** The part of a `LoweringContext` that follows from the settings alone. */
type RunDescription = Omit<LoweringContext, "pacer" | "outputOf" | "runNow" | "onFailure">;

function describeRun(settings: RunSettings): RunDescription {
  const { operation, scheduler, optimize, memoryLimit, spillDirectory, signal } = settings;
  const capacity =
    scheduler instanceof Executor
      ? scheduler.capacity(settings)
      : { workers: settings.workers, usableBytes: usableBytes(memoryLimit) };
  return {
    operation,
    optimize,
    memoryLimit,
    spillDirectory,
    signal,
    ...capacity,
    scheduler: scheduler === "sync" || scheduler === "threads" ? scheduler : "remote",
    copies: new PlanCopies(capacity.usableBytes, scheduler === "sync" ? 0 : capacity.workers),
  };
}

const emptyHandle: Handle = { share: () => emptyHandle, release: () => undefined };

/** A context for planning a run that will not happen. It treats other lazy values as already computed. */
export function dryRun(settings: RunSettings): LoweringContext {
  return {
    ...describeRun(settings),
    scheduler: "sync",
    pacer: new Pacer(settings.operation, undefined),
    outputOf: () => emptyHandle,
    runNow: () => Promise.reject(new Error("a dry run cannot run tasks")),
    onFailure: () => undefined,
  };
}

type Undo = () => Promise<void>;

/**
 * Lowers `values`. If a function's captures need a package's exports to be indexed first, it waits and starts again.
 */
async function lowerAll(
  values: ReadonlySet<Lazy>,
  settings: RunSettings,
  rounds: Rounds,
  undos: Undo[],
): Promise<Map<Lazy, Delivery>> {
  for (;;) {
    const run = describeRun(settings);
    rounds.copies = run.copies;
    try {
      return await lower(values, {
        ...run,
        runNow: (outputs) => rounds.runNow(outputs),
        onFailure: (undo) => undos.push(undo),
      });
    } catch (error) {
      if (!(error instanceof NeedsPackages)) throw error;
      await Promise.all([error.ready, ...undos.splice(0).map((undo) => undo())]);
    }
  }
}

/** Refuses a run that is already aborted, and makes a run inside a task synchronous. */
function settingsAtStart(given: RunSettings): RunSettings {
  checkNotAborted(given.operation, given.signal);
  // A task holds a worker, so if it waited for a free one it could wait for ever.
  return isInsideTask() ? { ...given, scheduler: "sync" } : given;
}

/**
 * Starts a run whose results come one by one, from rounds that `produce` asks for. Leaving the loop stops its tasks.
 */
export async function* streamRun<T>(
  given: RunSettings,
  produce: (run: LoweringContext) => AsyncGenerator<T, void>,
): AsyncGenerator<T, void> {
  const stopper = new AbortController();
  const abort = (): void => stopper.abort(given.signal?.reason);
  const settings = { ...settingsAtStart(given), signal: stopper.signal };
  const rounds = new Rounds(settings);
  const run = describeRun(settings);
  rounds.copies = run.copies;
  const items = produce({
    ...dryRun(settings),
    ...run,
    runNow: (outputs) => rounds.runNow(outputs),
  });
  given.signal?.addEventListener("abort", abort);
  try {
    for (let next = await items.next(); !next.done; next = await items.next()) {
      yield next.value;
      checkNotAborted(settings.operation, stopper.signal);
    }
    rounds.report();
  } catch (error) {
    throw toTilewiseError(settings.operation, error);
  } finally {
    given.signal?.removeEventListener("abort", abort);
    stopper.abort();
    await items.return().finally(() => rounds.close());
  }
}

/** Computes lazy values in one shared graph, and gives each one's result. */
export async function computeAll(values: ReadonlySet<Lazy>, given: RunSettings): Promise<Map<Lazy, unknown>> {
  const settings = settingsAtStart(given);
  const undos: Undo[] = [];
  try {
    const rounds = new Rounds(settings);
    const results = await lowerAll(values, settings, rounds, undos)
      .then((deliveries) => rounds.deliver(deliveries))
      .finally(() => rounds.close());
    rounds.report();
    return results;
  } catch (error) {
    await Promise.allSettled(undos.map((undo) => undo()));
    throw toTilewiseError(settings.operation, error);
  }
}

export async function computeOne<T>(value: Lazy<T>, settings: RunSettings): Promise<T> {
  return (await computeAll(new Set([value]), settings)).get(value) as T;
}

/**
 * Computes a lazy value, or arrays, plain objects and Maps of them, in one shared graph.
 * @returns The same structure, with each lazy value replaced by its result.
 */
export const compute = publicFunction(
  "compute",
  async <const T>(values: T, options?: RunOptions): Promise<Computed<T>> => {
    const settings = checkRunOptions("compute", options);
    const found = new Set<Lazy>();
    // The structure is copied, since the caller may change its containers during the run.
    const structure = replaceLazies("compute", values, (lazy) => {
      found.add(lazy);
      return lazy;
    });
    const results = await computeAll(found, settings);
    return replaceLazies("compute", structure, (lazy) => results.get(lazy)) as Computed<T>;
  },
);
