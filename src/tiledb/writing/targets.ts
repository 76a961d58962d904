// What is at a URI before a change.
import { realpath } from "node:fs/promises";

import { TilewiseError } from "../../core/errors.js";
import type { Location } from "../contexts.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { arrayFolders, enumerationsFolder } from "../names.js";
import { isLocalPath, lastPart } from "../uris.js";
import { clearDeadWriters } from "./recovery.js";
import { prefixInside, stagingPrefix } from "./staging.js";
import { transact } from "./transaction.js";
import { findWriters } from "./writers.js";

export function existsError(operation: string, uri: string, isArray: boolean): TilewiseError {
  const remedy =
    isArray && operation !== "createArray"
      ? 'To write to it, give ifExists: "update" or "replace".'
      : "Choose another URI.";
  return new TilewiseError(
    "ALREADY_EXISTS",
    operation,
    `${uri} already exists${isArray ? "" : ", and is not a TileDB array"}`,
    { received: uri, remedy },
  );
}

/**
 * Whether there is nothing at a URI that a new array would mix with. A creation that was undone may leave empty
 * folders.
 */
export async function isVacant({ files, uri, context }: Connection): Promise<boolean> {
  // An empty disk has a folder `lost+found`.
  const isOwn = (name: string): boolean => name.startsWith(stagingPrefix) || name === "lost+found";
  const names = (await files.list(uri)).filter((name) => !isOwn(name));
  for (const name of names) {
    if (!arrayFolders.includes(name)) return false;
    const contents = await files.list(`${uri}/${name}`);
    if (contents.some((item) => item !== lastPart(enumerationsFolder))) return false;
  }
  return !(await tiledb().later.isFile(context, uri));
}

/** What is at a URI once dead writers' commits are recovered, and a living one has put its new array in place. */
export async function findTarget(
  connection: Connection,
  signal?: AbortSignal,
): Promise<{ found: "array" | "nothing" | "other"; deadWriters: number }> {
  const { operation, location, files, uri } = connection;
  const deadWriters = await clearDeadWriters(connection, signal);
  if (await connection.exists()) return { found: "array", deadWriters };
  let found: "array" | "nothing" | "other" = (await isVacant(connection)) ? "nothing" : "other";
  // A new array that arrives file by file has no schema until the last, so only the lock's holder can tell.
  if ((await findWriters(files, prefixInside(uri))).some(({ hasClaim }) => hasClaim)) {
    await transact(operation, location, (transaction) =>
      transaction.commit(async ({ schemaFiles }) => {
        if (schemaFiles.length > 0) found = "array";
        else found = (await isVacant(connection)) ? "nothing" : "other";
        return {};
      }, signal),
    );
  } else if (await connection.exists()) {
    found = "array";
  }
  return { found, deadWriters };
}

/** Whether there is an array at the target of a write. Anything else there is an error. */
export async function inspectTarget(connection: Connection, signal?: AbortSignal): Promise<boolean> {
  const { found } = await findTarget(connection, signal);
  if (found === "other") throw existsError(connection.operation, connection.uri, false);
  return found === "array";
}

/** The location behind any symbolic links, since replacing must swap the array and not a link to it. */
export async function followLinks(location: Location): Promise<Location> {
  return isLocalPath(location.uri)
    ? { ...location, uri: await realpath(location.uri).catch(() => location.uri) }
    : location;
}
