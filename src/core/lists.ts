import { itemsPerStep, type Steps, withoutPausing } from "./steps.js";

/** An item that must be there. Indexing alone would give `undefined` and let a fault spread. */
export function at<T>(list: ArrayLike<T>, index: number): T {
  const item = list[index];
  if (item === undefined) throw new RangeError(`tilewise expected an item at ${index} of ${list.length}`);
  return item;
}

/** The value under a key that must be there. */
export function lookUp<K, V>(map: ReadonlyMap<K, V>, key: K): V {
  const value = map.get(key);
  if (value === undefined) throw new RangeError("tilewise expected a key that its map lacks");
  return value;
}

/** The value under a key, made and stored first if there is none. */
export function getOrInsert<K, V>(
  map: { get(key: K): V | undefined; set(key: K, value: V): unknown },
  key: K,
  make: () => V,
): V {
  const found = map.get(key);
  if (found !== undefined) return found;
  const made = make();
  map.set(key, made);
  return made;
}

/** The integers from 0 up to `length`. */
export function range(length: number): number[] {
  const integers: number[] = [];
  for (let integer = 0; integer < length; integer++) integers.push(integer);
  return integers;
}

export function sum(values: readonly number[]): number {
  return values.reduce((total, value) => total + value, 0);
}

export function product(values: readonly number[]): number {
  return values.reduce((total, value) => total * value, 1);
}

/** The largest value, or `floor` if that is larger. Unlike a spread into Math.max, it takes any length. */
export function largest(values: readonly number[], floor = 0): number {
  return values.reduce((most, value) => Math.max(most, value), floor);
}

/** The first item with the highest score. */
export function maxBy<T>(items: readonly T[], score: (item: T) => number): T | undefined {
  const scores = items.map(score);
  return items[scores.indexOf(largest(scores, -Infinity))];
}

export function sameItems<T>(first: readonly T[], second: readonly T[]): boolean {
  return first.length === second.length && first.every((item, index) => item === second[index]);
}

/** `Array.isArray`, for types that include read-only lists. */
export function isList(value: unknown): value is readonly unknown[] {
  return Array.isArray(value);
}

/** Whether a value is an object literal, from this realm or another (a notebook cell, say). */
export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== "object" || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * Everything reachable from `roots`, each after all its inputs, depth first.
 * It keeps its own stack, since graphs are deeper than JavaScript's.
 */
export function topologicalOrder<T>(roots: Iterable<T>, inputsOf: (item: T) => readonly T[]): T[] {
  return withoutPausing(topologicalOrderInSteps(roots, inputsOf));
}

/** Does what `topologicalOrder` does, and can pause, for a graph that may be large. */
export function* topologicalOrderInSteps<T>(
  roots: Iterable<T>,
  inputsOf: (item: T) => readonly T[],
): Steps<T[]> {
  const ordered: T[] = [];
  const seen = new Set<T>();
  const stack: { item: T; inputs: readonly T[]; next: number }[] = [];
  const enter = (item: T): void => {
    if (seen.has(item)) return;
    seen.add(item);
    stack.push({ item, inputs: inputsOf(item), next: 0 });
  };
  let moves = 0;
  for (const root of roots) {
    enter(root);
    for (let top = stack.at(-1); top; top = stack.at(-1)) {
      if (top.next < top.inputs.length) {
        top.next++;
        enter(at(top.inputs, top.next - 1));
      } else {
        ordered.push(top.item);
        stack.pop();
      }
      moves++;
      if (moves % itemsPerStep === 0) yield;
    }
  }
  return ordered;
}

/** The items at some places of a list. */
export const pick = <T>(list: readonly T[], places: readonly number[]): T[] =>
  places.map((place) => at(list, place));

/** A list in parts of `length`, of which the last may be shorter. */
export function inGroups<T>(list: readonly T[], length: number): T[][] {
  return range(Math.ceil(list.length / length)).map((group) =>
    list.slice(group * length, (group + 1) * length),
  );
}

/** The items of a list whose places are not among `places`. */
export const omit = <T>(list: readonly T[], places: readonly number[]): T[] =>
  list.filter((_, place) => !places.includes(place));
