// Serialises what a task throws. Structured cloning alone drops an error's name and fields, and fails on some of them.
import { types } from "node:util";

import { show, TaskError, TilewiseError } from "../../core/errors.js";
import { setField } from "../../graph/structure.js";

/** A thrown value as structured-clone data. */
export type SerializedThrow =
  | { readonly kind: "value"; readonly value: unknown }
  | {
      readonly kind: "error" | "tilewise" | "task";
      readonly name: string;
      readonly fields: readonly (readonly [name: string, enumerable: boolean, value: SerializedThrow])[];
    };

/** Errors nested deeper than this, as causes for example, retain only their message and stack. That ends cycles too. */
const longestChain = 8;
const builtInErrors: Readonly<Record<string, ErrorConstructor | undefined>> = {
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
};

/** Serialises the value that `read` gives. One that cannot be read or cloned becomes its description. */
function cloneOrDescribe(read: () => unknown, depth: number): SerializedThrow {
  let value: unknown;
  try {
    value = read();
    if (types.isNativeError(value) || value instanceof Error) return serializeError(value, depth);
    return { kind: "value", value: structuredClone(value) };
  } catch {
    return { kind: "value", value: show(value) };
  }
}

function kindOfError(error: Error): "error" | "tilewise" | "task" {
  if (error instanceof TaskError) return "task";
  return error instanceof TilewiseError ? "tilewise" : "error";
}

function serializeError(error: Error, depth: number): SerializedThrow {
  const kind = kindOfError(error);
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

export const serializeThrow = (thrown: unknown): SerializedThrow => cloneOrDescribe(() => thrown, 0);

export function deserializeThrow(serialized: SerializedThrow): unknown {
  if (serialized.kind === "value") return serialized.value;
  const blank = {
    task: () => new TaskError("", undefined),
    tilewise: () => new TilewiseError("INTERNAL", "", ""),
    error: () =>
      new ((Object.hasOwn(builtInErrors, serialized.name) && builtInErrors[serialized.name]) || Error)(),
  };
  const error = blank[serialized.kind]();
  if (error.name !== serialized.name) setField(error, "name", serialized.name);
  for (const [name, enumerable, value] of serialized.fields) {
    Object.defineProperty(error, name, {
      value: deserializeThrow(value),
      enumerable,
      writable: true,
      configurable: true,
    });
  }
  return error;
}
