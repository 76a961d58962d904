// Copies of an array's schemas in a staging folder. A fragment names the schema file that it was written under, so
// whatever is staged for an array must be written under that array's own files.
import { randomBytes } from "node:crypto";

import type { ArrayHandle, RawRange, RawSchema } from "../../core/addon-types.js";
import { mapConcurrently } from "../../core/concurrency.js";
import { at } from "../../core/lists.js";
import { modes } from "../codes.js";
import { tiledb } from "../library.js";
import { listSchemaFiles } from "../listing.js";
import type { Connection } from "../location.js";
import { arrayFolders, enumerationsFolder } from "../names.js";
import type { Transaction } from "./transaction.js";

/**
 * Makes an empty array at `copy`, with some of the schema files of the connection's array.
 * @param newest What the last of them is to hold instead of its own content.
 */
export async function copySchemas(
  { files, uri }: Connection,
  schemaFiles: readonly string[],
  copy: string,
  newest?: Uint8Array,
): Promise<void> {
  const labels = await files.list(`${uri}/${enumerationsFolder}`);
  await mapConcurrently(arrayFolders, (folder) => files.createFolder(`${copy}/${folder}`));
  await mapConcurrently(
    [...schemaFiles, ...labels.map((name) => `${enumerationsFolder}/${name}`)],
    async (path) => {
      const replacement = path === schemaFiles.at(-1) ? newest : undefined;
      await files.write(`${copy}/${path}`, replacement ?? (await files.read(`${uri}/${path}`)));
    },
  );
}

/** Opens one schema file of an array, as an array of its own in a new folder. */
async function withSchema<T>(
  { connection, staging }: Transaction,
  schemaFile: string,
  work: (array: ArrayHandle, folder: string) => Promise<T>,
): Promise<T> {
  const folder = `${staging.folder}/schema-${randomBytes(4).toString("hex")}`;
  await copySchemas(connection, [schemaFile], folder);
  const array = await tiledb().later.openArray(connection.context, folder, modes.read, [
    0,
    Number.MAX_SAFE_INTEGER,
  ]);
  try {
    return await work(array, folder);
  } finally {
    tiledb().close(array);
  }
}

export function describeSchemaFile(transaction: Transaction, schemaFile: string): Promise<RawSchema> {
  return withSchema(transaction, schemaFile, (array) => tiledb().later.describeSchema(array, []));
}

/**
 * The content that a schema file would have with another current domain, or with none. libtiledb's schema evolution
 * would make that too, but it stores the new schema without its encryption.
 */
export function withCurrentDomain(
  transaction: Transaction,
  schemaFile: string,
  domain: readonly RawRange[] | undefined,
): Promise<Uint8Array> {
  const { operation, files } = transaction.connection;
  return withSchema(transaction, schemaFile, async (array, folder) => {
    const uri = `${folder}-changed`;
    await tiledb().later.createGrownCopy(array, uri, domain);
    return files.read(`${uri}/${at(await listSchemaFiles({ operation, files, uri }), 0)}`);
  });
}
