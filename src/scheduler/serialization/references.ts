// Finds the values that a worker can import for itself: exports of tilewise, of Node and of installed packages.
import { readFileSync } from "node:fs";
import { createRequire, isBuiltin } from "node:module";
import { setTimeout as delay } from "node:timers/promises";
import { types } from "node:util";
import { isMainThread, parentPort, threadId, workerData } from "node:worker_threads";

import { at, getOrInsert, isPlainObject } from "../../core/lists.js";
import { installation } from "../installation.js";
import { knownModules } from "./inspection.js";
import { isPrimitive, type Reference } from "./packed.js";

const load = createRequire(import.meta.url);
const references = new WeakMap<object, Reference>();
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

function note(
  value: unknown,
  reference: Reference,
  depth: number,
  wanted: (value: object) => boolean,
  readsGetters = false,
): void {
  if (isPrimitive(value) || typeof value === "symbol") return;
  if (wanted(value) && !references.has(value)) references.set(value, reference);
  if (depth === 0 || ArrayBuffer.isView(value) || Array.isArray(value)) return;
  for (const name of Object.getOwnPropertyNames(value)) {
    try {
      // Node's getters load modules or print warnings. A package's are how compilers write exports.
      const member: unknown = readsGetters
        ? Reflect.get(value, name)
        : Object.getOwnPropertyDescriptor(value, name)?.value;
      if (name !== "prototype" && name !== "constructor")
        note(member, { ...reference, path: [...reference.path, name] }, depth - 1, wanted);
    } catch {
      // An export that is not initialised yet cannot have been captured.
    }
  }
}

const isFunction = (value: object): boolean => typeof value === "function";
/** A package's plain data may have been changed by the program, so that is sent rather than imported. */
function hasBehaviour(value: object): boolean {
  if (isPlainObject(value))
    return Object.values(Object.getOwnPropertyDescriptors(value)).some(
      (field) => typeof field.value === "function",
    );
  return !(Array.isArray(value) || ArrayBuffer.isView(value) || types.isMap(value) || types.isSet(value));
}

function once(key: string, work: () => void): void {
  if (indexed.has(key)) return;
  indexed.add(key);
  work();
}

/** Lets functions capture the exports of one of our further entry points, wherever the package lies. */
export function indexEntry(url: string, exports: object): void {
  note(exports, { module: url, path: [] }, 1, () => true);
}

function indexRuntime(): void {
  once("tilewise", () => {
    note(installation().exports?.(), { module: "tilewise", path: [] }, 2, () => true);
    for (const name of Object.getOwnPropertyNames(globalThis).filter(
      (item) => !isUsersGlobal(globalThis, item),
    )) {
      const isRead = /^(process|Buffer|performance)$/.test(name);
      const value: unknown = isRead
        ? Reflect.get(globalThis, name)
        : Object.getOwnPropertyDescriptor(globalThis, name)?.value;
      note(
        value,
        { module: "", path: [name] },
        value === globalThis ? 0 : 1,
        (member) => member === value || isFunction(member) || member === process.env,
      );
    }
  });
  for (const entry of (process as unknown as { moduleLoadList?: string[] }).moduleLoadList ?? []) {
    const name = entry.replace("NativeModule ", "");
    if (!isBuiltin(name) || name.startsWith("_")) continue;
    once(name, () => {
      note(load(name), { module: name, path: [], isCommonJS: true }, 1, hasBehaviour);
    });
  }
}

/** The folder of the installed package that a file belongs to. */
export const packageOf = (url: string): string | undefined =>
  /^.*\/node_modules\/(@[^/]+\/)?[^/]+\//.exec(url)?.[0];

function indexCommonJS(): void {
  for (const [path, module] of Object.entries(load.cache)) {
    if (!module?.loaded || packageOf(path) === undefined) continue;
    once(path, () => {
      note(
        module.exports,
        { module: path, path: [], isCommonJS: true },
        1,
        hasBehaviour,
        "__esModule" in Object(module.exports),
      );
    });
  }
}

/** Call before a run's first search, since the program may have loaded modules since the last. */
export function indexLoadedModules(): void {
  indexRuntime();
  indexCommonJS();
}

export const findReference = (value: object): Reference | undefined => references.get(value);

const modulesOf = (folder: string): string[] =>
  knownModules().filter((url) => url.startsWith(folder) && !indexed.has(url));

export const hasUnindexedModules = (folder: string): boolean => modulesOf(folder).length > 0;

/** An ES module's exports can be had only by importing it again, which is quick, as it is loaded already. */
export async function indexPackage(folder: string): Promise<void> {
  // Shorter paths first, since those are likelier to be the package's entry points.
  const urls = modulesOf(folder).sort((first, second) => first.length - second.length);
  // A module that is itself waiting for this run, in a top-level await, would never answer.
  const giveUp = new AbortController();
  const patience = delay(2000, undefined, { signal: giveUp.signal }).catch(() => undefined);
  const namespaces = await Promise.all(
    urls.map((url) => Promise.race([import(/* @vite-ignore */ url).catch(() => undefined), patience])),
  );
  giveUp.abort();
  for (const [index, url] of urls.entries()) {
    once(url, () => {
      note(namespaces[index], { module: url, path: [] }, 1, hasBehaviour);
    });
  }
}

const namedImports =
  /(?:import|const|let|var)\s*(?:\w+\s*,\s*)?\{([^{}]*)\}\s*(?:from|=\s*(?:require|await\s+import)\s*\()\s*["']((?:node:)?(?:worker_threads|process))["']/g;
const importsByFile = new Map<string, ReadonlyMap<string, Reference>>();

function readImports(url: string): Map<string, Reference> {
  let source = "";
  try {
    source = readFileSync(url.startsWith("file:") ? new URL(url) : url, "utf8");
  } catch {
    // It has no file.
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
 * Some of Node's exports, such as `threadId`, are primitives that differ from worker to worker. A primitive has
 * no identity to know it by, so we look for its import in the function's file.
 */
export function findImportedPrimitive(url: string, name: string, value: unknown): Reference | undefined {
  if (![threadId, isMainThread, parentPort, workerData, process.pid, process.ppid].includes(value))
    return undefined;
  const reference = getOrInsert(importsByFile, url, () => readImports(url)).get(name);
  return reference && Reflect.get(load(reference.module) as object, at(reference.path, 0)) === value
    ? reference
    : undefined;
}

/** A compiler's wrapper of one of Node's modules, or the namespace of one. */
export function findWrappedBuiltin(value: object): Reference | undefined {
  const inner: unknown = Reflect.get(value, "default");
  const reference = isPrimitive(inner) ? undefined : references.get(inner);
  const module =
    reference?.module === "" ? reference.path.join() : reference?.path.length === 0 ? reference.module : "";
  return isBuiltin(module) ? { module, path: [] } : undefined;
}
