// Creating arrays, and tidying them.
import { publicFunction } from "../core/calls.js";
import { checkNotAborted } from "../core/errors.js";
import { checkChoice, checkOptions, checkSignal } from "../core/options.js";
import { type StorageAccess, storageOptionNames } from "./config.js";
import type { Location } from "./contexts.js";
import { checkLocation, connect } from "./location.js";
import { encodeSchema, schemaOptionNames } from "./schema/encode.js";
import type { ArraySchema } from "./schema/types.js";
import { takeSnapshot } from "./snapshot.js";
import { consolidateOnce } from "./writing/consolidation.js";
import { StagedWrite } from "./writing/staged-write.js";
import { existsError, findTarget, followLinks, inspectTarget } from "./writing/targets.js";
import { transact } from "./writing/transaction.js";
import { planVacuum, type TidyMode, tidyModes } from "./writing/vacuuming.js";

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
  const write = await StagedWrite.begin(operation, location, {
    kind: "create",
    schema: encoded,
    timestamp: undefined,
  });
  await write.commit([]);
}

/** Creates an empty array. The storage options may stand in the schema, or after it. */
export const createArray = publicFunction("createArray", create);

export interface TidyOptions extends StorageAccess {
  /** Default: `"fragments"`. */
  readonly mode?: "fragments" | "commits" | "fragment_meta" | "array_meta" | undefined;
  /** Ends the call while it waits for its turn, and keeps a merge that is under way from being committed. */
  readonly signal?: AbortSignal | undefined;
}

/** Checks the arguments of `consolidate` or `vacuum`. The mode may also be given as libtiledb's own parameter. */
async function checkTidying(
  operation: string,
  uri: unknown,
  options: TidyOptions | undefined,
  parameter: string,
): Promise<{ location: Location; mode: TidyMode; signal: AbortSignal | undefined }> {
  const given = checkOptions(operation, options, ["mode", "signal", ...storageOptionNames]);
  const location = checkLocation(operation, uri, given);
  const mode = checkChoice(
    operation,
    "mode",
    given.mode ?? location.parameters[parameter] ?? "fragments",
    tidyModes,
  );
  const signal = given.signal === undefined ? undefined : checkSignal(operation, "signal", given.signal);
  checkNotAborted(operation, signal);
  const parameters = { ...location.parameters, [parameter]: mode };
  return { location: await followLinks({ ...location, parameters }), mode, signal };
}

/** By default libtiledb clears 1.7 GiB of buffers before it starts to merge. These weights leave it about 32 MiB. */
const bufferWeights = {
  "sm.mem.consolidation.reader_weight": "190",
  "sm.mem.consolidation.writer_weight": "130",
};

async function consolidateArray(uri: string | URL, options?: TidyOptions): Promise<void> {
  const operation = "consolidate";
  const modeParameter = "sm.consolidation.mode";
  const { location, mode, signal } = await checkTidying(operation, uri, options, modeParameter);
  const isSteered = Object.keys(location.parameters).some(
    (name) => name.startsWith("sm.consolidation.") && name !== modeParameter,
  );
  await connect(operation, location, async (connection) => {
    if ((await findTarget(connection, signal)).found !== "array") throw await connection.missingError();
  });
  await transact(
    operation,
    { ...location, parameters: { ...bufferWeights, ...location.parameters } },
    async (transaction) =>
      consolidateOnce(transaction, await takeSnapshot(operation, location, undefined), mode, {
        isSteered,
        signal,
      }),
  );
}

/** Merges fragments, so that the array opens and reads faster. Nothing is deleted until `vacuum`. */
export const consolidate = publicFunction("consolidate", consolidateArray);

async function vacuumArray(uri: string | URL, options?: TidyOptions): Promise<void> {
  const operation = "vacuum";
  const { location, mode, signal } = await checkTidying(operation, uri, options, "sm.vacuum.mode");
  const exists = await connect(operation, location, async (connection) => {
    const { found, deadWriters } = await findTarget(connection, signal);
    if (found !== "array" && deadWriters === 0) throw await connection.missingError();
    return found === "array";
  });
  if (!exists) return;
  await transact(operation, location, (transaction) =>
    transaction.commit(
      async (listing) => ({ tidying: await planVacuum(transaction, listing, mode) }),
      signal,
    ),
  );
}

/** Deletes what consolidation has merged, which ends time travel into it, and whatever dead writers have left. */
export const vacuum = publicFunction("vacuum", vacuumArray);
