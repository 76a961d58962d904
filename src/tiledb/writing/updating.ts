// Adds staged fragments, or staged metadata, to an array that exists.
import { setTimeout as delay } from "node:timers/promises";

import type { RawRange, RawSchema } from "../../core/addon-types.js";
import { TilewiseError } from "../../core/errors.js";
import { largest } from "../../core/lists.js";
import { modes } from "../codes.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import { listHoldings, newestTime, timestampsOf } from "../version.js";
import { freshName, planFragments, restamp } from "./commit-files.js";
import { commit, type Step } from "./journal.js";
import { inTurn } from "./ownership.js";
import type { Staging } from "./staging.js";

/** The current domain that a write needs, or undefined if the schema's own will do. */
export type Growth = (schema: RawSchema) => readonly RawRange[] | undefined;

const oldSchemaFile = "__array_schema.tdb";

/** Makes an empty array with the target's own schema files, since a fragment names the one it was written under. */
async function copySchemas(
  { files, location: { uri } }: Connection,
  copy: string,
): Promise<string | undefined> {
  const { schemas } = await listHoldings(files, uri);
  const labels = (await files.list(`${uri}/__schema/__enumerations`)).map(
    (name) => `__schema/__enumerations/${name}`,
  );
  for (const folder of ["__schema/__enumerations", "__fragments", "__commits", "__meta"])
    await files.createFolder(`${copy}/${folder}`);
  const newest = schemas.at(-1);
  for (const path of [newest === undefined ? oldSchemaFile : `__schema/${newest}`, ...labels])
    await files.write(`${copy}/${path}`, await files.read(`${uri}/${path}`));
  return newest;
}

/** Makes, at `copy`, an array like another but with the current domain that is needed, and names its schema file. */
async function growSchema(
  { files, context }: Connection,
  original: string,
  copy: string,
  growth: Growth,
): Promise<string | undefined> {
  const { later } = tiledb();
  const array = await later.openArray(context, original, modes.read, [0, Number.MAX_SAFE_INTEGER]);
  try {
    const ranges = growth(await later.describeSchema(array, []));
    if (!ranges) return undefined;
    await later.createGrownCopy(array, copy, ranges);
    return (await listHoldings(files, copy)).schemas[0];
  } finally {
    tiledb().close(array);
  }
}

export async function stageLike(
  connection: Connection,
  array: string,
  growth: Growth | undefined,
): Promise<void> {
  const schemaName = await copySchemas(connection, array);
  const grown = growth && (await growSchema(connection, array, `${array}-grown`, growth));
  if (grown === undefined) return;
  // Under the old name, so that the fragments are sound in the target even before it has grown.
  await connection.files.write(
    `${array}/__schema/${schemaName ?? ""}`,
    await connection.files.read(`${array}-grown/__schema/${grown}`),
  );
}

/** Worked out again at the commit, since another writer may have grown the array meanwhile. */
async function planGrowth(
  connection: Connection,
  { folder }: Staging,
  growth: Growth,
  time: number,
): Promise<Step[]> {
  const schemaName = await copySchemas(connection, `${folder}/latest`);
  const grown = await growSchema(connection, `${folder}/latest`, `${folder}/grown`, growth);
  // Even for a backdated write, the new schema must be the newest.
  return grown === undefined
    ? []
    : [
        {
          from: `grown/__schema/${grown}`,
          to: `__schema/${freshName(Math.max(time, timestampsOf(schemaName ?? "")[1] + 1))}`,
        },
      ];
}

/** @param onTime Hears the write's timestamp before anything is visible. */
export async function commitUpdate(
  connection: Connection,
  staging: Staging,
  names: readonly string[],
  { growth, timestamp }: { growth?: Growth | undefined; timestamp: number | undefined },
  onTime: (timestamp: number) => void,
): Promise<void> {
  const { files, operation, location } = connection;
  const { uri } = location;
  const replaced = (): TilewiseError =>
    new TilewiseError(
      "VERSION_CHANGED",
      operation,
      `${uri} was replaced or removed while it was being written to`,
      { received: uri },
    );
  if (!(await files.exists(staging.array))) throw replaced();

  await inTurn(operation, files, uri, staging.folder, async () => {
    const [holdings, staged, metadata] = await Promise.all([
      listHoldings(files, uri),
      listHoldings(files, staging.array),
      files.list(`${staging.array}/__meta`),
    ]);
    // A replacement takes our staging folder away with the old array, and our tasks may have made it again, bare.
    if (staged.schemas.length === 0 && !(await files.exists(`${staging.array}/${oldSchemaFile}`)))
      throw replaced();
    if (!staged.schemas.every((name) => holdings.schemas.includes(name))) throw replaced();
    const earlier =
      metadata.length > 0 ? (await files.list(`${uri}/__meta`)).map((name) => timestampsOf(name)[1]) : [];
    // Of two writes with one timestamp, TileDB does not say which wins.
    const time = timestamp ?? Math.max(Date.now(), largest(earlier, newestTime(holdings)) + 1);
    onTime(time);

    const { fragments, steps } = await planFragments(files, staging.folder, names, time);
    const grown = growth ? await planGrowth(connection, staging, growth, time) : [];
    const entries = metadata.map((name): Step => ({
      from: `array/__meta/${name}`,
      to: `__meta/${restamp(name, time)}`,
    }));
    await commit(files, staging.folder, uri, {
      format: 1,
      fragments,
      steps: [...steps, ...entries, ...grown],
    });
    // Readers see nothing that is stamped in the future. A clock that is far behind is not waited for.
    while (timestamp === undefined && Date.now() < time && time - Date.now() < 2000) await delay(1);
  });
}
