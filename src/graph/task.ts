// Tasks refer to each other by identity. There are no keys, so two tasks cannot collide and no value can
// be mistaken for a task.
import type { Block, BlockScope } from "../core/blocks.js";
import { TilewiseError } from "../core/errors.js";

/** One output of a task: a little structured-clone data, and any large bytes as blocks. */
export interface TaskResult {
  readonly value: unknown;
  readonly blocks: readonly Block[];
  /** Names a part of `value` that cannot leave the calling thread, if there is one. */
  readonly unsendable?: string | undefined;
}

export interface IoCounts {
  bytesRead: number;
  bytesWritten: number;
}

export interface TaskContext {
  /** Every block of the task's results must come from here. The others are freed when it ends. */
  readonly blocks: BlockScope;
  readonly io: IoCounts;
  /** Throws once the run has been stopped. A long task calls it now and then. */
  readonly checkStop: () => void;
}

export type TaskFunction = (
  argument: unknown,
  inputs: readonly TaskResult[],
  context: TaskContext,
) => TaskResult[] | Promise<TaskResult[]>;

/** What a worker keeps for the length of one run. */
export interface RunScope {
  /** The run's one object under a key. It is closed when the run ends. */
  shared<T extends { close(): void }>(key: string, make: () => T): T;
  /** Adds a check that must pass before the results of this thread's tasks are accepted. */
  checkAfterTasks(check: () => void): void;
}

/** Prepares, once per worker and run, the function that performs an operation's tasks. */
export type Handler = (payload: never, scope: RunScope) => TaskFunction | Promise<TaskFunction>;

interface OperationBase {
  /** Shown in errors, reports and traces. */
  readonly name: string;
  readonly retries?: number | undefined;
  /** What the user can do if a task is too large for the limit. Default: to use smaller chunks or tiles. */
  readonly memoryRemedy?: string | undefined;
  /** Whether a later round must get its results, rather than run it again: it has effects, or is costly. */
  readonly runsOnce?: boolean | undefined;
  /** Whether its tasks, once ready, still wait for those before them in the graph. Else a chain, or all that one small input frees, would race ahead. */
  readonly runsInOrder?: boolean | undefined;
  /** Whether its tasks copy the user's data into blocks, which gains nothing until their consumers can run. */
  readonly isUpload?: boolean | undefined;
}

/** A handler's name and data for it, which must be structured-clone data unless it stays on the calling thread. */
export interface NamedOperation extends OperationBase {
  readonly handler: string;
  readonly payload: unknown;
  readonly onCallingThread?: boolean | undefined;
  /** Why a user's function is not running in parallel, for the report. */
  readonly reason?: string | undefined;
}

/** Work of our own on the calling thread. */
export interface LocalOperation extends OperationBase {
  readonly perform: TaskFunction;
}

/** What many tasks have in common. It travels to each worker once. */
export type Operation = NamedOperation | LocalOperation;

export const isLocal = (operation: Operation): boolean =>
  "perform" in operation || operation.onCallingThread === true;

export interface TaskMemory {
  /** Bytes needed only while the task runs, its libraries' own copies included. */
  readonly scratch: number;
  /** Bytes of all its results. */
  readonly output: number;
}

export interface Task {
  readonly operation: Operation;
  readonly argument: unknown;
  readonly inputs: readonly Input[];
  readonly outputCount: number;
  /** Absent where it cannot be known before the task runs. */
  readonly memory: TaskMemory | undefined;
  /** Its results, if an earlier round has kept them. */
  results?: readonly Handle[];
}

export interface Output {
  readonly task: Task;
  readonly index: number;
}

/** A result that an executor holds. Later graphs can use it until it is released. */
export interface Handle {
  /** Another claim on the result, to be released in its turn. It throws if this one has been released. */
  share(operation: string): Handle;
  release(): void;
  /** Present if the result is on another machine: it brings a copy here. */
  readonly remote?: { readonly bytes: number; retrieve(blocks: BlockScope): Promise<TaskResult> };
}

/** Stands for the output of a value that has not been lowered yet. */
export interface Placeholder {
  resolved: Input | undefined;
}

export type Input = Output | Handle | Placeholder;

/** What an input stands for, as far as that is known yet. */
export function follow(input: Input): Input {
  let current = input;
  while ("resolved" in current && current.resolved) current = current.resolved;
  return isOutput(current) ? (current.task.results?.[current.index] ?? current) : current;
}

export type Resolver = (input: Input) => Output | Handle;

export function resolve(input: Input): Output | Handle {
  const followed = follow(input);
  if ("resolved" in followed) throw new Error("a task's input was never lowered");
  return followed;
}

export const isOutput = (input: Input): input is Output => "task" in input;

/** The output of a new task that has one. */
export function addTask(
  operation: Operation,
  argument: unknown,
  inputs: readonly Input[],
  memory?: TaskMemory,
): Output {
  return { task: { operation, argument, inputs, outputCount: 1, memory }, index: 0 };
}

export const noResult: TaskResult = { value: undefined, blocks: [] };

export function releaseAll(handles: Iterable<Handle>): void {
  for (const handle of handles) handle.release();
}

export function releasedError(operation: string): TilewiseError {
  return new TilewiseError(
    "INVALID_ARGUMENT",
    operation,
    "it needs a persisted value that has been released",
    {
      remedy: "Call release() only after the last computation that uses it.",
    },
  );
}
