// Puts a whole staged array in place.
import { rename } from "node:fs/promises";

import { codeOf } from "../../core/errors.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { isLocalPath, parentOf } from "../uris.js";
import { planFragments } from "./commit-files.js";
import { commit, type Step } from "./journal.js";
import { inTurn } from "./ownership.js";
import type { Staging } from "./staging.js";
import { existsError } from "./targets.js";

export async function dropUnaccepted(
  { files }: Connection,
  array: string,
  fragments: readonly string[],
): Promise<void> {
  const accepted = new Set(fragments);
  for (const name of await files.list(`${array}/__fragments`)) {
    if (accepted.has(name)) continue;
    await files.remove(`${array}/__commits/${name}.wrt`);
    await files.remove(`${array}/__fragments/${name}`);
  }
}

/** The old array ends up in the staging folder, and goes with it. */
async function exchange({ location: { uri } }: Connection, staging: Staging): Promise<void> {
  if (await tiledb().later.exchangePaths(staging.array, uri)) return;
  // Between these two there is no array. If the second never happens, clearing the folder puts the old one back.
  await rename(uri, `${staging.folder}/replaced`);
  await rename(staging.array, uri);
}

async function publishLocally(
  connection: Connection,
  staging: Staging,
  fragments: readonly string[],
  mayReplace: boolean,
): Promise<void> {
  const { files, operation, location } = connection;
  await dropUnaccepted(connection, staging.array, fragments);
  for (const folder of ["/__schema", "/__fragments", "/__commits", ""])
    await files.syncFolder(staging.array + folder);
  try {
    // This fails if the target is anything but an empty folder, so of two creators just one wins.
    await rename(staging.array, location.uri);
  } catch (error) {
    if (!["ENOTEMPTY", "EEXIST", "ENOTDIR"].includes(String(codeOf(error)))) throw error;
    if (!mayReplace) throw existsError(operation, location.uri, await connection.exists());
    await inTurn(operation, files, location.uri, staging.folder, async () => {
      if (!(await connection.exists())) throw existsError(operation, location.uri, false);
      await exchange(connection, staging);
    });
  }
  await files.syncFolder(parentOf(location.uri));
}

/** An object store cannot swap folders. But an array exists only while it has a schema, so that goes first and comes last. */
async function publishRemotely(
  connection: Connection,
  staging: Staging,
  names: readonly string[],
  mayReplace: boolean,
): Promise<void> {
  const { files, operation, location } = connection;
  const within = async (root: string, folder: string): Promise<string[]> =>
    (await files.list(`${root}/${folder}`)).map((name) => `${folder}/${name}`);
  const removals = (paths: readonly string[]): Step[] => paths.map((to) => ({ to }));

  await inTurn(operation, files, location.uri, staging.folder, async () => {
    const exists = await connection.exists();
    if (exists && !mayReplace) throw existsError(operation, location.uri, true);
    const old = exists ? (await files.list(location.uri)).filter((name) => name.startsWith("__")) : [];
    const shared = ["__schema", "__commits", "__fragments"];
    const [schemas = [], commits = [], oldFragments = []] = await Promise.all(
      shared.map(async (folder) => (exists ? within(location.uri, folder) : [])),
    );
    const rest = old
      .filter((name) => !shared.includes(name))
      .sort((first, second) => Number(second.endsWith(".tdb")) - Number(first.endsWith(".tdb")));

    const { fragments, steps } = await planFragments(files, staging.folder, names);
    const labels = await within(staging.array, "__schema/__enumerations");
    const own = [
      ...labels,
      ...(await within(staging.array, "__meta")),
      ...(await within(staging.array, "__schema")).filter((path) => /\/__\d/.test(path)),
    ];
    const arrivals = own.map((path): Step => ({ from: `array/${path}`, to: path }));
    await commit(files, staging.folder, location.uri, {
      format: 1,
      fragments,
      steps: [
        ...removals([...schemas.toReversed().filter((path) => /\/__\d/.test(path)), ...rest, ...commits]),
        ...steps,
        ...arrivals,
        ...removals(oldFragments),
      ],
    });
  });
}

export function publishArray(
  connection: Connection,
  staging: Staging,
  fragments: readonly string[],
  mayReplace: boolean,
): Promise<void> {
  return (isLocalPath(connection.location.uri) ? publishLocally : publishRemotely)(
    connection,
    staging,
    fragments,
    mayReplace,
  );
}
