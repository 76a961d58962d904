// Creating arrays, and tidying them.
import { publicFunction } from "../core/calls.js";
import { checkChoice, checkOptions } from "../core/options.js";
import { modes } from "./codes.js";
import { type StorageAccess, storageOptionNames } from "./config.js";
import type { Location } from "./contexts.js";
import { tiledb } from "./library.js";
import { checkLocation, connect } from "./location.js";
import { encodeSchema, schemaOptionNames } from "./schema/encode.js";
import type { ArraySchema } from "./schema/types.js";
import { consolidateDense } from "./writing/consolidation.js";
import { clearDeadWriters } from "./writing/staging.js";
import { existsError, followLinks, inspectTarget } from "./writing/targets.js";
import { Transaction } from "./writing/transaction.js";

async function create(
  uri: string | URL,
  schema: ArraySchema & StorageAccess,
  options?: StorageAccess,
): Promise<void> {
  const operation = "createArray";
  const given = {
    ...checkOptions(operation, schema, [...schemaOptionNames, ...storageOptionNames]),
    ...checkOptions(operation, options, storageOptionNames),
  };
  const encoded = encodeSchema(operation, given);
  const location = await followLinks(checkLocation(operation, uri, given));
  if (await connect(operation, location, inspectTarget)) throw existsError(operation, location.uri, true);
  await (
    await Transaction.begin(operation, location, { kind: "create", schema: encoded, timestamp: undefined })
  ).commit([]);
}

/** Creates an empty array. The storage options may stand in the schema, or after it. */
export const createArray = publicFunction("createArray", create);

const tidyModes = ["fragments", "commits", "fragment_meta", "array_meta"] as const;

export interface TidyOptions extends StorageAccess {
  /** Default: `"fragments"`. */
  readonly mode?: (typeof tidyModes)[number] | undefined;
}

function checkTidying(
  operation: string,
  uri: unknown,
  options: TidyOptions | undefined,
  parameter: string,
): Location {
  const given = checkOptions(operation, options, ["mode", ...storageOptionNames]);
  const location = checkLocation(operation, uri, given);
  if (given.mode === undefined) return location;
  return {
    ...location,
    parameters: {
      ...location.parameters,
      [parameter]: checkChoice(operation, "mode", given.mode, tidyModes),
    },
  };
}

async function consolidateArray(uri: string | URL, options?: TidyOptions): Promise<void> {
  const { uri: path, parameters } = checkTidying("consolidate", uri, options, "sm.consolidation.mode");
  // By default libtiledb clears 1.7 GiB of buffers before it starts. These weights leave it about 32 MiB.
  const weights = {
    "sm.mem.consolidation.reader_weight": "190",
    "sm.mem.consolidation.writer_weight": "130",
  };
  await connect(
    "consolidate",
    { uri: path, parameters: { ...weights, ...parameters } },
    async (connection) => {
      const array = await connection.open(modes.read);
      const schema = await tiledb().later.describeSchema(array, []);
      const isSteered = Object.keys(parameters).some(
        (name) => name.startsWith("sm.consolidation.") && name !== "sm.consolidation.mode",
      );
      if (!schema.sparse && (parameters["sm.consolidation.mode"] ?? "fragments") === "fragments")
        await consolidateDense(connection, array, schema, isSteered);
      else await tiledb().later.consolidate(connection.context, path);
    },
  );
}

/** Merges fragments, so that the array opens and reads faster. Nothing is deleted until `vacuum`. */
export const consolidate = publicFunction("consolidate", consolidateArray);

async function vacuumArray(uri: string | URL, options?: TidyOptions): Promise<void> {
  const location = await followLinks(checkTidying("vacuum", uri, options, "sm.vacuum.mode"));
  await connect("vacuum", location, async (connection) => {
    const cleared = await clearDeadWriters(connection.files, location.uri);
    if (await connection.exists()) await tiledb().later.vacuum(connection.context, location.uri);
    else if (cleared === 0) throw await connection.missingError();
  });
}

/** Deletes what consolidation has merged, which ends time travel into it, and whatever dead writers have left. */
export const vacuum = publicFunction("vacuum", vacuumArray);
