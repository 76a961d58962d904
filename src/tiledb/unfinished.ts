// What a reader must know of commits that are under way, or whose writers died halfway.
//
// TileDB has no single step for some commits: cells with metadata, cells with a larger domain, and a merged fragment
// with the file that hides its inputs. A commit's journal is there from before its first step until after its last,
// so tilewise's readers find such a commit, and overlook it until it is whole.
import { setTimeout as delay } from "node:timers/promises";

import { mapConcurrently } from "../core/concurrency.js";
import { TilewiseError } from "../core/errors.js";
import type { Location } from "./contexts.js";
import { hasCode, isMissingFile } from "./file-errors.js";
import type { ArrayFolder } from "./files.js";
import { type ArrayListing, withoutSuffix } from "./listing.js";
import { connect } from "./location.js";
import { isSuperseded, readJournal } from "./writing/journal.js";
import { clearDeadWriters } from "./writing/recovery.js";
import { prefixInside } from "./writing/staging.js";
import { isTaken, pathsOf } from "./writing/steps.js";
import { findWriters, stagingFolders } from "./writing/writers.js";

export interface Unfinished {
  /** The names of the fragments, schemas and files of metadata that belong to half an update. */
  readonly updates: Set<string>;
  /** For each merged fragment that does not hide its inputs yet, the path of its staged vacuum file. */
  readonly vacuumFiles: Map<string, string>;
  /** Whether the array is being replaced file by file, so that what is left of it must not be read. */
  isAbsent: boolean;
}

/** Adds to `found` what the commit of one staging folder has half done, if anything. */
async function noteCommit(
  array: ArrayFolder,
  staging: string,
  listing: ArrayListing,
  found: Unfinished,
): Promise<void> {
  const names = await array.files.list(staging);
  if (!names.includes("journal") || !(names.includes("committed") || names.includes("undone"))) return;
  const journal = await readJournal(array, staging);
  if (typeof journal === "string" || journal.format !== 2 || isSuperseded(journal, listing)) return;
  const [first] = journal.steps;
  const last = journal.steps.at(-1);
  if (!first || !last || first === last) return;
  if (!names.includes("undone") && (await isTaken(array, staging, listing, last))) return;

  const hiding = journal.steps.filter((step) => step.kind === "move").filter(({ to }) => to.endsWith(".vac"));
  if (first.kind === "remove") {
    found.isAbsent ||= await isTaken(array, staging, listing, first);
  } else if (hiding.length > 0) {
    const folder = staging.slice(array.uri.length + 1);
    for (const { from, to } of hiding) found.vacuumFiles.set(withoutSuffix(to), `${folder}/${from}`);
  } else {
    for (const path of journal.steps.flatMap(pathsOf)) found.updates.add(withoutSuffix(path));
  }
}

/**
 * Finds the commits that are half done.
 * @param root The names in the array's own folder, listed after `listing`.
 */
export async function findUnfinished(
  array: ArrayFolder,
  root: readonly string[],
  listing: ArrayListing,
): Promise<Unfinished> {
  const found: Unfinished = { updates: new Set(), vacuumFiles: new Map(), isAbsent: false };
  await mapConcurrently(stagingFolders(prefixInside(array.uri), root), async (staging) => {
    try {
      await noteCommit(array, staging, listing, found);
    } catch (error) {
      // The commit has just ended, or its folder is another user's.
      if (!isMissingFile(error) && !hasCode(error, "EACCES")) throw error;
    }
  });
  return found;
}

/**
 * How often a reader waits for one commit, and its longest pause in milliseconds. The pauses add up to about half a
 * minute.
 */
const mostWaits = 40;
const longestPause = 1000;

/**
 * Waits a little for a commit that cannot be overlooked: a backdated one, since libtiledb selects by time alone, or
 * a consolidation whose rows would be read twice. If its writer is dead, this finishes it.
 */
export async function waitForCommit(operation: string, location: Location, waits: number): Promise<void> {
  if (waits >= mostWaits) {
    throw new TilewiseError("STORAGE", operation, `a commit to ${location.uri} is unfinished`, {
      received: location.uri,
      remedy: "If its writer has died, a write or a vacuum finishes it, at most 15 minutes after that.",
    });
  }
  await delay(Math.min(2 ** waits, longestPause));
  // A reader may well lack the right to change the array.
  await connect(operation, location, async (connection) => {
    const writers = await findWriters(connection.files, prefixInside(location.uri));
    if (!writers.some(({ isAlive, hasClaim }) => isAlive && hasClaim)) await clearDeadWriters(connection);
  }).catch(() => undefined);
}
