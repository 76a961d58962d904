// A user's function, from both ends: how a run decides where it runs and serialises it, and how a task calls it.
import type { AnyFunction } from "../../core/calls.js";
import { kindOf, show, TaskError, TilewiseError } from "../../core/errors.js";
import { getOrInsert } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { RunScope } from "../../graph/task.js";
import { asTask } from "../shared/nesting.js";
import { CaptureWatch } from "./capture-watch.js";
import { ClosureSerializer, UnsendableFunction } from "./closures.js";
import { deserializeValue } from "./deserialize.js";
import type { Reference, SerializedTree } from "./format.js";
import { resolveReference } from "./modules.js";
import { hasUnindexedModules, indexPackage } from "./references.js";
import { Serializer, type SerializerRules, Unsendable } from "./serialize.js";

/** A function that a user gave, or the name of an export that is one. */
export interface UserFunction {
  readonly name: string;
  readonly callee: AnyFunction | Reference;
  /** Whether the user asked for it to run on the calling thread. */
  readonly isLocal: boolean;
  readonly retries: number | undefined;
}

/** A function as an operation's payload holds it. It is the function itself only if it runs on the calling thread. */
export type Callable = AnyFunction | Reference | SerializedTree;

/** Where a function runs, and the form in which its operation holds it. */
export interface Placement {
  readonly callable: Callable;
  readonly onCallingThread: boolean;
  /** Why it runs on the calling thread, if the user did not ask for that. */
  readonly reason?: string;
}

/** The rules for arguments and results, in which a function may appear only inside a lazy value. */
export function valueRules(operation: string, sharesMemory: boolean): SerializerRules {
  let closures: ClosureSerializer | undefined;
  let isInsideFunction = false;
  return {
    operation,
    sharesMemory,
    intercept: (value, serializer) => (isInsideFunction ? closures?.intercept(value, serializer) : undefined),
    serializeFunction(value, serializer) {
      closures ??= new ClosureSerializer();
      const special = closures.serializeFunction(value, serializer);
      // Deferred work starts once all the plain data is serialised, and runs last in, first out. So the flag is set
      // just before the function's captures are visited.
      serializer.defer(() => {
        isInsideFunction = true;
      });
      return special;
    },
  };
}

/** Thrown to have lowering start again, once a package's exports are known. */
export class NeedsPackages extends Error {
  readonly ready: Promise<unknown>;

  constructor(folders: readonly string[]) {
    super("the exports of some packages must be looked up first");
    this.ready = Promise.all(folders.map(indexPackage));
  }
}

/** A function and the values that it captures, as a run read them. */
interface CapturedFunction {
  /** The serialised function, or else the reason that it cannot be sent, as the rest of a sentence about it. */
  readonly serialized: SerializedTree | string;
  readonly bytes: number;
  readonly isTooLarge: boolean;
  /** Whether an operation holds it already. */
  isPlaced: boolean;
}

const capturedFunctions = new WeakMap<LoweringContext, Map<AnyFunction, CapturedFunction>>();

/** Captures up to this size count as part of the graph, which the budget does not cover. */
const negligibleBytes = 4 * KiB;

function chargeCaptures(bytes: number, { copies }: LoweringContext): void {
  if (bytes > negligibleBytes) copies.addCaptures(bytes);
}

const roomForCaptures = ({ copies }: LoweringContext): number =>
  Math.max(copies.roomForCaptures, negligibleBytes);

function captureFunction(name: string, callee: AnyFunction, run: LoweringContext): CapturedFunction {
  const closures = new ClosureSerializer();
  const mostBytes = roomForCaptures(run);
  const serializer = new Serializer({
    operation: name,
    sharesMemory: run.scheduler === "threads",
    mostBytes,
    intercept: closures.intercept,
    serializeFunction: closures.serializeFunction,
  });
  let serialized: SerializedTree | string;
  try {
    serialized = serializer.serializeRoot(callee);
  } catch (error) {
    if (!(error instanceof Unsendable)) throw error;
    serialized = error instanceof UnsendableFunction ? error.reason : `is ${error.message}`;
  }
  const unindexed = [...closures.packages].filter(hasUnindexedModules);
  if (unindexed.length > 0) throw new NeedsPackages(unindexed);
  if (typeof serialized !== "string") chargeCaptures(serializer.bytes, run);
  return { serialized, bytes: serializer.bytes, isTooLarge: serializer.bytes > mostBytes, isPlaced: false };
}

/** Reads what a function captures, the first time that a run asks. It gives undefined if the function is never sent. */
export function readCaptures(
  { name, callee, isLocal }: UserFunction,
  run: LoweringContext,
): CapturedFunction | undefined {
  if (isLocal || run.scheduler === "sync" || typeof callee !== "function") return undefined;
  return getOrInsert(
    getOrInsert(capturedFunctions, run, () => new Map<AnyFunction, CapturedFunction>()),
    callee,
    () => captureFunction(name, callee, run),
  );
}

/** Places a function that cannot be sent on the calling thread. Only "threads" allows that; the others throw. */
function fallBackToCallingThread(
  { name, callee }: UserFunction,
  reason: string,
  isTooLarge: boolean,
  run: LoweringContext,
): Placement {
  if (run.scheduler === "threads") return { callable: callee, onCallingThread: true, reason: `it ${reason}` };
  const problem = `the function cannot run in another process: it ${reason}`;
  if (isTooLarge) {
    throw new TilewiseError("MEMORY_LIMIT", name, problem, {
      received: run.memoryLimit,
      remedy: "Pass the data in as arguments; or give the function local: true; or raise memoryLimit.",
    });
  }
  throw new TilewiseError("UNSENDABLE", name, problem, {
    remedy:
      "Pass data in as arguments and return what changes; or give it local: true; or export it from a module and use delayedImport.",
  });
}

/** Decides where a function runs, for one operation. Each operation sends its own copy of the captures to workers. */
export function placeFunction(task: UserFunction, run: LoweringContext): Placement {
  const captured = readCaptures(task, run);
  if (!captured) return { callable: task.callee, onCallingThread: task.isLocal };
  const { serialized, bytes, isTooLarge, isPlaced } = captured;
  if (typeof serialized === "string") return fallBackToCallingThread(task, serialized, isTooLarge, run);
  if (isPlaced && bytes > roomForCaptures(run))
    return fallBackToCallingThread(
      task,
      "captures more data than memoryLimit leaves room to copy for each of its uses",
      true,
      run,
    );
  if (isPlaced) chargeCaptures(bytes, run);
  captured.isPlaced = true;
  return { callable: serialized, onCallingThread: false };
}

/**
 * Calls a user's function, and empties `parameters`. What it throws becomes a `TaskError`. `take` gets its result
 * before any other code can run, since the function may use the same memory for its next one.
 */
export interface Invoke {
  <T>(parameters: unknown[], take: (returned: unknown) => T): Promise<T>;
  /** Does the same `count` times in turn, and waits only for the calls that return a promise. */
  each(
    count: number,
    parametersOf: (index: number) => unknown[],
    take: (returned: unknown, index: number) => void,
  ): Promise<void>;
}

/** Makes a function of a callable. Once tasks have run, `scope` checks that they did not change its captures. */
async function loadCallable(name: string, callable: Callable, scope: RunScope): Promise<{ value: unknown }> {
  if (typeof callable === "function") return { value: callable };
  if ("module" in callable) return resolveReference(callable);
  const watch = new CaptureWatch(name);
  const loaded = await deserializeValue(callable, { onCapture: watch.add });
  if (!watch.isEmpty) scope.checkAfterTasks(watch.check);
  return loaded;
}

const isThenable = (value: unknown): boolean =>
  typeof (value as Partial<PromiseLike<unknown>> | null | undefined)?.then === "function";

/** Prepares a user's function for an operation's tasks, once per worker and run. */
export async function prepareCall(name: string, callable: Callable, scope: RunScope): Promise<Invoke> {
  const { value: callee } = await loadCallable(name, callable, scope);
  if (typeof callee !== "function") {
    const description = typeof callee === "object" && callee ? kindOf(callee) : show(callee);
    throw new TilewiseError("INVALID_ARGUMENT", name, `the export is ${description}, not a function`);
  }
  const call = callee as (...parameters: unknown[]) => unknown;
  const each: Invoke["each"] = (count, parametersOf, take) =>
    asTask(async () => {
      for (let index = 0; index < count; index++) {
        const parameters = parametersOf(index);
        let returned: unknown;
        try {
          returned = call(...parameters);
          parameters.length = 0;
          if (isThenable(returned)) returned = await returned;
        } catch (error) {
          throw new TaskError(name, error);
        }
        take(returned, index);
      }
    });
  async function once<T>(parameters: unknown[], take: (returned: unknown) => T): Promise<T> {
    const taken: T[] = [];
    await each(
      1,
      () => parameters,
      (returned) => taken.push(take(returned)),
    );
    return taken[0] as T;
  }
  return Object.assign(once, { each });
}
