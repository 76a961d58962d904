// The functions whose calls can be deferred. A deferred node names its function, so that it can be serialised.
import { lookUp } from "../../core/lists.js";

/** A function of arrays whose shapes are known. */
export type ArrayFunction = (...parameters: never[]) => unknown;

interface Deferrable {
  readonly call: ArrayFunction;
  /** Whether its first parameter is to be computed, and given as a typed array. */
  readonly takesCells: boolean;
}

const deferrables = new Map<string, Deferrable>();

export function registerDeferrable(name: string, deferrable: Deferrable): void {
  if (deferrables.has(name)) throw new Error(`two functions are named ${name}`);
  deferrables.set(name, deferrable);
}

export const deferrableNamed = (name: string): Deferrable => lookUp(deferrables, name);
