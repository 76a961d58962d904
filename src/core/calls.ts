// The first check of every call that a user makes. JavaScript drops the arguments that a function has no parameter
// for, so `x.sum({ axis: 0 }, true)` would quietly ignore `true`. Every export goes through `publicFunction`, and
// every class through `publicMethods`, which refuse such a call.
import { types } from "node:util";

import { TilewiseError } from "./errors.js";
import { isList } from "./lists.js";
import { isScalar } from "./scalars.js";
import { formatCount } from "./sizes.js";

export type AnyFunction = (...parameters: never[]) => unknown;

/** How a function takes its arguments, where its `length` does not tell. */
export interface Arity {
  /** The most arguments that it takes. Default: its `length`, which stops at a rest parameter or a default value. */
  readonly most?: number;
  /** Whether its third argument may be a list, so that a call such as `clip(1, 0, [1, 2])` only looks like `map`'s. */
  readonly thirdMayBeList?: boolean;
}

/** The arity of a function with a rest parameter, which uses or refuses every argument itself. */
export const variadic: Arity = { most: Infinity };

const isSequence = (value: unknown): value is ArrayLike<unknown> =>
  isList(value) || types.isTypedArray(value);

/** Whether the last arguments are `(value, index, list)`, as `map`, `reduce` and their kin give them to a callback. */
function endsAsCallback(given: readonly unknown[]): boolean {
  const list = given.at(-1);
  const index = given.at(-2);
  return (
    isSequence(list) && typeof index === "number" && index in list && Object.is(list[index], given.at(-3))
  );
}

/** The arguments without the index and the list that `map` adds to one, and `reduce` to two. */
function withoutCallbackExtras(given: unknown[], { thirdMayBeList = false }: Arity): unknown[] {
  if ((given.length !== 3 && given.length !== 4) || !endsAsCallback(given)) return given;
  const value = given.at(-3);
  const listMayBeData = thirdMayBeList && (isScalar(value) || isSequence(value));
  return listMayBeData ? given : given.slice(0, -2);
}

function surplusError(operation: string, most: number, count: number): TilewiseError {
  // The error holds none of the arguments, since one might be a key.
  const allowed = most === 0 ? "no arguments" : `at most ${formatCount(most, "argument")}`;
  return new TilewiseError("INVALID_ARGUMENT", operation, `it takes ${allowed}, and was given ${count}`, {
    remedy:
      most === 0
        ? undefined
        : "Several lengths, axes or arrays go in one list, and options by name in one last object.",
  });
}

/** The error for a user's call of a constructor that is exported only for `instanceof` and as a type. */
export function constructionError(className: string, maker: string): TilewiseError {
  return new TilewiseError("INVALID_ARGUMENT", className, "it cannot be constructed directly", {
    remedy: `Use tw.${maker}.`,
  });
}

/** A class, whose constructor may be private or abstract. */
interface Owner {
  readonly name: string;
  readonly prototype: object;
}

/** A function that checks its number of arguments, and if it has an `owner` its `this`, before it calls `callee`. */
function withChecks<Callee extends AnyFunction>(
  operation: string,
  callee: Callee,
  arity: Arity,
  owner?: Owner,
): Callee {
  const most = arity.most ?? callee.length;
  const givesPromise = types.isAsyncFunction(callee) && !types.isGeneratorFunction(callee);
  const refuse = (error: TilewiseError): Promise<never> => {
    if (givesPromise) return Promise.reject(error);
    throw error;
  };
  function checked(this: unknown, ...all: unknown[]): unknown {
    if (owner && !Object.prototype.isPrototypeOf.call(owner.prototype, this as object)) {
      return refuse(
        new TilewiseError("INVALID_ARGUMENT", operation, `the method was called without its ${owner.name}`, {
          remedy: `Pass a function that calls it, such as (value) => x.${operation}(value).`,
        }),
      );
    }
    const given = withoutCallbackExtras(all, arity);
    // A last `undefined` is an argument left out.
    if (given.length > most && given.findLastIndex((value) => value !== undefined) >= most)
      return refuse(surplusError(operation, most, given.length));
    return Reflect.apply(callee, this, given);
  }
  return Object.defineProperty(checked, "name", { value: operation }) as unknown as Callee;
}

/**
 * The form in which a function is exported: it refuses surplus arguments, and takes a call as `map`'s callback for
 * one with a single argument. An `async` function refuses by rejecting.
 */
export function publicFunction<Callee extends AnyFunction>(
  operation: string,
  callee: Callee,
  arity: Arity = {},
): Callee {
  return withChecks(operation, callee, arity);
}

/**
 * Does what `publicFunction` does to each named method that a class declares, which then also refuses to be called
 * without its object. Call it once, when the prototype has all its methods.
 */
export function publicMethods(owner: Owner, arities: Readonly<Record<string, Arity>> = {}): void {
  const declared = new Map(Object.entries(arities));
  for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors<object>(owner.prototype))) {
    if (name === "constructor" || typeof value !== "function") continue;
    const method = withChecks(name, value as AnyFunction, declared.get(name) ?? {}, owner);
    Object.defineProperty(owner.prototype, name, { value: method });
  }
}
