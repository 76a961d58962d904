// An index of the values that a worker can import for itself: the exports of tilewise, of Node and of installed
// packages. A function that captures one is sent a reference to it, rather than a copy.
import { readFileSync } from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { setTimeout as delay } from "node:timers/promises";
import { types } from "node:util";
import { isMainThread, parentPort, threadId, workerData } from "node:worker_threads";

import { at, getOrInsert, isPlainObject } from "../../core/lists.js";
import { getInstallation } from "../installation.js";
import { isPrimitive, type Reference } from "./format.js";
import { knownModules } from "./inspection.js";

const load = createRequire(import.meta.url);
const references = new WeakMap<object, Reference>();
/** The modules that have been indexed. */
const indexed = new Set<string>();

/** Node's own globals are not enumerable, apart from these. */
const enumerableGlobals =
  /^(global|(set|clear)(Immediate|Interval|Timeout)|queueMicrotask|structuredClone|atob|btoa|performance|fetch|crypto|navigator|(local|session)Storage)$/;

/** Whether a global is one that the user's program made, as a notebook's cell does. */
export function isUsersGlobal(globals: object, name: string): boolean {
  return (
    Object.prototype.propertyIsEnumerable.call(globals, name) &&
    !enumerableGlobals.test(name) &&
    !["console", "process", "Buffer"].includes(name)
  );
}

/** Indexes a value and its members to `depth` levels. The first reference found for a value is the one that is used. */
function indexValue(
  value: unknown,
  reference: Reference,
  depth: number,
  isWanted: (value: object) => boolean,
  readsGetters = false,
): void {
  if (isPrimitive(value) || typeof value === "symbol") return;
  if (isWanted(value) && !references.has(value)) references.set(value, reference);
  if (depth === 0 || ArrayBuffer.isView(value) || Array.isArray(value)) return;
  for (const name of Object.getOwnPropertyNames(value)) {
    try {
      // Node's getters load modules or print warnings, so they are avoided. A package's getters are compiled exports.
      const member: unknown = readsGetters
        ? Reflect.get(value, name)
        : Object.getOwnPropertyDescriptor(value, name)?.value;
      if (name !== "prototype" && name !== "constructor")
        indexValue(member, { ...reference, path: [...reference.path, name] }, depth - 1, isWanted);
    } catch {
      // An export that is not initialised yet cannot have been captured.
    }
  }
}

const isFunction = (value: object): boolean => typeof value === "function";

/**
 * Whether a value is more than plain data. Plain data is copied rather than imported, since the program may have
 * changed it.
 */
function hasBehaviour(value: object): boolean {
  if (isPlainObject(value))
    return Object.values(Object.getOwnPropertyDescriptors(value)).some(
      (field) => typeof field.value === "function",
    );
  return !(Array.isArray(value) || ArrayBuffer.isView(value) || types.isMap(value) || types.isSet(value));
}

function indexOnce(key: string, work: () => void): void {
  if (indexed.has(key)) return;
  indexed.add(key);
  work();
}

/** Indexes the exports of a further entry point, such as `tilewise/table`, wherever the package is installed. */
export function indexEntry(url: string, exports: object): void {
  indexValue(exports, { module: url, path: [] }, 1, () => true);
}

/** The globals that Node defines with getters, and that are safe to read. */
const globalsWithGetters = ["process", "Buffer", "performance"];

function indexGlobals(): void {
  for (const name of Object.getOwnPropertyNames(globalThis)) {
    if (isUsersGlobal(globalThis, name)) continue;
    const value: unknown = globalsWithGetters.includes(name)
      ? Reflect.get(globalThis, name)
      : Object.getOwnPropertyDescriptor(globalThis, name)?.value;
    const isWanted = (member: object): boolean =>
      member === value || isFunction(member) || member === process.env;
    indexValue(value, { module: "", path: [name] }, value === globalThis ? 0 : 1, isWanted);
  }
}

/** Indexes tilewise, the globals, and those of Node's modules that have been loaded. */
function indexRuntime(): void {
  indexOnce("tilewise", () => {
    indexValue(getInstallation().exports?.(), { module: "tilewise", path: [] }, 2, () => true);
    indexGlobals();
  });
  for (const entry of (process as unknown as { moduleLoadList?: string[] }).moduleLoadList ?? []) {
    const name = entry.replace("NativeModule ", "");
    // Modules such as _http_agent are internal, though they can be imported.
    if (!isBuiltin(name) || name.startsWith("_")) continue;
    indexOnce(name, () => {
      indexValue(load(name), { module: name, path: [], isCommonJS: true }, 1, hasBehaviour);
    });
  }
}

/** The folder of the installed package that a file belongs to. */
export const packageOf = (url: string): string | undefined =>
  /^.*\/node_modules\/(@[^/]+\/)?[^/]+\//.exec(url)?.[0];

function indexCommonJS(): void {
  for (const [path, module] of Object.entries(load.cache)) {
    if (!module?.loaded || packageOf(path) === undefined) continue;
    indexOnce(path, () => {
      indexValue(
        module.exports,
        { module: path, path: [], isCommonJS: true },
        1,
        hasBehaviour,
        "__esModule" in Object(module.exports),
      );
    });
  }
}

/**
 * Brings the index up to date. A run calls it before its first search, since the program may have loaded more modules.
 */
export function indexLoadedModules(): void {
  indexRuntime();
  indexCommonJS();
}

export const findReference = (value: object): Reference | undefined => references.get(value);

const modulesOf = (folder: string): string[] =>
  knownModules().filter((url) => url.startsWith(folder) && !indexed.has(url));

export const hasUnindexedModules = (folder: string): boolean => modulesOf(folder).length > 0;

/**
 * A module that is itself waiting for this run, in a top-level await, never finishes importing. It is skipped after
 * this long.
 */
const importTimeoutMilliseconds = 2000;

/** Indexes a package's ES modules. Their exports can be read only by importing them again, which is quick. */
export async function indexPackage(folder: string): Promise<void> {
  // Shorter paths go first, since they are likelier to be the package's entry points.
  const urls = modulesOf(folder).sort((first, second) => first.length - second.length);
  const timer = new AbortController();
  const timeout = delay(importTimeoutMilliseconds, undefined, { signal: timer.signal }).catch(
    () => undefined,
  );
  const namespaces = await Promise.all(
    urls.map((url) => Promise.race([import(/* @vite-ignore */ url).catch(() => undefined), timeout])),
  );
  timer.abort();
  for (const [index, url] of urls.entries()) {
    indexOnce(url, () => {
      indexValue(namespaces[index], { module: url, path: [] }, 1, hasBehaviour);
    });
  }
}

/** Matches an import or a destructuring `require` of names from `worker_threads` or `process`. */
const namedImports =
  /(?:import|const|let|var)\s*(?:\w+\s*,\s*)?\{([^{}]*)\}\s*(?:from|=\s*(?:require|await\s+import)\s*\()\s*["']((?:node:)?(?:worker_threads|process))["']/g;
const importsByFile = new Map<string, ReadonlyMap<string, Reference>>();

/** Finds the names that a file imports from `worker_threads` and `process`, by their local names. */
function readImports(url: string): Map<string, Reference> {
  let source = "";
  try {
    source = readFileSync(url.startsWith("file:") ? new URL(url) : url, "utf8");
  } catch {
    // A script without a file, such as a notebook's cell, has no imports to find.
  }
  const found = [...source.matchAll(namedImports)].flatMap(([, names = "", module = ""]) =>
    names.split(",").map((item): [string, Reference] => {
      const [exported = "", local = exported] = item.trim().split(/\s+as\s+|\s*:\s*/);
      return [local, { module, path: [exported], isCommonJS: true }];
    }),
  );
  return new Map(found);
}

/**
 * Finds a reference for a primitive export of Node's that differs from worker to worker, such as `threadId`. A
 * primitive has no identity to look up, so this looks for its import in the function's file.
 */
export function findImportedPrimitive(url: string, name: string, value: unknown): Reference | undefined {
  if (![threadId, isMainThread, parentPort, workerData, process.pid, process.ppid].includes(value))
    return undefined;
  const reference = getOrInsert(importsByFile, url, () => readImports(url)).get(name);
  return reference && Reflect.get(load(reference.module) as object, at(reference.path, 0)) === value
    ? reference
    : undefined;
}

/** Finds a reference for the namespace of one of Node's modules, or for a compiler's wrapper of one. */
export function findWrappedBuiltin(value: object): Reference | undefined {
  const inner: unknown = Reflect.get(value, "default");
  const reference = isPrimitive(inner) ? undefined : references.get(inner);
  if (!reference) return undefined;
  // A module such as `process` is indexed as the global of the same name.
  const isGlobal = reference.module === "";
  if (!isGlobal && reference.path.length > 0) return undefined;
  const module = isGlobal ? reference.path.join() : reference.module;
  return isBuiltin(module) ? { module, path: [] } : undefined;
}
