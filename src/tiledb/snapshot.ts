// Takes a snapshot of an array, which pins the version that it holds, while other calls may be changing it.
import { createHash } from "node:crypto";
import { types } from "node:util";

import type { RawRange, RawSchema } from "../core/addon-types.js";
import { allEnded } from "../core/concurrency.js";
import { invalid, TilewiseError } from "../core/errors.js";
import { isList, largest, sameItems } from "../core/lists.js";
import { checkList } from "../core/options.js";
import { RecentMap } from "../core/recent.js";
import { modes } from "./codes.js";
import type { Location } from "./contexts.js";
import { retryIfVacuumed } from "./file-errors.js";
import { tiledb } from "./library.js";
import { type ArrayListing, listArray, listMetadata, type Log, readMerges } from "./listing.js";
import { connect, type Connection } from "./location.js";
import { isVisibleAtOnce, lastTimeOf, liesInside, overlaps, type Window } from "./names.js";
import { type PinnedVersion, withVersion } from "./pinned.js";
import { optionCodes } from "./schema/filters.js";
import { checkSchemaSound } from "./schema/soundness.js";
import { findUnfinished, waitForCommit } from "./unfinished.js";
import {
  arrayKindOf,
  checkHistory,
  type Contents,
  namesWithin,
  narrowWindow,
  pinVersion,
} from "./version.js";

export type { PinnedVersion as Pinned };

/** Milliseconds since 1970, or a date. */
export type Timestamp = number | bigint | Date;

/** The end of the time to look at, or its start and end. Both are included. */
export type TimeRange = Timestamp | readonly [start: Timestamp, end: Timestamp];

/** What a call found when it opened an array: the version, and its schema. */
export interface Snapshot {
  readonly pinned: PinnedVersion;
  /** The time that was asked for, which may end after the newest fragment. */
  readonly window: Window;
  readonly schema: RawSchema;
  /** Every file in `__schema`, since a fragment in the window may have been written with a schema outside it. */
  readonly schemaNames: readonly string[];
  /** Whether a vacuum file in the window has outlived its fragment. libtiledb still hides what such a file lists. */
  readonly hasStrayVacuumFile: boolean;
  /** Why the user does not want the direct reader, if they do not. */
  readonly readerOff?: string | undefined;
  /** The files of metadata in the window, if they were asked for. */
  readonly metadataNames: readonly string[];
}

export function checkTimestamp(operation: string, value: unknown, least = 0): number {
  const time = types.isDate(value) ? value.getTime() : typeof value === "bigint" ? Number(value) : value;
  if (typeof time === "number" && Number.isSafeInteger(time) && time >= least) return time;
  throw invalid(operation, "timestamp", `whole milliseconds from ${least} up, or a Date`, value);
}

export function checkWindow(operation: string, value: unknown): Window | undefined {
  if (value === undefined) return undefined;
  const times = (isList(value) ? checkList(operation, "timestamp", value) : [0, value]).map((time) =>
    checkTimestamp(operation, time),
  );
  const [start, end] = times;
  if (times.length !== 2 || start === undefined || end === undefined || start > end)
    throw invalid(operation, "timestamp", "one time, or [start, end] in order", value);
  return [start, end];
}

/** A SHA-256 digest of plain data. */
export function digestOf(data: unknown): string {
  return createHash("sha256")
    .update(JSON.stringify(data, (_, value: unknown) => (typeof value === "bigint" ? String(value) : value)))
    .digest("base64");
}

/**
 * Reading a schema takes longer than all else in opening an array, and its name is never given to another. A schema is
 * remembered only if the array had the same schemas before and after it was read.
 */
const knownSchemas = new RecentMap<string, RawSchema>(64);

/** What decides the schema that is in force at the end of a window. */
function schemaKey(
  { location }: Connection,
  { schemas, schemaFiles }: ArrayListing,
  [, end]: Window,
): string {
  return digestOf([location, schemaFiles, schemas.map((name) => lastTimeOf(name) <= end)]);
}

async function readSchema(connection: Connection, [, end]: Window): Promise<RawSchema> {
  // A window that starts after it ends has the schema of its end, and no fragments to load.
  const schema = await tiledb().later.describeSchema(
    await connection.open(modes.read, [end + 1, end]),
    optionCodes,
  );
  checkSchemaSound(connection.operation, connection.uri, schema);
  return schema;
}

interface FullListing {
  readonly arrayListing: ArrayListing;
  readonly metadata: Log;
}

const noMetadata: Log = { names: [], vacuumFiles: new Map() };

async function list(
  connection: Connection,
  withMetadata: boolean,
  root?: readonly string[],
): Promise<FullListing> {
  const [arrayListing, metadata] = await allEnded([
    listArray(connection, root),
    withMetadata ? listMetadata(connection) : noMetadata,
  ]);
  return { arrayListing, metadata };
}

/** All that a listing has in a window, but for some names. */
function entriesOf(
  { arrayListing, metadata }: FullListing,
  window: Window,
  except: ReadonlySet<string>,
): string[] {
  const names = [
    ...namesWithin(window, arrayListing),
    ...metadata.names.filter((name) => overlaps(name, window)),
  ];
  return names
    .filter((name) => !except.has(name))
    .flatMap((name) => (arrayListing.vacuumFiles.has(name) ? [name, `${name}.vac`] : [name]));
}

/** The digests of recent listings that proved whole. To find one again spares two further listings. */
const verifiedListings = new RecentMap<string, true>(64);

const digestOfListing = ({ location }: Connection, listing: FullListing, withMetadata: boolean): string =>
  digestOf([
    location,
    withMetadata,
    listing.arrayListing.schemaFiles,
    entriesOf(listing, [0, Infinity], new Set()),
  ]);

/**
 * Pins what the array holds. A listing is not made in one step, so it counts only if a second one agrees with it.
 * Any commit of which the first shows a part is either found unfinished between the two, or whole in the second.
 */
async function trySnapshot(
  connection: Connection,
  given: Window | undefined,
  withMetadata: boolean,
): Promise<Snapshot | "changed" | "unfinished"> {
  const { location, files, uri } = connection;
  const first = await list(connection, withMetadata);
  const digest = digestOfListing(connection, first, withMetadata);
  const isVerified = verifiedListings.get(digest) === true;
  const root = isVerified ? [] : await files.list(uri);
  const { updates, vacuumFiles, isAbsent } = await findUnfinished(connection, root, first.arrayListing);
  if (first.arrayListing.schemaFiles.length === 0 && (await connection.exists())) return "changed";
  if (first.arrayListing.schemaFiles.length === 0 || isAbsent) throw await connection.missingError();

  const finished = (names: readonly string[]): string[] => names.filter((name) => !updates.has(name));
  const contents: Contents = {
    schemas: finished(first.arrayListing.schemas),
    names: finished(first.arrayListing.names),
    vacuumFiles: new Map([...vacuumFiles, ...first.arrayListing.vacuumFiles]),
  };
  const visibleAtOnce = [...contents.names, ...finished(first.metadata.names)].filter(isVisibleAtOnce);
  const asked = given ?? [0, largest(visibleAtOnce.map(lastTimeOf), Date.now())];
  const window = narrowWindow(asked, namesWithin(asked, contents));
  const metadataNames = finished(first.metadata.names).filter((name) => liesInside(name, asked));

  const key = schemaKey(connection, first.arrayListing, window);
  const knownSchema = knownSchemas.get(key);
  const schemaReading = knownSchema ?? readSchema(connection, window);
  const reading = allEnded([
    schemaReading,
    readMerges(connection, contents, (name) => overlaps(name, window)),
  ]);
  const listAgain = (): Promise<FullListing> => list(connection, withMetadata, isVerified ? undefined : root);
  const listing = isVerified && knownSchema ? first : Promise.allSettled([schemaReading]).then(listAgain);
  await Promise.allSettled([reading, listing]);
  const second = await listing;
  const whole = narrowWindow(asked, [...namesWithin(asked, contents), ...metadataNames]);
  if (!sameItems(entriesOf(first, whole, updates), entriesOf(second, whole, updates))) return "changed";
  const [schema, merges] = await reading;
  if (contents.schemas.length > 0 && key === schemaKey(connection, second.arrayListing, window))
    knownSchemas.set(key, schema);

  const kind = arrayKindOf(schema);
  const metadataWindow = narrowWindow(asked, metadataNames);
  const isInTheWay =
    namesWithin(window, second.arrayListing).some(
      (name) => updates.has(name) || (kind === "duplicates" && vacuumFiles.has(name)),
    ) || second.metadata.names.some((name) => updates.has(name) && liesInside(name, metadataWindow));
  if (isInTheWay) return "unfinished";
  const isWhole = updates.size + vacuumFiles.size === 0;
  if (!isVerified && isWhole && digest === digestOfListing(connection, second, withMetadata))
    verifiedListings.set(digest, true);
  checkHistory(connection, contents, merges, { window: asked, kind });
  const version = pinVersion(contents, merges, window, kind);
  const pinned = { identity: digestOf([location, version]), location, version };
  const hasStrayVacuumFile = [...first.arrayListing.vacuumFiles.keys()].some(
    (name) => liesInside(name, window) && !version.consolidations.includes(name),
  );
  return { pinned, window: asked, schema, schemaNames: contents.schemas, hasStrayVacuumFile, metadataNames };
}

const mostListings = 200;

export function takeSnapshot(
  operation: string,
  location: Location,
  window: Window | undefined,
  { withMetadata = false } = {},
): Promise<Snapshot> {
  return connect(operation, location, async (connection) => {
    let waits = 0;
    for (let listings = 0; listings < mostListings; listings++) {
      const outcome = await retryIfVacuumed(() => trySnapshot(connection, window, withMetadata));
      if (typeof outcome === "object") return outcome;
      if (outcome === "changed") continue;
      await waitForCommit(operation, location, waits);
      waits++;
    }
    throw new TilewiseError("STORAGE", operation, `${location.uri} changes faster than it can be listed`);
  });
}

/** The smallest rectangle that holds all that a version has written. Undefined if it has written nothing. */
export function writtenDomain(operation: string, pinned: PinnedVersion): Promise<RawRange[] | undefined> {
  return withVersion(operation, pinned, async (_, open) => tiledb().later.nonEmptyDomain(await open()));
}
