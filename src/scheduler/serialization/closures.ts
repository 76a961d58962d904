// Serialises a function with everything that it captures, including the functions that it calls.
//
// A function that a worker can import for itself becomes a reference. Any other becomes its source and the values
// of its free variables, which analysis.ts names and inspection.ts reads.
import { types } from "node:util";

import { messageOf, show } from "../../core/errors.js";
import { isPlainObject } from "../../core/lists.js";
import { Lazy } from "../../graph/lazy.js";
import { analyse, type SourceAnalysis, type VariableUse } from "./analysis.js";
import { isPrimitive, type SerializedFunction, type Special } from "./format.js";
import { type FunctionOrigin, inspectFunction } from "./inspection.js";
import { visiblyWrites } from "./mutation.js";
import {
  findImportedPrimitive,
  findReference,
  findWrappedBuiltin,
  indexLoadedModules,
  isUsersGlobal,
  packageOf,
} from "./references.js";
import { isNdArrayClassName, type Serializer, Unsendable } from "./serialize.js";

/** The error for a function that cannot be serialised. `reason` is the rest of a sentence about the function. */
export class UnsendableFunction extends Unsendable {
  readonly reason: string;

  constructor(reason: string) {
    super(`a function that ${reason}`);
    this.reason = reason;
  }
}

/** The names of the variables into which tsx and vitest compile `import` statements. */
const compiledImport = /^(import_\w+|__vi(te_ssr)?_import_(\d+|meta)__)$/;

/** An error message names at most this many of the variables that lead to a value. */
const longestTrail = 3;

function inspect(value: object): FunctionOrigin | undefined {
  try {
    return inspectFunction(value);
  } catch (error) {
    throw new Unsendable(`a function whose captures cannot be read in this runtime (${messageOf(error)})`);
  }
}

/** Whether a captured variable holds a module's exports. */
function isModule(name: string, value: unknown): value is object {
  if (typeof value !== "object" || value === null || findReference(value)) return false;
  // In tslab, what earlier cells declared is in a Proxy named exports.
  return (
    (name === "exports" && types.isProxy(value)) ||
    compiledImport.test(name) ||
    types.isModuleNamespaceObject(value) ||
    Object.hasOwn(value, "__esModule")
  );
}

/** What a worker should load in place of a captured variable, where its value alone does not show that. */
function loadedInstead(name: string, value: unknown, url: string): Special | undefined {
  if (name === "require" && typeof value === "function" && "resolve" in value)
    return { kind: "loader", style: "require", url };
  if (name === "__vite_ssr_dynamic_import__") return { kind: "loader", style: "import", url };
  const reference = isModule(name, value)
    ? findWrappedBuiltin(value)
    : findImportedPrimitive(url, name, value);
  return reference && { kind: "reference", reference };
}

/** Reduces a module to the exports that a function uses. Any other value is returned as it is. */
function usedExports(name: string, { members }: VariableUse, value: unknown): unknown {
  return members && isModule(name, value)
    ? Object.fromEntries([...members].map((member) => [member, Reflect.get(value, member)]))
    : value;
}

/** Serialises the functions that a `Serializer` meets within one value. */
export class ClosureSerializer {
  /** The folders of the installed packages whose code was met. Their exports may need indexing. */
  readonly packages = new Set<string>();
  /** The last few variables that lead from the task's function to the value being serialised, for error messages. */
  #trail: readonly string[] = [];
  #hasIndexed = false;

  /** The `intercept` rule for captured values, among which functions and modules' exports may appear anywhere. */
  readonly intercept = (value: object, serializer: Serializer): Special | undefined => {
    if (typeof value === "function" && !types.isProxy(value))
      return this.serializeFunction(value, serializer);
    const reference = this.#findReference(value);
    if (reference) return reference;
    if (!isPlainObject(value) && !(value instanceof Lazy) && !types.isProxy(value))
      this.#notePackageOf(value.constructor);
    return undefined;
  };

  /** Serialises a function's source now, and defers its captures. */
  readonly serializeFunction = (value: object, serializer: Serializer): Special => {
    const reference = this.#findReference(value);
    if (reference) return reference;
    const analysis = analyse(value);
    const origin = analysis.source === "" ? undefined : inspect(value);
    this.#notePackage(origin);
    if (!origin || origin.url.startsWith("node:"))
      throw new Unsendable(`a function that ${analysis.obstacle ?? "Node itself made"}`);
    const prototype: unknown = Reflect.get(value, "prototype");
    if (!isPrimitive(prototype) && Object.keys(prototype).length > 0)
      throw new Unsendable("a constructor whose prototype has been added to");

    const { source, positionOffset, superclass } = analysis;
    const name: unknown = Reflect.get(value, "name");
    const serialized: SerializedFunction = {
      source,
      superclass,
      name: typeof name === "string" ? name : "",
      url: origin.url,
      line: origin.line,
      column: origin.column - positionOffset,
      captures: new Map(),
      properties: new Map(),
    };
    const trail = this.#trail;
    serializer.defer(() => {
      this.#serializeCaptures(value, analysis, origin, trail, serialized, serializer);
    });
    return { kind: "function", serialized };
  };

  #findReference(value: object): Special | undefined {
    if (!this.#hasIndexed) indexLoadedModules();
    this.#hasIndexed = true;
    const reference = findReference(value);
    return reference && { kind: "reference", reference };
  }

  #notePackage(origin: FunctionOrigin | undefined): void {
    const folder = packageOf(origin?.url ?? "");
    if (folder !== undefined) this.packages.add(folder);
  }

  #notePackageOf(constructor: unknown): void {
    if (
      typeof constructor === "function" &&
      !findReference(constructor) &&
      !isNdArrayClassName(constructor.name)
    )
      this.#notePackage(inspect(constructor));
  }

  #serializeCaptures(
    value: object,
    { uses }: SourceAnalysis,
    origin: FunctionOrigin,
    trail: readonly string[],
    serialized: SerializedFunction,
    serializer: Serializer,
  ): void {
    const within =
      trail.length === 0 ? "" : ` (by way of ${trail.slice(-longestTrail).map(show).join(", ")})`;
    const serializeUnder = (variable: string, item: unknown): unknown => {
      this.#trail = [...trail.slice(-longestTrail), variable];
      try {
        return serializer.serialize(item);
      } catch (error) {
        throw error instanceof Unsendable
          ? new UnsendableFunction(`captures ${show(variable)}${within}, which holds ${error.message}`)
          : error;
      }
    };

    for (const [name, use] of uses) {
      const scope =
        origin.scopes.find((candidate) => name in candidate) ??
        (isUsersGlobal(origin.globals, name) ? origin.globals : undefined);
      // V8 does not retain the variable that named a class's superclass, so that is read from the class's
      // prototype.
      if (!scope && name !== serialized.superclass) continue;
      const captured: unknown = name === serialized.superclass ? Object.getPrototypeOf(value) : scope?.[name];
      if (visiblyWrites(use, captured))
        throw new UnsendableFunction(`writes to the captured variable ${show(name)}${within}`);
      const loaded = loadedInstead(name, captured, origin.url);
      serialized.captures.set(
        name,
        loaded ? serializer.mark(loaded) : serializeUnder(name, usedExports(name, use, captured)),
      );
    }
    for (const [name, item] of Object.entries(value))
      serialized.properties.set(name, serializeUnder(serialized.name, item));
  }
}
