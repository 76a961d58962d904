// A set of the values of one column, as the places where it starts and stops.
import { range } from "../../core/lists.js";
import { compareKeys, type SortKey } from "./keys.js";

export interface ValueSet {
  /** Whether it has the values below the first cut. */
  readonly startsInside: boolean;
  /** In rising order. At each, that value included, the set passes from inside to outside or back. */
  readonly cuts: readonly SortKey[];
}

/** From `low` up to but without `stop`. A missing end is open. */
export type Interval = readonly [low: SortKey | undefined, stop: SortKey | undefined];

export const allValues: ValueSet = { startsInside: true, cuts: [] };
export const noValues: ValueSet = { startsInside: false, cuts: [] };

export const complement = ({ startsInside, cuts }: ValueSet): ValueSet => ({
  startsInside: !startsInside,
  cuts,
});

export function valuesIn([low, stop]: Interval): ValueSet {
  if (low !== undefined && stop !== undefined && low >= stop) return noValues;
  return { startsInside: low === undefined, cuts: [low, stop].filter((cut) => cut !== undefined) };
}

function inAtLeast(sets: readonly ValueSet[], needed: number): ValueSet {
  const changes = sets
    .flatMap(({ startsInside, cuts }) =>
      cuts.map((cut, place) => [cut, startsInside === (place % 2 === 0) ? -1 : 1] as const),
    )
    .sort(([first], [second]) => compareKeys(first, second));
  let count = sets.filter((set) => set.startsInside).length;
  const [startsInside, cuts] = [count >= needed, [] as SortKey[]];
  for (const [place, [cut, change]] of changes.entries()) {
    count += change;
    const next = changes[place + 1];
    if ((!next || next[0] > cut) && count >= needed !== (startsInside === (cuts.length % 2 === 0)))
      cuts.push(cut);
  }
  return { startsInside, cuts };
}

export const unionOf = (sets: readonly ValueSet[]): ValueSet => inAtLeast(sets, 1);
export const intersectionOf = (sets: readonly ValueSet[]): ValueSet => inAtLeast(sets, sets.length);

export function intervalsOf({ startsInside, cuts }: ValueSet): Interval[] {
  const ends = startsInside ? [undefined, ...cuts] : cuts;
  return range(Math.ceil(ends.length / 2)).map((place) => [ends[2 * place], ends[2 * place + 1]]);
}

/** The set with its gaps filled. */
export function hullOf(set: ValueSet): ValueSet {
  const intervals = intervalsOf(set);
  return intervals.length < 2 ? set : valuesIn([intervals[0]?.[0], intervals.at(-1)?.[1]]);
}

function cutsUpTo(cuts: readonly SortKey[], key: SortKey): number {
  let [low, high] = [0, cuts.length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (key >= (cuts[middle] as SortKey)) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const hasValue = ({ startsInside, cuts }: ValueSet, key: SortKey): boolean =>
  startsInside === (cutsUpTo(cuts, key) % 2 === 0);

/** Whether the set has any value from `low` to `high`, both included. */
export const meetsRange = (set: ValueSet, low: SortKey, high: SortKey): boolean =>
  hasValue(set, low) || cutsUpTo(set.cuts, high) > cutsUpTo(set.cuts, low);
