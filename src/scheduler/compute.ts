import { abortError, toTilewiseError } from "../core/errors.js";
import { at, lookUp } from "../core/lists.js";
import type { Computed, Delivery, Lazy, LoweringContext } from "../graph/lazy.js";
import { lower } from "../graph/lowering.js";
import { replaceLazies } from "../graph/structure.js";
import type { Handle } from "../graph/task.js";
import { usableBytes } from "./local/budget.js";
import { isInsideTask } from "./local/nesting.js";
import { LocalSession } from "./local/session.js";
import { checkRunOptions, type RunOptions, type RunSettings } from "./options.js";
import { Recorder } from "./recorder.js";
import type { Session } from "./executor.js";
import { NeedsPackages } from "./travel/callables.js";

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
    scheduler: "sync",
    outputOf: () => ({ release: () => undefined }),
    onFailure: () => undefined,
  };
}

type Undo = () => Promise<void>;

async function lowerAll(
  values: ReadonlySet<Lazy>,
  settings: RunSettings,
  undos: Undo[],
): Promise<Map<Lazy, Delivery>> {
  for (;;) {
    try {
      return await lower(values, { ...describeRun(settings), onFailure: (undo) => undos.push(undo) });
    } catch (error) {
      if (!(error instanceof NeedsPackages)) throw error;
      await Promise.all([error.ready, ...undos.splice(0).map((undo) => undo())]);
    }
  }
}

async function deliver(
  deliveries: ReadonlyMap<Lazy, Delivery>,
  session: Session,
): Promise<Map<Lazy, unknown>> {
  const distinct = [...new Set(deliveries.values())];
  const handles = await session.submit(distinct.flatMap(({ outputs }) => outputs));
  const unclaimed = new Set(handles);
  const assembled = new Map<Delivery, { value: unknown }>();
  try {
    let next = 0;
    for (const delivery of distinct) {
      const own = handles.slice(next, (next += delivery.outputs.length));
      const take = (output: number): Handle => (unclaimed.delete(at(own, output)), at(own, output));
      assembled.set(
        delivery,
        await delivery.assemble({ fetch: (output) => session.fetch(at(own, output)), take }),
      );
      for (const handle of own) if (unclaimed.delete(handle)) handle.release();
    }
  } finally {
    for (const handle of unclaimed) handle.release();
  }
  return new Map([...deliveries].map(([lazy, delivery]) => [lazy, lookUp(assembled, delivery).value]));
}

/** Computes lazy values in one shared graph, and gives each one's result. */
export async function computeAll(values: ReadonlySet<Lazy>, given: RunSettings): Promise<Map<Lazy, unknown>> {
  if (given.signal?.aborted) throw abortError(given.operation, given.signal.reason);
  // Waiting for a free worker while holding one could wait for ever.
  const settings: RunSettings = isInsideTask() ? { ...given, scheduler: "sync" } : given;
  const undos: Undo[] = [];
  try {
    const deliveries = await lowerAll(values, settings, undos);
    const recorder = await Recorder.start(settings);
    const session = new LocalSession(settings, recorder);
    const results = await deliver(deliveries, session)
      .finally(() => session.close())
      .finally(() => recorder.close());
    recorder.report();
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
export async function compute<const T>(values: T, options?: RunOptions): Promise<Computed<T>> {
  const settings = checkRunOptions("compute", options);
  const found = new Set<Lazy>();
  // A copy, since the caller may change its containers while we run.
  const structure = replaceLazies("compute", values, (lazy) => (found.add(lazy), lazy));
  const results = await computeAll(found, settings);
  return replaceLazies("compute", structure, (lazy) => results.get(lazy)) as Computed<T>;
}
