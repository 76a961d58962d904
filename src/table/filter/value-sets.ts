// Sets of the values of one column, held as the boundaries at which they start and stop.
//
// For example, the integers where `a < 3 or a = 7` start inside, and have the boundaries 3, 7 and 8.
import { range } from "../../core/lists.js";
import { compareKeys, type SortKey } from "./keys.js";

export interface ValueSet {
  /** Whether the set has the values below its first boundary. */
  readonly startsInside: boolean;
  /** The values, in rising order, at which the set starts or stops. Each belongs with the values above it. */
  readonly boundaries: readonly SortKey[];
}

/** The values from `low` up to but without `stop`. An undefined end is unbounded. */
export type Interval = readonly [low: SortKey | undefined, stop: SortKey | undefined];

export const allValues: ValueSet = { startsInside: true, boundaries: [] };
export const noValues: ValueSet = { startsInside: false, boundaries: [] };

export const complement = ({ startsInside, boundaries }: ValueSet): ValueSet => ({
  startsInside: !startsInside,
  boundaries,
});

export function valuesInInterval([low, stop]: Interval): ValueSet {
  if (low !== undefined && stop !== undefined && low >= stop) return noValues;
  return {
    startsInside: low === undefined,
    boundaries: [low, stop].filter((boundary) => boundary !== undefined),
  };
}

/** The values that are in at least `needed` of some sets, found by a sweep over all their boundaries. */
function inAtLeast(sets: readonly ValueSet[], needed: number): ValueSet {
  const changes = sets
    .flatMap(({ startsInside, boundaries }) =>
      boundaries.map((boundary, place) => [boundary, startsInside === (place % 2 === 0) ? -1 : 1] as const),
    )
    .sort(([first], [second]) => compareKeys(first, second));
  let count = sets.filter((set) => set.startsInside).length;
  const startsInside = count >= needed;
  const boundaries: SortKey[] = [];
  for (const [place, [boundary, change]] of changes.entries()) {
    count += change;
    const next = changes[place + 1];
    const isLastAtKey = !next || next[0] > boundary;
    const wasInside = startsInside === (boundaries.length % 2 === 0);
    const isInside = count >= needed;
    if (isLastAtKey && isInside !== wasInside) boundaries.push(boundary);
  }
  return { startsInside, boundaries };
}

export const unionOf = (sets: readonly ValueSet[]): ValueSet => inAtLeast(sets, 1);
export const intersectionOf = (sets: readonly ValueSet[]): ValueSet => inAtLeast(sets, sets.length);

export function intervalsOf({ startsInside, boundaries }: ValueSet): Interval[] {
  const ends = startsInside ? [undefined, ...boundaries] : boundaries;
  return range(Math.ceil(ends.length / 2)).map((place) => [ends[2 * place], ends[2 * place + 1]]);
}

/** The smallest single interval that holds a set. */
export function boundingInterval(set: ValueSet): ValueSet {
  const intervals = intervalsOf(set);
  return intervals.length < 2 ? set : valuesInInterval([intervals[0]?.[0], intervals.at(-1)?.[1]]);
}

/** The number of boundaries that are at most `key`. */
function boundariesUpTo(boundaries: readonly SortKey[], key: SortKey): number {
  let low = 0;
  let high = boundaries.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (key >= (boundaries[middle] as SortKey)) low = middle + 1;
    else high = middle;
  }
  return low;
}

export const hasValue = ({ startsInside, boundaries }: ValueSet, key: SortKey): boolean =>
  startsInside === (boundariesUpTo(boundaries, key) % 2 === 0);

/** Whether the set has any value from `low` to `high`, both included. */
export const intersectsRange = (set: ValueSet, low: SortKey, high: SortKey): boolean =>
  hasValue(set, low) || boundariesUpTo(set.boundaries, high) > boundariesUpTo(set.boundaries, low);
