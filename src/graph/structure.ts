// Walks the nested containers (arrays, plain objects and Maps) in which users pass lazy values.
import { types } from "node:util";

import { TilewiseError } from "../core/errors.js";
import { isList, isPlainObject } from "../core/lists.js";
import { Lazy } from "./lazy.js";

/** Containers nested deeper than this are refused, well before the stack would overflow. */
export const deepestNesting = 500;

export function nestingError(operation: string): TilewiseError {
  return new TilewiseError(
    "TOO_LARGE",
    operation,
    `a value is nested more than ${deepestNesting} levels deep`,
  );
}

/** V8 holds no more items than this, so a longer list is mostly holes, which would take minutes to visit. */
const longestList = 2 ** 27;

/** Makes an empty list of the same length as `list`, to copy it into. */
export function blankLike(operation: string, list: readonly unknown[]): unknown[] {
  if (list.length <= longestList) return new Array<unknown>(list.length);
  throw new TilewiseError(
    "TOO_LARGE",
    operation,
    `a list is ${list.length} long, and the limit is ${longestList}`,
  );
}

/** Sets a field even if it is named `__proto__`. */
export function setField(target: object, name: string, value: unknown): void {
  if (name === "__proto__")
    Object.defineProperty(target, name, { value, enumerable: true, writable: true, configurable: true });
  else (target as Record<string, unknown>)[name] = value;
}

/** A copy of nested arrays, plain objects and Maps, with each lazy value inside them replaced. */
export function replaceLazies(
  operation: string,
  structure: unknown,
  replace: (lazy: Lazy) => unknown,
): unknown {
  const copies = new Map<object, unknown>();
  const visit = (value: unknown, depth: number): unknown => {
    if (typeof value !== "object" || value === null) return value;
    if (value instanceof Lazy) return replace(value);
    if (copies.has(value)) return copies.get(value);
    if (depth > deepestNesting) throw nestingError(operation);
    if (types.isPromise(value)) {
      throw new TilewiseError("INVALID_ARGUMENT", operation, "it was given a promise", {
        remedy: "Await it first.",
      });
    }
    if (types.isMap(value)) {
      const copy = new Map<unknown, unknown>();
      copies.set(value, copy);
      for (const [key, item] of value) copy.set(key, visit(item, depth + 1));
      return copy;
    }
    if (!isList(value) && !isPlainObject(value)) return value;
    const copy = isList(value) ? blankLike(operation, value) : {};
    copies.set(value, copy);
    for (const [name, item] of Object.entries(value)) setField(copy, name, visit(item, depth + 1));
    return copy;
  };
  return visit(structure, 0);
}
