// The public API of `delayed`: functions whose calls build a graph instead of running.
import { inspect, type InspectOptions } from "node:util";

import { type AnyFunction, constructionError, publicFunction, publicMethods } from "../core/calls.js";
import { invalid } from "../core/errors.js";
import { isPlainObject } from "../core/lists.js";
import { checkFlag, checkInteger, checkOptions, checkText } from "../core/options.js";
import { drawGraph, type DrawnNode } from "../display/graph-picture.js";
import { card } from "../display/markup.js";
import { htmlBundle, inspected, jupyterDisplay, type MediaBundle } from "../display/notebook.js";
import { checkDrawing } from "../display/picture.js";
import {
  type Computed,
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  lazyKind,
  type LazyKind,
} from "../graph/lazy.js";
import { replaceLazies } from "../graph/structure.js";
import { computeOne } from "../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../scheduler/options.js";
import type { UserFunction } from "../scheduler/serialization/callables.js";
import { isPrimitive } from "../scheduler/serialization/format.js";
import { locateModule } from "../scheduler/serialization/modules.js";
import { delayedKind } from "./lowering.js";
import { type Callee, type Recipe, recipeKey, recipeOf } from "./recipe.js";

/** How a user's function runs. */
export interface TaskOptions {
  /** The name shown in errors, reports and traces. Default: the function's own. */
  readonly name?: string | undefined;
  /** Further tries if it throws, in place of the run's. */
  readonly retries?: number | undefined;
  /** Keeps the function on the calling thread, where it may change what it captures and handle any object. */
  readonly local?: boolean | undefined;
}

export interface DelayedOptions extends TaskOptions {
  /** Whether calls with equal arguments may be computed just once. Default: false. */
  readonly pure?: boolean | undefined;
}

const textOfLazy = (lazy: Lazy): string => inspect(lazy, { depth: 0 });

/** The box that stands for a lazy value in a picture of the graph. */
function drawnNodeOf(lazy: Lazy): DrawnNode {
  const recipe = recipeOf(lazy);
  if ("callee" in recipe) return { title: recipe.callee.name, details: [], role: "function" };
  if (lazy instanceof Delayed) return { title: "delayed", details: [], role: "work" };
  // The text of another kind of lazy value has the form "Title { name: value, name: value }".
  const [title = "", ...details] = textOfLazy(lazy)
    .replace(/ }$/, "")
    .split(/ { |, (?=\w+: )/);
  return { title, details, role: "source" };
}

/** A value that a task will compute. It never changes. */
export class Delayed<out T = unknown> extends Lazy<T> {
  readonly #recipe: Recipe;

  static {
    publicMethods(this);
  }

  /** @internal */
  constructor(recipe: Recipe) {
    super();
    if (!isPlainObject(recipe) || !("callee" in recipe || "other" in recipe))
      throw constructionError("Delayed", "delayed");
    this.#recipe = recipe;
  }

  /** @internal */
  get [lazyKind](): LazyKind {
    return delayedKind;
  }

  /** @internal */
  get [recipeKey](): Recipe {
    return this.#recipe;
  }

  async compute(options?: RunOptions): Promise<T> {
    return computeOne(this, checkRunOptions("compute", options));
  }

  /** A function of this value, as another task. */
  map<Mapped>(transform: (value: T) => Mapped, options?: DelayedOptions): Delayed<Awaited<Mapped>> {
    if (typeof transform !== "function") throw invalid("map", "the first argument", "a function", transform);
    return delayCall(checkCallee("map", transform, transform.name, options), [this]);
  }

  /** One item of an array, field of an object or entry of a Map. */
  get<Key, Item>(this: Delayed<ReadonlyMap<Key, Item>>, key: Key | Lazy<Key>): Delayed<Item | undefined>;
  get<Whole, const Key extends keyof Whole>(this: Delayed<Whole>, key: Key | Lazy<Key>): Delayed<Whole[Key]>;
  get(key: unknown): Delayed {
    // A local task's result may be impossible to serialise, so the task that takes an item from it is local too.
    const isLocal = "callee" in this.#recipe && this.#recipe.callee.isLocal;
    return delayCall(isLocal ? localGetCallee : getCallee, [this, key]);
  }

  /**
   * The graph of calls as SVG, which is also written to `file`. Where there are many, those of one name share a box.
   */
  visualize(options?: RunOptions): Promise<string>;
  visualize(file: string | URL | undefined, options?: RunOptions): Promise<string>;
  async visualize(first?: string | URL | RunOptions, second?: RunOptions): Promise<string> {
    const [file, options] = checkDrawing("visualize", first, second);
    checkRunOptions("visualize", options);
    const inputsOf = (lazy: Lazy): readonly Lazy[] => (lazy instanceof Delayed ? lazy[dependenciesOf]() : []);
    return drawGraph<Lazy>(file, [this], inputsOf, drawnNodeOf);
  }

  override toString(): string {
    return `Delayed { ${"callee" in this.#recipe ? this.#recipe.callee.name : textOfLazy(this.#recipe.other)} }`;
  }

  /** @internal */
  [inspect.custom](depth: number, options: InspectOptions): string {
    return inspected(this, depth, options);
  }

  /** @internal */
  [jupyterDisplay](): MediaBundle {
    return htmlBundle(
      this.toString(),
      card(
        "Delayed",
        "callee" in this.#recipe
          ? [
              ["function", this.#recipe.callee.name],
              ["arguments", String(this.#recipe.parameters.length)],
              ["lazy inputs", String(this.#recipe.lazies.length)],
            ]
          : [["value", textOfLazy(this.#recipe.other)]],
      ),
    );
  }

  /** @internal */
  [describeLazy](): LazyDescription {
    return { reviver: "delayed", data: this.#recipe };
  }

  /** @internal */
  [dependenciesOf](): readonly Lazy[] {
    return "callee" in this.#recipe ? this.#recipe.lazies : [this.#recipe.other];
  }
}

export const reviveDelayed = (recipe: Recipe): Delayed => new Delayed(recipe);

export const taskOptionNames = ["name", "retries", "local"] as const;

/** Checks the options that every user's function takes. It is named `ownName` unless they name it. */
export function checkUserFunction(
  operation: string,
  callee: UserFunction["callee"],
  ownName: unknown,
  options: TaskOptions,
): UserFunction {
  return {
    callee,
    name: checkText(
      operation,
      "name",
      options.name ?? (typeof ownName === "string" && ownName !== "" ? ownName : operation),
    ),
    retries:
      options.retries === undefined ? undefined : checkInteger(operation, "retries", options.retries, 0),
    isLocal: checkFlag(operation, "local", options.local, false),
  };
}

function checkCallee(
  operation: string,
  callee: UserFunction["callee"],
  ownName: unknown,
  options: DelayedOptions | undefined,
): Callee {
  const given = checkOptions(operation, options, [...taskOptionNames, "pure"]);
  return {
    ...checkUserFunction(operation, callee, ownName, given),
    isPure: checkFlag(operation, "pure", given.pure, false),
  };
}

const noLazies: readonly Lazy[] = [];

/** Makes the delayed value of a call. It copies the arguments' containers, so that a loop may reuse them. */
function delayCall<T>(callee: Callee, given: readonly unknown[]): Delayed<T> {
  let lazies: Lazy[] | undefined;
  const note = (lazy: Lazy): Lazy => {
    lazies ??= [];
    lazies.push(lazy);
    return lazy;
  };
  const parameters = given.map((parameter) => {
    if (isPrimitive(parameter)) return parameter;
    if (parameter instanceof Lazy) return note(parameter);
    const before = lazies?.length;
    const copy = replaceLazies(callee.name, parameter, note);
    // A local function may mean to change the very object that it is given.
    return callee.isLocal && lazies?.length === before ? parameter : copy;
  });
  return new Delayed({ callee, parameters, lazies: lazies ?? noLazies });
}

function getItem(whole: unknown, key: unknown): unknown {
  if (whole instanceof Map) return whole.get(key);
  // JavaScript would turn the object into text, and look that up.
  if (typeof key === "object" && key !== null) throw new TypeError("only a Map can have an object as a key");
  return (whole as Record<PropertyKey, unknown>)[key as PropertyKey];
}

const getCallee = checkCallee("get", getItem, "get", { pure: true });
const localGetCallee = { ...getCallee, isLocal: true };
const constantCallee = checkCallee("delayed", (value: unknown) => value, "constant", { local: true });

/** An argument for a parameter of type `T`: a `T`, in which any part may be lazy. */
export type MaybeLazy<T> =
  | T
  | Lazy<T>
  | (T extends ReadonlyMap<infer Key, infer Item>
      ? ReadonlyMap<Key, MaybeLazy<Item>>
      : T extends readonly unknown[] | Record<string, unknown>
        ? { readonly [Name in keyof T]: MaybeLazy<T[Name]> }
        : T extends AnyFunction | ArrayBufferView | Date | URL
          ? never
          : T extends object
            ? { readonly [Name in keyof T]: MaybeLazy<T[Name]> }
            : never);

/** A function that builds a task instead of running. */
export type DelayedFunction<Parameters extends readonly unknown[], Returned> = (
  ...parameters: { [Place in keyof Parameters]: MaybeLazy<Parameters[Place]> }
) => Delayed<Awaited<Returned>>;

/** Makes a function lazy. It may be async, and it may be a closure: what it captures is sent with it. */
function delay<Parameters extends readonly unknown[], Returned>(
  task: (...parameters: Parameters) => Returned,
  options?: DelayedOptions,
): DelayedFunction<Parameters, Returned>;
/** Wraps a value, with any lazy values inside it, so that many tasks can share it. */
function delay<T>(value: T, options?: Pick<DelayedOptions, "name">): Delayed<Computed<T>>;
function delay(given: unknown, options?: DelayedOptions): unknown {
  if (typeof given === "function") {
    const callee = checkCallee("delayed", given as AnyFunction, given.name, options);
    return (...parameters: unknown[]) => delayCall(callee, parameters);
  }
  const { name } = checkCallee("delayed", constantCallee.callee, constantCallee.name, options);
  if (given instanceof Lazy) return given instanceof Delayed ? given : new Delayed({ other: given });
  return delayCall({ ...constantCallee, name }, [replaceLazies("delayed", given, (lazy) => lazy)]);
}

/**
 * Makes a function or a value lazy. A function may be async, and it may be a closure: what it captures is sent with it.
 */
export const delayed = publicFunction("delayed", delay);

/**
 * Makes an exported function lazy. Each worker imports the module itself, so the function may use anything.
 * @param module A URL, a package's name, or a path from the working folder.
 */
export const delayedImport = publicFunction(
  "delayedImport",
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- Without a type argument, any call must compile.
  <Task extends AnyFunction = (...parameters: any[]) => unknown>(
    module: string | URL,
    exportName = "default",
    options?: DelayedOptions,
  ): DelayedFunction<Parameters<Task>, ReturnType<Task>> => {
    const operation = "delayedImport";
    const specifier = checkText(operation, "the module", module instanceof URL ? module.href : module);
    const reference = {
      module: locateModule(specifier, ""),
      path: [checkText(operation, "the export's name", exportName)],
    };
    const callee = checkCallee(operation, reference, exportName, options);
    return (...parameters) => delayCall(callee, parameters);
  },
  { most: 3 },
);
