// Errors as data. Structured cloning alone drops an error's name and fields, and fails on some of them.
import { types } from "node:util";

import { show, TaskError, TilewiseError } from "../core/errors.js";
import { setField } from "../graph/structure.js";

export type PackedThrow =
  | { readonly kind: "value"; readonly value: unknown }
  | {
      readonly kind: "error" | "tilewise" | "task";
      readonly name: string;
      readonly fields: readonly (readonly [name: string, enumerable: boolean, value: PackedThrow])[];
    };

const longestChain = 8;
const builtIn: Readonly<Record<string, ErrorConstructor | undefined>> = {
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
};

function cloneOrDescribe(read: () => unknown, depth: number): PackedThrow {
  let value: unknown;
  try {
    value = read();
    if (types.isNativeError(value) || value instanceof Error) return packError(value, depth);
    return { kind: "value", value: structuredClone(value) };
  } catch {
    return { kind: "value", value: show(value) };
  }
}

function packError(error: Error, depth: number): PackedThrow {
  const kind = error instanceof TaskError ? "task" : error instanceof TilewiseError ? "tilewise" : "error";
  const names = new Set([
    "message",
    "stack",
    ...(depth < longestChain ? Object.getOwnPropertyNames(error) : []),
  ]);
  const fields = [...names].map((name) => {
    const value = cloneOrDescribe(() => Reflect.get(error, name), depth + 1);
    return [name, Object.prototype.propertyIsEnumerable.call(error, name), value] as const;
  });
  return { kind, name: typeof error.name === "string" ? error.name : "Error", fields };
}

export const packThrow = (thrown: unknown): PackedThrow => cloneOrDescribe(() => thrown, 0);

export function unpackThrow(packed: PackedThrow): unknown {
  if (packed.kind === "value") return packed.value;
  const blank = {
    task: () => new TaskError("", undefined),
    tilewise: () => new TilewiseError("INTERNAL", "", ""),
    error: () => new ((Object.hasOwn(builtIn, packed.name) && builtIn[packed.name]) || Error)(),
  };
  const error = blank[packed.kind]();
  if (error.name !== packed.name) setField(error, "name", packed.name);
  for (const [name, enumerable, value] of packed.fields) {
    Object.defineProperty(error, name, {
      value: unpackThrow(value),
      enumerable,
      writable: true,
      configurable: true,
    });
  }
  return error;
}
