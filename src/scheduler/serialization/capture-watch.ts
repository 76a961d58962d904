// Detects writes to a function's captured variables. A worker has only copies of those, so a write would be lost
// silently. Freezing cannot protect Maps or typed arrays, and cannot say which variable was written to; comparing
// the values afterwards does both.
import { types } from "node:util";

import { show, TilewiseError } from "../../core/errors.js";
import { isList } from "../../core/lists.js";

/** The values that an object holds directly. */
function contentsOf(value: object): readonly unknown[] {
  if (isList(value)) return value;
  if (types.isMap(value) || types.isSet(value)) return [...value.keys(), ...value.values()];
  if (types.isDate(value)) return [value.getTime()];
  return value instanceof URL ? [value.href] : Object.entries(value).flat();
}

function isSame(now: readonly unknown[], before: readonly unknown[]): boolean {
  if (now.length !== before.length) return false;
  for (let index = 0; index < now.length; index++) if (!Object.is(now[index], before[index])) return false;
  return true;
}

/** The captured objects of one function, each with a snapshot to compare it with. */
export class CaptureWatch {
  readonly #task: string;
  readonly #watched: { variable: string; isUnchanged: () => boolean }[] = [];

  constructor(task: string) {
    this.#task = task;
  }

  get isEmpty(): boolean {
    return this.#watched.length === 0;
  }

  /** Watches an object that is reached from `variable`. For bytes, `original` is the copy to compare them with. */
  readonly add = (variable: string, value: object, original?: Uint8Array): void => {
    const before = original ? [] : contentsOf(value).slice();
    const isUnchanged = original
      ? () => Buffer.compare(value as Uint8Array, original) === 0
      : () => isSame(contentsOf(value), before);
    this.#watched.push({ variable, isUnchanged });
  };

  /** Throws if any watched object has changed. */
  readonly check = (): void => {
    const changed = this.#watched.find(({ isUnchanged }) => !isUnchanged());
    if (!changed) return;
    const problem = `the function changed the captured variable ${show(changed.variable)}, of which a worker has only a copy`;
    throw new TilewiseError("UNSENDABLE", this.#task, problem, {
      received: changed.variable,
      remedy: "Return the change instead, or give the function the option local: true.",
    });
  };
}
