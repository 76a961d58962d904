// Puts a whole staged array in place.
//
// On a local disk the array is staged beside its target, and one rename or exchange of folders commits it. Where that
// cannot be done, it goes in file by file, through a journal. An array exists only while it has a schema, so the old
// schemas go first and the new one comes last: for a moment there is no array, and there is never a mixture.
import { access, chmod, chown, constants, rename, stat } from "node:fs/promises";

import { checkNotAborted } from "../../core/errors.js";
import { hasCode, isMissingFile, isRefusal } from "../file-errors.js";
import type { ArrayFolder } from "../files.js";
import { tiledb } from "../library.js";
import { type ArrayListing, listArray } from "../listing.js";
import type { Connection } from "../location.js";
import { arrayFolders, enumerationsFolder, folderOf, markerOf } from "../names.js";
import { isLocalPath, parentOf } from "../uris.js";
import { lostError } from "./array-lock.js";
import { stagingPrefix } from "./staging.js";
import { markStep, moveStep, removeStep } from "./steps.js";
import { existsError, isVacant } from "./targets.js";
import { type CommitPlan, inDoubtError, transact, type Transaction } from "./transaction.js";

/**
 * Whether a new array can take the place of what is at a URI by a rename. An empty folder is filled instead, since it
 * may be a mount point or somebody's working directory. So is an array that a new folder could not stand in for.
 */
export async function canStageBeside(connection: Connection): Promise<boolean> {
  const { files, uri } = connection;
  if (!isLocalPath(uri)) return false;
  if (!(await files.exists(uri))) return true;
  if (!(await connection.exists())) return false;
  const parent = parentOf(uri) || "/";
  const own = await stat(uri);
  const isOurs = [0, own.uid].includes(process.geteuid?.() ?? 0);
  if (!isOurs || own.dev !== (await stat(parent)).dev) return false;
  try {
    await access(parent, constants.W_OK);
    // Renaming a file that is not there fails with EXDEV if the folder is a mount of its own, and else with ENOENT.
    await rename(`${uri}/${stagingPrefix}none`, `${parent}/${stagingPrefix}none`);
  } catch (error) {
    return hasCode(error, "ENOENT");
  }
  return true;
}

/**
 * Gives the folder of a staged array the owner and the mode of the one that it is to replace, before it has any cells.
 */
export async function copyPermissions({ files, uri }: Connection, staged: string): Promise<void> {
  if (!(await files.exists(uri))) return;
  const { mode, uid, gid } = await stat(uri);
  await files.createFolder(staged);
  try {
    await chown(staged, uid, gid);
    await chmod(staged, mode & 0o7777);
  } catch (error) {
    if (!hasCode(error, "EPERM", "ENOTSUP", "ENOSYS", "EINVAL")) throw error;
    // The group is not ours to give, so it gets no access rather than another group getting it.
    await chmod(staged, mode & 0o707).catch(() => undefined);
  }
}

/** Leaves just these fragments in a staged array. A task that ran twice has left others. */
export async function keepOnly(
  { files }: ArrayFolder,
  staged: string,
  fragments: readonly string[],
): Promise<void> {
  const accepted = new Set(fragments);
  for (const name of await files.list(`${staged}/__fragments`)) {
    if (accepted.has(name)) continue;
    await files.removeFile(`${staged}/${markerOf(name)}`);
    await files.remove(`${staged}/${folderOf(name)}`);
  }
}

async function checkTarget(
  connection: Connection,
  { schemaFiles }: ArrayListing,
  mayReplace: boolean,
): Promise<void> {
  const exists = schemaFiles.length > 0;
  if (exists ? !mayReplace : !(await isVacant(connection)))
    throw existsError(connection.operation, connection.uri, exists);
}

/** The paths of the files in some folders of an array. */
async function filesIn({ files, uri }: ArrayFolder, folders: readonly string[]): Promise<string[]> {
  const paths: string[] = [];
  for (const folder of folders)
    for (const name of await files.list(`${uri}/${folder}`)) paths.push(`${folder}/${name}`);
  return paths;
}

async function planInPlace(
  { connection, staging }: Transaction,
  old: ArrayListing,
  fragments: readonly string[],
): Promise<CommitPlan> {
  const { operation, files, uri } = connection;
  const staged = { operation, files, uri: staging.array };
  // Fragments of old formats lie in the array's own folder.
  const loose = (await files.list(uri)).filter(
    (name) => name.startsWith("__") && !arrayFolders.includes(name) && !old.schemaFiles.includes(name),
  );
  const removals = [
    ...old.schemaFiles,
    ...loose,
    ...(await filesIn(connection, ["__commits", "__meta", "__fragment_meta"])),
  ];
  const arrivals = [
    ...(await filesIn(staged, [enumerationsFolder, "__meta"])),
    ...(await listArray(staged)).schemaFiles,
  ];
  // libtiledb expects every one of an array's folders on a local disk.
  for (const folder of arrayFolders) await files.createFolder(`${uri}/${folder}`);
  return {
    fragments: fragments.map(folderOf).map((path) => ({ from: `array/${path}`, to: path })),
    steps: [
      ...removals.map(removeStep),
      ...fragments.map(markStep),
      ...arrivals.map((path) => moveStep(`array/${path}`, path)),
    ],
    garbage: await filesIn(connection, ["__fragments", enumerationsFolder]),
  };
}

export interface Publication {
  readonly fragments: readonly string[];
  readonly mayReplace: boolean;
  readonly signal: AbortSignal | undefined;
}

/** Commits an array that was staged inside its target. */
export function publishInPlace(
  transaction: Transaction,
  { fragments, mayReplace, signal }: Publication,
): Promise<void> {
  return transaction.commit(async (listing) => {
    await checkTarget(transaction.connection, listing, mayReplace);
    return planInPlace(transaction, listing, fragments);
  }, signal);
}

/** Commits by a change to the target's parent folder. It gives false if `swap` says that it cannot be made. */
async function swapFolders(connection: Connection, swap: () => Promise<boolean>): Promise<boolean> {
  let isSwapped = false;
  try {
    isSwapped = await swap();
    if (isSwapped) await connection.files.sync(parentOf(connection.uri));
    return isSwapped;
  } catch (error) {
    throw !isSwapped && (isRefusal(error) || isMissingFile(error)) ? error : inDoubtError(connection, error);
  }
}

/**
 * Renames a staged array into place. It fails if the target is anything but an empty folder, so that of two creators
 * just one wins.
 */
async function renameIfVacant(from: string, to: string): Promise<boolean> {
  try {
    await rename(from, to);
    return true;
  } catch (error) {
    if (hasCode(error, "ENOTEMPTY", "EEXIST", "ENOTDIR", "EBUSY", "EXDEV")) return false;
    throw error;
  }
}

/** Commits an array that was staged beside its target. */
export async function publishFromBeside(
  { connection, staging }: Transaction,
  { fragments, mayReplace, signal }: Publication,
): Promise<void> {
  const { operation, location, files, uri } = connection;
  await keepOnly(connection, staging.array, fragments);
  for (const folder of ["/__schema", "/__fragments", "/__commits", "/__meta", ""])
    await files.sync(staging.array + folder);
  // Tasks would have made a folder that was cleared again, with only their last fragments in it.
  if (!(await staging.isOwned())) throw lostError(connection, staging);
  checkNotAborted(operation, signal);
  const isTaken = await files.exists(uri);
  if (!isTaken && (await swapFolders(connection, () => renameIfVacant(staging.array, uri)))) return;
  if (await tiledb().later.isFile(connection.context, uri)) throw existsError(operation, uri, false);

  await transact(operation, location, (inside) =>
    inside.commit(async (listing, checkLock) => {
      await checkTarget(connection, listing, mayReplace);
      await checkLock();
      // The old array ends up in the staging folder, and goes with it. So does the claim on its lock.
      const exchange = (): Promise<boolean> => tiledb().later.exchangePaths(staging.array, uri);
      if (listing.schemaFiles.length > 0 && (await swapFolders(connection, exchange))) return {};
      await files.moveFolder(staging.array, inside.staging.array);
      return planInPlace(inside, listing, fragments);
    }, signal),
  );
}
