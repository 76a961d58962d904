import { abortError, toTilewiseError } from "../core/errors.js";
import { at } from "../core/lists.js";
import type { Computed, Lazy, LoweringContext } from "../graph/lazy.js";
import { lower } from "../graph/lowering.js";
import { replaceLazies } from "../graph/structure.js";
import type { Handle } from "../graph/task.js";
import { usableBytes } from "./local/budget.js";
import { isInsideTask } from "./local/nesting.js";
import { LocalSession } from "./local/session.js";
import { checkRunOptions, type RunOptions, type RunSettings } from "./options.js";
import { Recorder } from "./recorder.js";

function describeRun({
  operation,
  scheduler,
  optimize,
  workers,
  memoryLimit,
}: RunSettings): Omit<LoweringContext, "outputOf" | "onFailure"> {
  return {
    operation,
    scheduler: scheduler === "processes" ? "remote" : scheduler,
    optimize,
    workers,
    usableBytes: usableBytes(memoryLimit),
  };
}

/** For planning a run that will not happen. Other lazy values are taken as given. */
export function dryRun(settings: RunSettings): LoweringContext {
  return {
    ...describeRun(settings),
    outputOf: () => ({ release: () => undefined }),
    onFailure: () => undefined,
  };
}

async function runGraph(
  values: ReadonlySet<Lazy>,
  settings: RunSettings,
  recorder: Recorder,
): Promise<Map<Lazy, unknown>> {
  const undos: (() => Promise<void>)[] = [];
  const session = new LocalSession(settings, recorder);
  let handles: Handle[] = [];
  try {
    const deliveries = await lower(values, {
      ...describeRun(settings),
      onFailure: (undo) => undos.push(undo),
    });
    handles = await session.submit([...deliveries.values()].flatMap(({ outputs }) => outputs));

    const results = new Map<Lazy, unknown>();
    let first = 0;
    for (const [lazy, delivery] of deliveries) {
      const offset = first;
      results.set(lazy, await delivery.assemble((output) => session.fetch(at(handles, offset + output))));
      first += delivery.outputs.length;
    }
    return results;
  } catch (error) {
    await session.close();
    await Promise.allSettled(undos.map((undo) => undo()));
    throw toTilewiseError(settings.operation, error);
  } finally {
    for (const handle of handles) handle.release();
    await session.close();
  }
}

/** Computes lazy values in one shared graph, and gives each one's result. */
export async function computeAll(values: ReadonlySet<Lazy>, given: RunSettings): Promise<Map<Lazy, unknown>> {
  if (given.signal?.aborted) throw abortError(given.operation, given.signal.reason);
  // Waiting for a free worker while holding one could wait for ever.
  const settings: RunSettings = isInsideTask() ? { ...given, scheduler: "sync" } : given;
  const recorder = await Recorder.start(settings);
  const results = await runGraph(values, settings, recorder).finally(() => recorder.close());
  recorder.report();
  return results;
}

export async function computeOne<T>(value: Lazy<T>, settings: RunSettings): Promise<T> {
  return (await computeAll(new Set([value]), settings)).get(value) as T;
}

/**
 * Computes a lazy value, or arrays, plain objects and Maps of them, in one shared graph.
 * @returns The same structure, with each lazy value replaced by its result.
 */
export async function compute<const T>(values: T, options?: RunOptions): Promise<Computed<T>> {
  const settings = checkRunOptions("compute", options);
  const found = new Set<Lazy>();
  // A copy, since the caller may change its containers while we run.
  const structure = replaceLazies("compute", values, (lazy) => (found.add(lazy), lazy));
  const results = await computeAll(found, settings);
  return replaceLazies("compute", structure, (lazy) => results.get(lazy)) as Computed<T>;
}
