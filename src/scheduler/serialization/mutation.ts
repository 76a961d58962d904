// Decides from a function's source, and a captured variable's value, whether the function changes that variable.
import { types } from "node:util";

import { isList } from "../../core/lists.js";
import { isStridedArray } from "../../core/ndarrays.js";
import type { PropertyPath, VariableUse } from "./analysis.js";

const collectionMutators =
  /^(push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|set|add|delete|clear)$/;

/** Matches the names of the methods by which a built-in object changes itself. */
function mutatorsOf(value: unknown): RegExp | undefined {
  if (isList(value) || types.isMap(value) || types.isSet(value)) return collectionMutators;
  if (ArrayBuffer.isView(value)) return /^(sort|reverse|fill|copyWithin|set\w*|write\w*|swap\d+)$/;
  if (types.isDate(value)) return /^set/;
  return isStridedArray(value) ? /^set$/ : undefined;
}

/** The value at the end of a path. Where a name is computed at run time, the first entry stands for all. */
function valueAt(value: unknown, path: PropertyPath): unknown {
  return path.reduce<unknown>((holder, name) => {
    if (typeof holder !== "object" || holder === null) return undefined;
    if (name !== undefined) return Reflect.get(holder, name);
    return isList(holder) ? holder[0] : Object.values(holder)[0];
  }, value);
}

/** Whether a function's source shows it changing a variable that has this value. */
export function visiblyWrites({ isWritten, calls }: VariableUse, value: unknown): boolean {
  return isWritten || calls.some(({ path, method }) => mutatorsOf(valueAt(value, path))?.test(method));
}
