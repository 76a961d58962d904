// Clears what dead writers have left of their work on an array.
import { randomBytes } from "node:crypto";

import { hasCode, isRefusal } from "../file-errors.js";
import type { Connection } from "../location.js";
import { isLocalPath } from "../uris.js";
import { prefixBeside, prefixInside } from "./staging.js";
import { transact } from "./transaction.js";
import { findWriters, type OtherWriter } from "./writers.js";

async function findBeside({ files, uri }: Connection): Promise<OtherWriter[]> {
  try {
    return await findWriters(files, prefixBeside(uri));
  } catch (error) {
    // An array's parent folder may allow us to pass through, but not to list it.
    if (hasCode(error, "EACCES")) return [];
    throw error;
  }
}

/**
 * Clears a dead writer's folder beside an array. Such a folder has no journal, and its writer commits by renaming what
 * is in it, with no lock.
 */
async function clearBeside({ files, uri }: Connection, folder: string): Promise<void> {
  // Version 0.1.0 moved the old array in here where it could not exchange folders, and may have died before the new one
  // took its place.
  if ((await files.exists(`${folder}/replaced`)) && !(await files.exists(uri)))
    await files.moveFolder(`${folder}/replaced`, uri);
  // After this move a writer that wakes has nothing to rename. The time in the new name lets anyone remove it.
  const condemned = `${prefixBeside(uri)}${randomBytes(6).toString("hex")}-0`;
  try {
    await files.moveFolder(folder, condemned);
    await files.remove(condemned);
  } catch (error) {
    // Another writer has cleared the folder, or it is another user's.
    if (!hasCode(error, "ENOENT") && !isRefusal(error)) throw error;
  }
}

/** Recovers the commits of dead writers, removes their staging folders, and says how many there were. */
export async function clearDeadWriters(connection: Connection, signal?: AbortSignal): Promise<number> {
  const { operation, location, files, uri } = connection;
  const beside = isLocalPath(uri) ? await findBeside(connection) : [];
  for (const { folder, isAlive } of beside) if (!isAlive) await clearBeside(connection, folder);
  const inside = await findWriters(files, prefixInside(uri));
  // Every transaction recovers dead writers' commits, even one with an empty plan.
  if (inside.some(({ isAlive }) => !isAlive))
    await transact(operation, location, (transaction) => transaction.commit(() => ({}), signal));
  return [...beside, ...inside].filter(({ isAlive }) => !isAlive).length;
}
