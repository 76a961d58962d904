// What is at a URI before a write.
import { realpath } from "node:fs/promises";

import { TilewiseError } from "../../core/errors.js";
import type { Location } from "../contexts.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { isLocalPath } from "../uris.js";
import { stagingPrefix } from "./ownership.js";
import { clearDeadWriters } from "./staging.js";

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

/** Whether there is an array at a location, once dead writers' commits are settled. Anything else there is an error. */
export async function inspectTarget(connection: Connection): Promise<boolean> {
  const { files, location, operation } = connection;
  await clearDeadWriters(files, location.uri);
  if (await connection.exists()) return true;
  const names = (await files.list(location.uri)).filter((name) => !name.startsWith(stagingPrefix));
  // In an object store, another creator's fragments arrive before its schema does.
  const isOccupied = isLocalPath(location.uri)
    ? names.length > 0
    : names.some((name) => name !== "__fragments" && name !== "__commits");
  if (!isOccupied && !(await tiledb().later.isFile(connection.context, location.uri))) return false;
  // Another writer may have made the array since we first looked.
  if (await connection.exists()) return true;
  throw existsError(operation, location.uri, false);
}

/** Replacing must swap the array, not a link to it. */
export async function followLinks(location: Location): Promise<Location> {
  return isLocalPath(location.uri)
    ? { ...location, uri: await realpath(location.uri).catch(() => location.uri) }
    : location;
}
