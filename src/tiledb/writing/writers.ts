// Finds the other writers of an array by their staging folders, and tells the living from the dead.
//
// Doubt means alive. A writer is dead if a lock that is known to reach it is free, if its process is known to have
// ended, or if its lease has run out.
import { setTimeout as delay } from "node:timers/promises";

import { mapConcurrently } from "../../core/concurrency.js";
import { largest } from "../../core/lists.js";
import { hasCode, isMissingFile } from "../file-errors.js";
import type { Files } from "../files.js";
import { isLocalPath, lastPart, parentOf } from "../uris.js";
import { hasEnded, isOnDisk, lockFolder, lockScope, processScope } from "./locks.js";
import { leaseMilliseconds, scopeDigits } from "./staging.js";

export interface OtherWriter {
  readonly folder: string;
  /** When it made its folder. */
  readonly began: number;
  readonly isAlive: boolean;
  /** Whether it holds the array's lock or is reaching for it, or has left a commit unfinished. */
  readonly hasClaim: boolean;
  readonly hasJournal: boolean;
}

const scope = String.raw`([\da-f]{${scopeDigits}})`;
const currentName = new RegExp(String.raw`^${scope}-${scope}-(\d+)-(\d+)-[\da-f]{12}-\d+$`);
/** The folders of version 0.1.0 have only a random number and a time in their names. */
const firstReleaseName = /^[\da-f]{12}-\d+$/;

/** The paths of the staging folders that start with a prefix, given the names in their parent. */
export function stagingFolders(prefix: string, siblings: readonly string[]): string[] {
  const start = lastPart(prefix);
  return siblings
    .filter((name) => name.startsWith(start))
    .map((name) => name.slice(start.length))
    .filter((rest) => currentName.test(rest) || firstReleaseName.test(rest))
    .map((rest) => prefix + rest);
}

const isSilentSince = (time: number): boolean => Date.now() - time > leaseMilliseconds;

/** Whether a folder's lock is held, or undefined if that cannot be told. */
function isLocked(folder: string): boolean | undefined {
  try {
    const lock = lockFolder(folder);
    if (typeof lock !== "function") return lock === "busy" ? true : undefined;
    // Some file systems grant every lock that is asked for, and so tell nothing.
    const second = lockFolder(folder);
    for (const unlock of [lock, second]) if (typeof unlock === "function") unlock();
    return second === "busy" ? false : undefined;
  } catch {
    return undefined; // Its writer has just finished, or is another user.
  }
}

type Found = Omit<OtherWriter, "isAlive"> & { readonly names: readonly string[] };

function isAlive(
  { folder, began, hasClaim, names }: Found,
  [locks, processes, id, start]: string[],
): boolean {
  const isOwned = names.includes("owner");
  // A claim comes after the owner's file, so its writer has given it up or been taken for dead.
  if (hasClaim && !isOwned) return false;
  const sharesLocks = isOwned && lockScope(parentOf(folder) || "/").startsWith(locks ?? "");
  const locked = sharesLocks ? isLocked(folder) : undefined;
  if (locked !== undefined) return locked;
  if (processScope().startsWith(processes ?? "") && hasEnded(Number(id), Number(start))) return false;
  const beats = names
    .filter((name) => /^beat-\d+$/.test(name))
    .map((name) => Number(name.slice("beat-".length)));
  return !isSilentSince(largest(beats, began));
}

interface OwnerRecord {
  readonly machine: string;
  readonly process: number;
  readonly time: number;
}

async function readOwner(files: Files, folder: string): Promise<OwnerRecord | undefined> {
  try {
    return JSON.parse(Buffer.from(await files.read(`${folder}/owner`)).toString()) as OwnerRecord;
  } catch (error) {
    if (error instanceof SyntaxError || isMissingFile(error)) return undefined;
    throw error;
  }
}

/** How long version 0.1.0 may take to write its owner's file again, having deleted it. */
const rewriteMilliseconds = 3000;

/**
 * Whether a writer of version 0.1.0 is alive. It holds a lock where there are locks, whatever their reach, and else
 * keeps a time in its owner's file.
 */
async function isFirstReleaseAlive(files: Files, { folder, began, names }: Found): Promise<boolean> {
  // An empty folder's writer may be about to lock it.
  const locked = names.length > 0 ? isLocked(folder) : undefined;
  if (locked === true) return true;
  if (locked === false && !names.includes("owner")) return !isOnDisk(folder) && !isSilentSince(began);
  let owner = await readOwner(files, folder);
  if (!owner && isSilentSince(began) && !isLocalPath(folder)) {
    await delay(rewriteMilliseconds);
    owner = await readOwner(files, folder);
  }
  if (owner?.machine === processScope() && hasEnded(owner.process)) return false;
  return !isSilentSince(owner?.time ?? began);
}

/**
 * Looks into one writer's folder. Another user's may be closed to us. On a disk that does no harm, since the array's
 * own lock reaches them.
 */
async function listStaging(files: Files, folder: string): Promise<string[]> {
  try {
    return await files.list(folder);
  } catch (error) {
    if (hasCode(error, "EACCES") && isOnDisk(folder)) return [];
    throw error;
  }
}

/** The writers whose folders start with a prefix, but for the one whose folder is `own`. */
export async function findWriters(files: Files, prefix: string, own?: string): Promise<OtherWriter[]> {
  const folders = stagingFolders(prefix, await files.list(parentOf(prefix) || "/")).filter(
    (folder) => folder !== own,
  );
  return mapConcurrently(folders, async (folder) => {
    const names = await listStaging(files, folder);
    const hasJournal = names.includes("journal");
    const hasClaim = hasJournal || names.includes("claim");
    const found = { folder, began: Number(/\d+$/.exec(folder)?.[0]), hasClaim, hasJournal, names };
    const [, ...parts] = currentName.exec(folder.slice(prefix.length)) ?? [];
    return {
      ...found,
      isAlive: parts.length > 0 ? isAlive(found, parts) : await isFirstReleaseAlive(files, found),
    };
  });
}
