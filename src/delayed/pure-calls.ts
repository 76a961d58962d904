// Recognises equal calls of a pure function, so that they can share one task. Dask does this with `tokenize`.
import { types } from "node:util";

import { getOrInsert, isList, isPlainObject, lookUp } from "../core/lists.js";
import { Lazy } from "../graph/lazy.js";
import { deepestNesting } from "../graph/structure.js";
import type { Input } from "../graph/task.js";
import { isPrimitive } from "../scheduler/serialization/format.js";
import type { DelayedCall } from "./recipe.js";

/** The entries of a container that is compared by its content. Any other value has none. */
function entriesOf(value: unknown): (readonly [unknown, unknown])[] | undefined {
  if (types.isMap(value) || isList(value)) return [...value.entries()];
  return isPlainObject(value) ? Object.entries(value) : undefined;
}

/**
 * Makes keys that are equal for equal calls. Lists, Maps, plain objects and dates are compared by content, and
 * everything else by identity.
 */
export class CallKeys {
  readonly #outputOf: (lazy: Lazy) => Input;
  readonly #identities = new Map<unknown, number>();

  /** Lazy values are compared by their `outputOf`, so that equal calls of equal calls are equal too. */
  constructor(outputOf: (lazy: Lazy) => Input) {
    this.#outputOf = outputOf;
  }

  keyOf({ callee, parameters }: DelayedCall): string {
    return this.#keyOf([callee.callee, callee.isLocal, parameters], new Map(), 0);
  }

  /** `seen` numbers the containers met so far, so that a cycle ends. */
  #keyOf(value: unknown, seen: Map<unknown, number>, depth: number): string {
    if (typeof value === "string") return JSON.stringify(value);
    if (isPrimitive(value)) return `${typeof value} ${Object.is(value, -0) ? "-0" : String(value)}`;
    if (types.isDate(value)) return `date ${value.getTime()}`;
    const entries = entriesOf(value);
    if (!entries || depth > deepestNesting) {
      const identity = value instanceof Lazy ? this.#outputOf(value) : value;
      return `#${getOrInsert(this.#identities, identity, () => this.#identities.size)}`;
    }
    if (seen.has(value)) return `^${lookUp(seen, value)}`;
    seen.set(value, seen.size);
    const keys = entries.map(
      (entry) => `${this.#keyOf(entry[0], seen, depth + 1)}:${this.#keyOf(entry[1], seen, depth + 1)}`,
    );
    return `${Object.prototype.toString.call(value)}{${keys.join()}}`;
  }
}
