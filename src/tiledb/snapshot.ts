// One version of an array, as plain data from which any worker can open it again.
import { createHash } from "node:crypto";
import { types } from "node:util";

import type { RawRange, RawSchema } from "../core/addon-types.js";
import { invalid } from "../core/errors.js";
import { isList } from "../core/lists.js";
import { modes } from "./codes.js";
import type { Location } from "./contexts.js";
import { tiledb } from "./library.js";
import { connect, type Connection } from "./location.js";
import { optionCodes } from "./schema/filters.js";
import { isLocalPath } from "./uris.js";
import {
  checkHistory,
  checkVersion,
  type Holdings,
  listHoldings,
  pinVersion,
  type Version,
  type Window,
} from "./version.js";

/** Milliseconds since 1970, or a date. */
export type Timestamp = number | bigint | Date;

/** The end of the time to look at, or its start and end. Both are included. */
export type TimeRange = Timestamp | readonly [start: Timestamp, end: Timestamp];

export interface Pinned {
  /** Equal for equal versions. It is made from the key among other things, so it must not be shown. */
  readonly identity: string;
  readonly location: Location;
  readonly version: Version;
}

export interface Snapshot {
  readonly pinned: Pinned;
  /** The time that was asked for, which may end after the newest fragment. */
  readonly window: Window;
  readonly schema: RawSchema;
  /** Every file in `__schema`, since a fragment in the window may have been written with a schema outside it. */
  readonly schemaNames: readonly string[];
}

export function checkTimestamp(operation: string, value: unknown, least = 0): number {
  const time = types.isDate(value) ? value.getTime() : typeof value === "bigint" ? Number(value) : value;
  if (typeof time === "number" && Number.isSafeInteger(time) && time >= least) return time;
  throw invalid(operation, "timestamp", `whole milliseconds from ${least} up, or a Date`, value);
}

export function checkWindow(operation: string, value: unknown): Window | undefined {
  if (value === undefined) return undefined;
  const times = (isList(value) ? Array.from(value) : [0, value]).map((time) =>
    checkTimestamp(operation, time),
  );
  const [start, end] = times;
  if (times.length !== 2 || start === undefined || end === undefined || start > end)
    throw invalid(operation, "timestamp", "one time, or [start, end] in order", value);
  return [start, end];
}

export function digestOf(data: unknown): string {
  return createHash("sha256")
    .update(JSON.stringify(data, (_, value: unknown) => (typeof value === "bigint" ? String(value) : value)))
    .digest("base64");
}

/** Schemas from object stores, where reading one takes two round trips. A schema's name is never given to another. */
const knownSchemas = new Map<string, RawSchema>();
const mostKnownSchemas = 16;

async function schemaOf(connection: Connection, version: Version, holdings: Holdings): Promise<RawSchema> {
  const names = holdings.schemas.filter((name) => version.names.includes(name));
  const key = digestOf([connection.location, names]);
  // A window that starts after it ends has the schema of its end, and no fragments to load.
  const [, end] = version.window;
  const schema =
    knownSchemas.get(key) ??
    (await tiledb().later.describeSchema(await connection.open(modes.read, [end + 1, end]), optionCodes));
  if (names.length > 0 && !isLocalPath(connection.location.uri)) knownSchemas.set(key, schema);
  for (const oldest of knownSchemas.keys())
    if (knownSchemas.size > mostKnownSchemas) knownSchemas.delete(oldest);
  return schema;
}

export function takeSnapshot(
  operation: string,
  location: Location,
  given: Window | undefined,
): Promise<Snapshot> {
  const window = given ?? [0, Date.now()];
  return connect(operation, location, async (connection) => {
    const holdings = await listHoldings(connection.files, location.uri);
    const version = pinVersion(holdings, window);
    const schema = await schemaOf(connection, version, holdings);
    if (!schema.sparse) checkHistory(operation, location.uri, version, window, holdings);
    const pinned = { identity: digestOf([location, version]), location, version };
    return { pinned, window, schema, schemaNames: holdings.schemas };
  });
}

/** The smallest rectangle that holds all that a version has written. Undefined if it has written nothing. */
export function writtenDomain(
  operation: string,
  { location, version }: Pinned,
): Promise<RawRange[] | undefined> {
  return connect(operation, location, async (connection) => {
    const written = await tiledb().later.nonEmptyDomain(await connection.open(modes.read, version.window));
    checkVersion(operation, location.uri, version, await listHoldings(connection.files, location.uri));
    return written;
  });
}
