import { types } from "node:util";

import { isList } from "../../core/lists.js";
import { isStridedArray } from "../../core/ndarrays.js";
import type { Path, Use } from "./analysis.js";

const anyMutator = /^(push|pop|shift|unshift|splice|sort|reverse|fill|copyWithin|set|add|delete|clear)$/;

/** The methods by which a built-in object changes itself. */
function mutatorsOf(value: unknown): RegExp | undefined {
  if (isList(value) || types.isMap(value) || types.isSet(value)) return anyMutator;
  if (ArrayBuffer.isView(value)) return /^(sort|reverse|fill|copyWithin|set\w*|write\w*|swap\d+)$/;
  if (types.isDate(value)) return /^set/;
  return isStridedArray(value) ? /^set$/ : undefined;
}

/** Where a path depends on a key, the first entry stands for all. */
function follow(value: unknown, path: Path): unknown {
  return path.reduce<unknown>((holder, name) => {
    if (typeof holder !== "object" || holder === null) return undefined;
    return name !== undefined
      ? Reflect.get(holder, name)
      : isList(holder)
        ? holder[0]
        : Object.values(holder)[0];
  }, value);
}

/** Whether a function's source shows it changing a variable that has this value. */
export function visiblyWrites({ isWritten, calls }: Use, value: unknown): boolean {
  return isWritten || calls.some(({ path, method }) => mutatorsOf(follow(value, path))?.test(method));
}
