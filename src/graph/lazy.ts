// The interface between lazy values (arrays, tables, delayed calls) and the scheduler. Each kind of lazy value
// knows how to lower itself, that is, to turn itself into tasks. `compute` and `delayed` know nothing else about it.
import type { Pacer } from "./pacer.js";
import type { PlanCopies } from "./plan-copies.js";
import type { Handle, Input, TaskResult } from "./task.js";

/** The key of the member that gives a lazy value's kind. */
export const lazyKind = Symbol("tilewise.kind");
/** The key of the method that describes a lazy value for serialisation. */
export const describeLazy = Symbol("tilewise.describe");
/** The key of the method that lists the lazy values that one depends on. */
export const dependenciesOf = Symbol("tilewise.dependencies");
declare const computed: unique symbol;

/** A lazy value as serialisable data, with the name of the reviver that makes a value of it again. */
export interface LazyDescription {
  readonly reviver: string;
  readonly data: unknown;
}

/** A value that `compute` turns into a `T`. */
// eslint-disable-next-line @typescript-eslint/no-unnecessary-type-parameters -- `Computed` reads it.
export abstract class Lazy<out T = unknown> {
  declare readonly [computed]: T;
  /** @internal */
  abstract readonly [lazyKind]: LazyKind;
  /** @internal */
  abstract [describeLazy](): LazyDescription;
  /** @internal The lazy values that its description holds. */
  abstract [dependenciesOf](): readonly Lazy[];
}

/** `T` with each lazy value inside it replaced by its result. */
export type Computed<T> =
  T extends Lazy<infer Value>
    ? Value
    : T extends ReadonlyMap<infer Key, infer Item>
      ? Map<Key, Computed<Item>>
      : T extends readonly unknown[] | Record<string, unknown>
        ? { -readonly [Name in keyof T]: Computed<T[Name]> }
        : T;

/** The computed outputs of one delivery, addressed by their indices in it. */
export interface Outputs {
  /** Gives an output's result, which is valid until the delivery has been assembled. */
  readonly fetch: (output: number) => Promise<TaskResult>;
  /** Takes ownership of an output, so that it outlives the run. The caller must release it. */
  readonly take: (output: number) => Handle;
}

/**
 * How a lazy value's result reaches the caller: the outputs to compute, and how to assemble the result from them
 * once every task has succeeded. The result is boxed, since it may itself be a thenable.
 */
export interface Delivery {
  readonly outputs: readonly Input[];
  assemble(outputs: Outputs): { value: unknown } | Promise<{ value: unknown }>;
}

/** What lowering may know of the run, and ask of it. */
export interface LoweringContext {
  /** The name of the call that computes, for errors. */
  readonly operation: string;
  readonly scheduler: "sync" | "threads" | "remote";
  readonly optimize: boolean;
  readonly workers: number;
  /** The most memory that tasks may hold at once. */
  readonly usableBytes: number;
  /** The memory limit for this machine, even if tasks run on others. */
  readonly memoryLimit: number;
  /** The account of the users' data that lowering copies into tasks and operations. */
  readonly copies: PlanCopies;
  readonly spillDirectory: string;
  readonly signal: AbortSignal | undefined;
  /** Runs the long loops of lowering, so that an abort can interrupt them. */
  readonly pacer: Pacer;
  /** Gives an input that stands for another lazy value's result, in the form that a user's function takes. */
  outputOf(lazy: Lazy): Input;
  /** Runs a round of tasks immediately, for planning that depends on data, and gives the outputs' small values. */
  runNow(outputs: readonly Input[]): Promise<unknown[]>;
  /**
   * Registers how to undo a side effect of lowering. If the run fails, `undo` is called after its tasks have stopped.
   */
  onFailure(undo: () => Promise<void>): void;
}

/** What a `Lowerer` makes of the values that it was given. */
export interface Lowered {
  /** For each of the values wanted as results, a delivery, or another value whose result it shares. */
  readonly deliveries: readonly (Delivery | Lazy)[];
  /** For each of the values wanted as arguments, the input that gives it to a task. */
  readonly outputs: readonly Input[];
}

/** Lowers the values of one kind for one run. It takes them many at a time, so that they can share work. */
export interface Lowerer {
  lower(results: readonly Lazy[], asArguments: readonly Lazy[]): Lowered | Promise<Lowered>;
  /**
   * Reads at once whatever lowering a value will read of the user's variables, since lowering is about to pause.
   * @returns The values of other kinds that it depends on.
   */
  readAhead?(value: Lazy): readonly Lazy[];
}

/** A family of lazy values that are lowered together, such as arrays. */
export interface LazyKind {
  /** The kind with the lowest number is lowered first. Kinds that gain most from seeing many values at once go last. */
  readonly priority: number;
  start(context: LoweringContext): Lowerer;
}
