// A user's function, as a run sends it and as a task calls it.
import { kindOf, show, TaskError, TilewiseError } from "../../core/errors.js";
import { getOrInsert } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { RunScope } from "../../graph/task.js";
import { asTask } from "../local/nesting.js";
import { CaptureWatch } from "./capture-watch.js";
import { ClosurePacker, Stuck } from "./closures.js";
import { resolveReference } from "./modules.js";
import { Packer, type PackRules, Unsendable } from "./pack.js";
import type { Reference, Unrolled } from "./packed.js";
import { hasUnindexedModules, indexPackage } from "./references.js";
import { unpack } from "./unpack.js";

export type AnyFunction = (...parameters: never[]) => unknown;

/** A function that a user gave, or the name of an export that is one. */
export interface UserFunction {
  readonly name: string;
  readonly callee: AnyFunction | Reference;
  readonly isLocal: boolean;
  readonly retries: number | undefined;
}

/** What a payload holds of a function. The function itself appears only in one that stays on this thread. */
export type Callable = AnyFunction | Reference | Unrolled;

export interface Placement {
  readonly callable: Callable;
  readonly staysHere: boolean;
  /** Why it stays, if the user did not ask for that. */
  readonly reason?: string;
}

/** The rules for arguments and results, in which a function may appear only inside a lazy value. */
export function valueRules(operation: string, sharesMemory: boolean): PackRules {
  let closures: ClosurePacker | undefined;
  let isInsideFunction = false;
  return {
    operation,
    sharesMemory,
    intercept: (value, packer) => (isInsideFunction ? closures?.intercept(value, packer) : undefined),
    packFunction(value, packer) {
      const special = (closures ??= new ClosurePacker()).packFunction(value, packer);
      // Deferred work runs last in, first out, and only once all the plain data has been packed.
      packer.defer(() => (isInsideFunction = true));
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

/** A function as a run has read it, with what it captures. */
interface Reading {
  /** The packed function, or else the end of a sentence that says why it cannot travel. */
  readonly packed: Unrolled | string;
  readonly bytes: number;
  readonly isTooLarge: boolean;
  /** Whether an operation carries it already. */
  isPlaced: boolean;
}

const readings = new WeakMap<LoweringContext, Map<AnyFunction, Reading>>();

/** Captures this small are like the rest of the graph, which the budget does not cover. */
const negligibleBytes = 4 * KiB;

function charge(bytes: number, { copies }: LoweringContext): void {
  if (bytes > negligibleBytes) copies.addCaptures(bytes);
}

const roomIn = ({ copies }: LoweringContext): number => Math.max(copies.roomForCaptures, negligibleBytes);

function pack(name: string, callee: AnyFunction, run: LoweringContext): Reading {
  const closures = new ClosurePacker();
  const mostBytes = roomIn(run);
  const packer = new Packer({
    operation: name,
    sharesMemory: run.scheduler === "threads",
    mostBytes,
    intercept: closures.intercept,
    packFunction: closures.packFunction,
  });
  let packed: Unrolled | string;
  try {
    packed = packer.unroll(callee);
  } catch (error) {
    if (!(error instanceof Unsendable)) throw error;
    packed = error instanceof Stuck ? error.predicate : `is ${error.message}`;
  }
  const unindexed = [...closures.packages].filter(hasUnindexedModules);
  if (unindexed.length > 0) throw new NeedsPackages(unindexed);
  if (typeof packed !== "string") charge(packer.bytes, run);
  return { packed, bytes: packer.bytes, isTooLarge: packer.bytes > mostBytes, isPlaced: false };
}

/** Reads what a function captures, the first time that a run asks. Undefined if the function need not travel. */
export function readCaptures(
  { name, callee, isLocal }: UserFunction,
  run: LoweringContext,
): Reading | undefined {
  if (isLocal || run.scheduler === "sync" || typeof callee !== "function") return undefined;
  return getOrInsert(
    getOrInsert(readings, run, () => new Map<AnyFunction, Reading>()),
    callee,
    () => pack(name, callee, run),
  );
}

/** Only on threads can a function that does not travel run on the calling thread instead. */
function keepHere(
  { name, callee }: UserFunction,
  predicate: string,
  isTooLarge: boolean,
  run: LoweringContext,
): Placement {
  if (run.scheduler === "threads") return { callable: callee, staysHere: true, reason: `it ${predicate}` };
  const problem = `the function cannot run in another process: it ${predicate}`;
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

/** Decides where a function runs, for one operation. Each operation carries a copy of the captures to its workers. */
export function place(task: UserFunction, run: LoweringContext): Placement {
  const reading = readCaptures(task, run);
  if (!reading) return { callable: task.callee, staysHere: task.isLocal };
  const { packed, bytes, isTooLarge, isPlaced } = reading;
  if (typeof packed === "string") return keepHere(task, packed, isTooLarge, run);
  if (isPlaced && bytes > roomIn(run))
    return keepHere(
      task,
      "captures more data than memoryLimit leaves room to copy for each of its uses",
      true,
      run,
    );
  if (isPlaced) charge(bytes, run);
  reading.isPlaced = true;
  return { callable: packed, staysHere: false };
}

/**
 * Calls a user's function, and empties `parameters`. What it throws becomes a `TaskError`. `take` gets its result
 * before any other code can run, since the function may use the same memory for its next one.
 */
export type Invoke = <T>(parameters: unknown[], take: (returned: unknown) => T) => Promise<T>;

export async function prepareCall(name: string, callable: Callable, scope: RunScope): Promise<Invoke> {
  let callee: unknown = callable;
  if ("module" in callable && typeof callable !== "function") {
    callee = (await resolveReference(callable)).value;
  } else if (typeof callable !== "function") {
    const watch = new CaptureWatch(name);
    callee = (await unpack(callable, { onCapture: watch.add })).value;
    if (!watch.isEmpty) scope.checkAfterTasks(watch.check);
  }
  if (typeof callee !== "function") {
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      name,
      `the export is ${typeof callee === "object" && callee ? kindOf(callee) : show(callee)}, not a function`,
    );
  }
  const call = callee as (...parameters: unknown[]) => unknown;
  return (parameters, take) =>
    asTask(async () => {
      let returned: unknown;
      try {
        returned = call(...parameters);
        parameters.length = 0;
        if (typeof (returned as Partial<PromiseLike<unknown>> | null | undefined)?.then === "function")
          returned = await returned;
      } catch (error) {
        throw new TaskError(name, error);
      }
      return take(returned);
    });
}
