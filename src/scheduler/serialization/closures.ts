// Packs a function with everything that it captures, the functions that it calls included.
import { types } from "node:util";

import { messageOf, show } from "../../core/errors.js";
import { isPlainObject } from "../../core/lists.js";
import { Lazy } from "../../graph/lazy.js";
import { analyse, type Analysis, type Use } from "./analysis.js";
import { inspectFunction, type Origin } from "./inspection.js";
import { visiblyWrites } from "./mutators.js";
import { type Packer, Unsendable } from "./pack.js";
import { isPrimitive, type PackedFunction, type Special } from "./packed.js";
import {
  findImportedPrimitive,
  findReference,
  findWrappedBuiltin,
  indexLoadedModules,
  isUsersGlobal,
  packageOf,
} from "./references.js";

/** A function that cannot travel. `predicate` completes a sentence about it. */
export class Stuck extends Unsendable {
  readonly predicate: string;

  constructor(predicate: string) {
    super(`a function that ${predicate}`);
    this.predicate = predicate;
  }
}

/** What tsx and vitest turn `import` statements into. */
const compiledImport = /^(import_\w+|__vi(te_ssr)?_import_(\d+|meta)__)$/;

function inspect(value: object): Origin | undefined {
  try {
    return inspectFunction(value);
  } catch (error) {
    throw new Unsendable(`a function whose captures cannot be read in this runtime (${messageOf(error)})`);
  }
}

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

/** Of a module, only the exports that are used need travel. */
function usedPart(name: string, { members }: Use, value: unknown): unknown {
  return members && isModule(name, value)
    ? Object.fromEntries([...members].map((member) => [member, Reflect.get(value, member)]))
    : value;
}

export class ClosurePacker {
  /** The installed packages whose code was met, and which may have exported it. */
  readonly packages = new Set<string>();
  /** The variables that lead from the task's function to what is being packed. */
  #trail: readonly string[] = [];
  #hasIndexed = false;

  /** For `PackRules.intercept`, where functions and modules' exports may appear anywhere. */
  readonly intercept = (value: object, packer: Packer): Special | undefined => {
    if (typeof value === "function" && !types.isProxy(value)) return this.packFunction(value, packer);
    const reference = this.#find(value);
    if (reference) return reference;
    if (!isPlainObject(value) && !(value instanceof Lazy) && !types.isProxy(value))
      this.#notePackageOf(value.constructor);
    return undefined;
  };

  readonly packFunction = (value: object, packer: Packer): Special => {
    const reference = this.#find(value);
    if (reference) return reference;
    const analysis = analyse(value);
    const origin = analysis.source === "" ? undefined : inspect(value);
    this.#notePackage(origin);
    if (!origin || origin.url.startsWith("node:"))
      throw new Unsendable(`a function that ${analysis.obstacle ?? "Node itself made"}`);
    const prototype: unknown = Reflect.get(value, "prototype");
    if (!isPrimitive(prototype) && Object.keys(prototype).length > 0)
      throw new Unsendable("a constructor whose prototype has been added to");

    const { source, anchor, superclass } = analysis;
    const name: unknown = Reflect.get(value, "name");
    const packed: PackedFunction = {
      source,
      superclass,
      name: typeof name === "string" ? name : "",
      url: origin.url,
      line: origin.line,
      column: origin.column - anchor,
      captures: new Map(),
      properties: new Map(),
    };
    const trail = this.#trail;
    packer.defer(() => {
      this.#packCaptures(value, analysis, origin, trail, packed, packer);
    });
    return { kind: "function", packed };
  };

  #find(value: object): Special | undefined {
    if (!this.#hasIndexed) indexLoadedModules();
    this.#hasIndexed = true;
    const reference = findReference(value);
    return reference && { kind: "reference", reference };
  }

  #notePackage(origin: Origin | undefined): void {
    const folder = packageOf(origin?.url ?? "");
    if (folder !== undefined) this.packages.add(folder);
  }

  #notePackageOf(constructor: unknown): void {
    if (
      typeof constructor === "function" &&
      !findReference(constructor) &&
      !constructor.name.startsWith("View")
    )
      this.#notePackage(inspect(constructor));
  }

  #packCaptures(
    value: object,
    { uses }: Analysis,
    origin: Origin,
    trail: readonly string[],
    packed: PackedFunction,
    packer: Packer,
  ): void {
    const within = trail.length === 0 ? "" : ` (by way of ${trail.slice(-3).map(show).join(", ")})`;
    const packUnder = (variable: string, item: unknown): unknown => {
      this.#trail = [...trail.slice(-3), variable];
      try {
        return packer.pack(item);
      } catch (error) {
        throw error instanceof Unsendable
          ? new Stuck(`captures ${show(variable)}${within}, which holds ${error.message}`)
          : error;
      }
    };

    for (const [name, use] of uses) {
      const scope =
        origin.scopes.find((candidate) => name in candidate) ??
        (isUsersGlobal(origin.globals, name) ? origin.globals : undefined);
      // A class does not keep the variable that named its superclass.
      if (!scope && name !== packed.superclass) continue;
      const captured: unknown = name === packed.superclass ? Object.getPrototypeOf(value) : scope?.[name];
      if (visiblyWrites(use, captured))
        throw new Stuck(`writes to the captured variable ${show(name)}${within}`);
      const loaded = loadedInstead(name, captured, origin.url);
      packed.captures.set(
        name,
        loaded ? packer.mark(loaded) : packUnder(name, usedPart(name, use, captured)),
      );
    }
    for (const [name, item] of Object.entries(value))
      packed.properties.set(name, packUnder(packed.name, item));
  }
}
