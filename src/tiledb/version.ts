// One version of an array: the names of all that a reader of it sees.
//
// libtiledb reopens an array by timestamp alone, and after a replace or a vacuum reads fill values without a word.
// So we note what an array held when it was opened, and compare that with what it holds at every later open.
import type { RawSchema } from "../core/addon-types.js";
import { TilewiseError } from "../core/errors.js";
import { largest } from "../core/lists.js";
import type { ArrayFolder } from "./files.js";
import type { ArrayListing, Log, Merges } from "./listing.js";
import {
  firstTimeOf,
  idOf,
  keepsCellTimes,
  lastTimeOf,
  liesInside,
  overlaps,
  spansTime,
  type Window,
} from "./names.js";

export interface Version {
  readonly window: Window;
  /** The schemas, fragments and deletions in the window, those that a consolidation has merged included. */
  readonly names: readonly string[];
  /** The names that a consolidation in the window stands in for, and which a vacuum may take without harm. */
  readonly merged: readonly string[];
  /** The names that had vacuum files, and so merge others. */
  readonly consolidations: readonly string[];
  readonly kind: "dense" | "sparse" | "duplicates";
}

/** The part of an array's listing that says what its readers see. */
export type Contents = Log & Pick<ArrayListing, "schemas">;

export function arrayKindOf({ sparse, allowsDuplicates }: RawSchema): Version["kind"] {
  if (!sparse) return "dense";
  return allowsDuplicates ? "duplicates" : "sparse";
}

/** The schemas and commits that bear on a window. The first schema serves all times before it. */
export function namesWithin(window: Window, { schemas, names }: Contents): string[] {
  return [
    ...schemas.filter((name, index) => index === 0 || lastTimeOf(name) <= window[1]),
    ...names.filter((name) => overlaps(name, window)),
  ].sort();
}

/** Ends a window at the newest of some names, and not at the clock's time, so that any later write falls outside. */
export function narrowWindow([start, end]: Window, names: readonly string[]): Window {
  return [start, Math.min(largest(names.map(lastTimeOf), Math.max(start, 1)), end)];
}

/** Whether libtiledb reads a merged fragment in place of its inputs. Only one that keeps cells' times can be cut. */
export function isUsed(fragment: string, { window, kind }: Pick<Version, "window" | "kind">): boolean {
  return kind !== "dense" && keepsCellTimes(fragment)
    ? overlaps(fragment, window)
    : liesInside(fragment, window);
}

export function pinVersion(
  contents: Contents,
  merges: Merges,
  window: Window,
  kind: Version["kind"],
): Version {
  const names = namesWithin(window, contents);
  const consolidations = names.filter((name) => merges.has(name));
  const merged = consolidations
    .filter((name) => isUsed(name, { window, kind }))
    .flatMap((name) => merges.get(name) ?? []);
  return { window, names, merged, consolidations, kind };
}

/**
 * Throws if a window needs history that has been vacuumed. A merged fragment that a window cuts is left out, so once
 * its inputs have gone, their cells would read as fill.
 */
export function checkHistory(
  { operation, uri }: ArrayFolder,
  log: Log,
  merges: Merges,
  version: Pick<Version, "window" | "kind">,
): void {
  const present = new Set(log.names);
  const cut = log.names.find(
    (name) =>
      spansTime(name) &&
      overlaps(name, version.window) &&
      !isUsed(name, version) &&
      !merges.get(name)?.every((input) => present.has(input)),
  );
  if (cut === undefined) return;
  const problem = `the history of ${uri} from ${firstTimeOf(cut)} to ${lastTimeOf(cut)} has been consolidated and vacuumed`;
  throw new TilewiseError("VERSION_CHANGED", operation, problem, {
    received: uri,
    remedy: "Give a timestamp that takes in all of that time, or none of it.",
  });
}

export function changedError({ operation, uri }: ArrayFolder, change: string): TilewiseError {
  return new TilewiseError(
    "VERSION_CHANGED",
    operation,
    `${uri} has changed since it was opened: ${change}`,
    {
      received: uri,
      remedy: "Open it again to see what it holds now.",
    },
  );
}

export const vacuumedAway = "the version that was opened has been vacuumed";
export const backdatedWrite =
  "a write has landed beneath the version that was opened, at an earlier timestamp";

/** What has become of a version, if the array no longer has all of it. */
export function findLoss({ names, merged }: Version, listing: ArrayListing): string | undefined {
  const present = new Set([...listing.schemas, ...listing.names, ...merged]);
  const missing = names.filter((name) => !present.has(name));
  if (listing.schemaFiles.length === 0) return "it does not exist any more";
  if (missing.length === 0) return undefined;
  // Only a replacement removes a schema, which has no format at the end of its name.
  const isReplaced =
    missing.length === names.length || missing.some((name) => /^__\d+_\d+_[\da-f]{32}$/.test(name));
  return isReplaced ? "it has been replaced" : vacuumedAway;
}

/** The names in a version's window that it does not have. A schema that was copied to an earlier time is not new. */
export function findArrivals({ window, names }: Version, listing: ArrayListing): string[] {
  const known = new Set(names);
  const schemaIds = new Set(listing.schemas.filter((name) => known.has(name)).map(idOf));
  return namesWithin(window, listing).filter(
    (name) => !known.has(name) && (listing.commits.has(name) || !schemaIds.has(idOf(name))),
  );
}

/**
 * Whether some arrivals merely merge what a version has. An arrival that merges another brings nothing that the other
 * does not, so each is judged alone.
 */
export function onlyMerge({ window, names }: Version, arrivals: readonly string[], merges: Merges): boolean {
  const accounted = new Set([...names, ...arrivals]);
  const isAccounted = (name: string): boolean => accounted.has(name) || !overlaps(name, window);
  return arrivals.every((name) => merges.get(name)?.every(isAccounted));
}
