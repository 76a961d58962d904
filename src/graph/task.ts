// The task graph. A task is an operation applied to an argument and to the outputs of other tasks.
//
// Unlike Dask's, tasks refer to each other by identity. There are no keys, so two tasks cannot collide and no value
// can be mistaken for a task.
import type { Block, BlockScope } from "../core/blocks.js";
import { TilewiseError } from "../core/errors.js";
import type { ReaderUse } from "../core/storage.js";

/** One output of a task: a little structured-clone data, and any large bytes as blocks. */
export interface TaskResult {
  readonly value: unknown;
  readonly blocks: readonly Block[];
  /** Names a part of `value` that cannot leave the calling thread, if there is one. */
  readonly unsendable?: string | undefined;
}

/** The bytes that tasks have read from storage and written to it, and the readers that they used. */
export interface IoCounts {
  bytesRead: number;
  bytesWritten: number;
  readonly readers: ReaderUse[];
}

export const noIo = (): IoCounts => ({ bytesRead: 0, bytesWritten: 0, readers: [] });

/** Adds a reader to those that have been used, unless it is among them. */
export function noteReader({ readers }: IoCounts, use: ReaderUse | undefined): void {
  if (
    use &&
    !readers.some(
      ({ uri, reader, reason }) => uri === use.uri && reader === use.reader && reason === use.reason,
    )
  )
    readers.push(use);
}

/** What a running task gets from the thread that runs it. */
export interface TaskContext {
  /** Allocates the task's blocks. Those in its results must come from here, and the rest are freed when it ends. */
  readonly blocks: BlockScope;
  readonly io: IoCounts;
  /** Throws once the run has been stopped. A long task calls it now and then. */
  readonly checkStop: () => void;
}

/** Performs one task, and gives one result for each of its outputs. */
export type TaskFunction = (
  argument: unknown,
  inputs: readonly TaskResult[],
  context: TaskContext,
) => TaskResult[] | Promise<TaskResult[]>;

/** The state that a worker holds for the length of one run. */
export interface RunScope {
  /** Gives the run's one object under `key`, made on first use. It is closed when the run ends. */
  shared<T extends { close(): void }>(key: string, make: () => T): T;
  /** Adds a check that must pass before the results of this thread's tasks are accepted. */
  checkAfterTasks(check: () => void): void;
}

/** Prepares, once per worker and run, the function that performs an operation's tasks. */
export type Handler = (payload: never, scope: RunScope) => TaskFunction | Promise<TaskFunction>;

interface OperationBase {
  /** The name shown in errors, reports and traces. */
  readonly name: string;
  readonly retries?: number | undefined;
  /** What the user can do if a task is too large for the limit. Default: to use smaller chunks or tiles. */
  readonly memoryRemedy?: string | undefined;
  /** Whether a later round must get its results, rather than run it again: it has effects, or is costly. */
  readonly runsOnce?: boolean | undefined;
  /**
   * Whether its tasks, once ready, still wait for those before them in the graph. Without this, a chain of tasks,
   * or all the consumers of one small input, would race ahead of the rest.
   */
  readonly runsInOrder?: boolean | undefined;
  /** Whether its tasks copy the user's data into blocks, which gains nothing until their consumers can run. */
  readonly isUpload?: boolean | undefined;
  /** Whether each of its tasks is expected to take less time than a message to a worker does. */
  readonly isTiny?: boolean | undefined;
}

/**
 * An operation given by a handler's name and a payload, which must be structured-clone data unless the operation
 * runs on the calling thread.
 */
export interface NamedOperation extends OperationBase {
  readonly handler: string;
  readonly payload: unknown;
  readonly onCallingThread?: boolean | undefined;
  /** Why a user's function is not running in parallel, for the report. */
  readonly reason?: string | undefined;
}

/** An internal operation given as a function, which therefore runs on the calling thread. */
export interface LocalOperation extends OperationBase {
  readonly perform: TaskFunction;
}

/** What many tasks have in common. It is sent to each worker once. */
export type Operation = NamedOperation | LocalOperation;

export const runsOnCallingThread = (operation: Operation): boolean =>
  "perform" in operation || operation.onCallingThread === true;

/** The memory that a task declares to the budget. */
export interface TaskMemory {
  /** The bytes needed only while the task runs, including its libraries' own copies. */
  readonly scratch: number;
  /** The bytes of all the task's results. */
  readonly output: number;
}

/** A node of the graph. */
export interface Task {
  readonly operation: Operation;
  readonly argument: unknown;
  readonly inputs: readonly Input[];
  readonly outputCount: number;
  /** The task's memory, or undefined where that cannot be known before it runs. */
  readonly memory: TaskMemory | undefined;
  /** Whether later rounds should get its results, if there is room for them, rather than run it again. */
  isWorthKeeping?: true;
  /** The task's results, if an earlier round has materialised them. */
  results?: readonly Handle[];
}

/** One of a task's outputs. */
export interface Output {
  readonly task: Task;
  readonly index: number;
}

/** A result that an executor holds. Later graphs can use it until it is released. */
export interface Handle {
  /** Makes another handle to the result, which must be released too. It throws if this one has been released. */
  share(operation: string): Handle;
  release(): void;
  /** The size of a result that is on another machine, and a way to bring a copy here. A local result has none. */
  readonly remote?: { readonly bytes: number; retrieve(blocks: BlockScope): Promise<TaskResult> };
}

/** Stands for the output of a value that has not been lowered yet. */
export interface Placeholder {
  resolved: Input | undefined;
}

/** Anything that a task can take as an input. */
export type Input = Output | Handle | Placeholder;

/** Follows resolved placeholders and materialised results to what an input stands for, as far as that is known yet. */
export function follow(input: Input): Input {
  let current = input;
  while ("resolved" in current && current.resolved) current = current.resolved;
  return isOutput(current) ? (current.task.results?.[current.index] ?? current) : current;
}

/** Maps an input to the output or the handle that provides it. */
export type Resolver = (input: Input) => Output | Handle;

/** The default `Resolver`, for a graph that has been lowered completely. */
export function resolve(input: Input): Output | Handle {
  const followed = follow(input);
  if ("resolved" in followed) throw new Error("a task's input was never lowered");
  return followed;
}

export const isOutput = (input: Input): input is Output => "task" in input;

/** Marks the task that makes an output as worth keeping, and gives that output. */
export function worthKeeping(input: Input): Input {
  if (isOutput(input)) input.task.isWorthKeeping = true;
  return input;
}

/** Makes a task that has one output, and gives that output. */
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
