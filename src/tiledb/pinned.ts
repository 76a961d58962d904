// Opens a version of an array again, while other calls may be changing the array.
import { setTimeout as delay } from "node:timers/promises";

import type { ArrayHandle } from "../core/addon-types.js";
import { TilewiseError } from "../core/errors.js";
import { modes } from "./codes.js";
import type { Location } from "./contexts.js";
import { retryIfVacuumed } from "./file-errors.js";
import type { ArrayFolder } from "./files.js";
import { metadataFileName, schemaNameIn } from "./format/footer.js";
import { type ArrayListing, isDeletion, listArray, readMerges } from "./listing.js";
import { connect, type Connection } from "./location.js";
import { folderOf, lastTimeOf, namesItsSchema } from "./names.js";
import { findUnfinished, waitForCommit } from "./unfinished.js";
import {
  backdatedWrite,
  changedError,
  findArrivals,
  findLoss,
  isUsed,
  namesWithin,
  onlyMerge,
  type Version,
} from "./version.js";

/** A version of an array and where that is, as plain data from which any worker can open it again. */
export interface PinnedVersion {
  /** A digest that is equal for equal versions. It is made from the key among other things, so it must not be shown. */
  readonly identity: string;
  readonly location: Location;
  readonly version: Version;
}

/** Text that is equal for two listings under which libtiledb reads a version from the same files. */
const signatureOf = (names: readonly string[], consolidations: readonly string[]): string =>
  `${names.join()} ${consolidations.join()}`;

function signatureIn(listing: ArrayListing, { window }: Version): string {
  const names = namesWithin(window, listing);
  return signatureOf(
    names,
    names.filter((name) => listing.vacuumFiles.has(name)),
  );
}

/**
 * Throws if a consolidation has changed what a version reads. A merged fragment is written under the newest schema, and
 * may have been purged of rows that were deleted later.
 */
async function checkUnaltered(
  array: ArrayFolder,
  version: Version,
  listing: ArrayListing,
  merged: readonly string[],
): Promise<void> {
  const isLater = (name: string): boolean =>
    lastTimeOf(name) > version.window[1] && !version.names.includes(name);
  const used = merged.filter((name) => isUsed(name, version));
  if (
    used.length > 0 &&
    [...listing.commits].some(([name, { marker }]) => isDeletion(marker) && isLater(name))
  )
    throw changedError(array, "its fragments have been consolidated after a deletion of rows");
  if (!listing.schemas.some(isLater)) return;
  for (const name of used.filter(namesItsSchema)) {
    const footer = await array.files.read(`${array.uri}/${folderOf(name)}/${metadataFileName}`);
    if (isLater(schemaNameIn(footer)))
      throw changedError(array, "its fragments have been consolidated under a later schema");
  }
}

/**
 * The pauses, in milliseconds, that another program's consolidation is given to follow its marker with its vacuum file.
 */
const gracePauses = [0, 20, 200];

/** Throws unless the array still holds a version, and gives what it holds now. */
export function checkVersion(
  array: ArrayFolder,
  { location, version }: PinnedVersion,
): Promise<ArrayListing> {
  return retryIfVacuumed(async () => {
    const pauses = [...gracePauses];
    for (let waits = 0; ;) {
      const listing = await listArray(array);
      const loss = findLoss(version, listing);
      if (loss !== undefined) throw changedError(array, loss);
      const arrivals = findArrivals(version, listing);
      if (arrivals.length === 0) return listing;

      const unfinished = await findUnfinished(array, await array.files.list(array.uri), listing);
      const isHalfMerged = arrivals.some((name) => unfinished.vacuumFiles.has(name));
      if (isHalfMerged && version.kind === "duplicates") {
        await waitForCommit(array.operation, location, waits);
        waits++;
        continue;
      }
      const vacuumFiles = new Map([...unfinished.vacuumFiles, ...listing.vacuumFiles]);
      const merges = await readMerges(array, { ...listing, vacuumFiles }, (name) => arrivals.includes(name));
      if (onlyMerge(version, arrivals, merges)) {
        await checkUnaltered(array, version, listing, arrivals);
        return listing;
      }
      const pause = pauses.shift();
      if (pause === undefined) throw changedError(array, backdatedWrite);
      await delay(pause);
    }
  });
}

const mostOpens = 50;

/**
 * Runs `open`, which has libtiledb list the array, until the array is found to have been the same before and after.
 * A listing in the middle of a consolidation or a vacuum could show a fragment and what it merges side by side.
 */
export async function openConsistently<T>(
  array: ArrayFolder,
  pinned: PinnedVersion,
  open: () => Promise<T>,
): Promise<T> {
  const { version } = pinned;
  let before = signatureOf(version.names, version.consolidations);
  for (let opens = 1; opens <= mostOpens; opens++) {
    const opening = open();
    await opening.catch(() => undefined);
    // Files that vanish mean that the version has gone, which is the better thing to say.
    const after = signatureIn(await checkVersion(array, pinned), version);
    if (after === before) return opening;
    before = after;
  }
  throw new TilewiseError(
    "STORAGE",
    array.operation,
    `${array.uri} is consolidated faster than it can be opened`,
  );
}

/**
 * Does some work on a version through a connection of its own. `work` may be called again, so it must change nothing.
 */
export function withVersion<T>(
  operation: string,
  pinned: PinnedVersion,
  work: (connection: Connection, open: () => Promise<ArrayHandle>) => Promise<T>,
): Promise<T> {
  return connect(operation, pinned.location, (connection) =>
    openConsistently(connection, pinned, () =>
      retryIfVacuumed(() => work(connection, () => connection.open(modes.read, pinned.version.window))),
    ),
  );
}
