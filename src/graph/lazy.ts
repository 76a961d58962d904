// All that `compute` and `delayed` know of a lazy value, whatever its kind.
import type { Pacer } from "./pacer.js";
import type { PlanCopies } from "./plan-copies.js";
import type { Handle, Input, TaskResult } from "./task.js";

/** Keys the member of a lazy value that names its kind. */
export const lazyKind = Symbol("tilewise.kind");
export const describeLazy = Symbol("tilewise.describe");
export const dependenciesOf = Symbol("tilewise.dependencies");
declare const computed: unique symbol;

/** A lazy value on its way to another thread: data, and the name of what makes a value of it again. */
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

/** The computed outputs of one delivery, by their places in it. */
export interface Outputs {
  readonly fetch: (output: number) => Promise<TaskResult>;
  /** Keeps a result beyond the run. Whoever takes it must release it. */
  readonly take: (output: number) => Handle;
}

/** How a value reaches the caller: the outputs to compute, and what to make of them once all has succeeded. */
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
  /** The most that tasks may hold at once. */
  readonly usableBytes: number;
  /** The limit for this machine, even if tasks run on others. */
  readonly memoryLimit: number;
  /** The account of the users' data that lowering copies into tasks and operations. */
  readonly copies: PlanCopies;
  readonly spillDirectory: string;
  readonly signal: AbortSignal | undefined;
  /** Runs long stretches of lowering, so that an abort can interrupt them. */
  readonly pacer: Pacer;
  /** Another lazy value's result, as a user's function would take it. */
  outputOf(lazy: Lazy): Input;
  /** Runs a round of tasks at once, for planning that depends on data, and gives the outputs' small values. */
  runNow(outputs: readonly Input[]): Promise<unknown[]>;
  /** Undoes a side effect of lowering. It is called, if the run fails, after its tasks have stopped. */
  onFailure(undo: () => Promise<void>): void;
}

export interface Lowered {
  /** For each of the values wanted as results, a delivery, or another value whose result it shares. */
  readonly deliveries: readonly (Delivery | Lazy)[];
  /** One for each of the values wanted as arguments. */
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

export interface LazyKind {
  /** Kinds that gain most from seeing many values at once wait for the others. */
  readonly patience: number;
  start(context: LoweringContext): Lowerer;
}
