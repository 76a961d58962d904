// What a delayed value consists of. Both the class `Delayed` and its lowering read it.
import type { Lazy } from "../graph/lazy.js";
import type { UserFunction } from "../scheduler/serialization/callables.js";

/** A function that `delayed` has wrapped, with its options. */
export interface Callee extends UserFunction {
  /** Whether calls with equal arguments may share one task. */
  readonly isPure: boolean;
}

/** A call that has been delayed. */
export interface DelayedCall {
  readonly callee: Callee;
  readonly parameters: readonly unknown[];
  /** The lazy values anywhere inside `parameters`. */
  readonly lazies: readonly Lazy[];
}

/** How a delayed value is computed: by a call, or as a lazy value of another kind that it wraps. */
export type Recipe = DelayedCall | { readonly other: Lazy };

/** The key of the getter that gives a delayed value's recipe. */
export const recipeKey = Symbol("tilewise.recipe");

/** The recipe of any lazy value. One of another kind is treated as if it were wrapped. */
export function recipeOf(value: Lazy & { readonly [recipeKey]?: Recipe }): Recipe {
  return value[recipeKey] ?? { other: value };
}
