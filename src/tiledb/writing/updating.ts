// Adds staged fragments and staged metadata to an array that exists.
import { setTimeout as delay } from "node:timers/promises";

import type { Ranges, RawSchema } from "../../core/addon-types.js";
import { TilewiseError } from "../../core/errors.js";
import { at, largest } from "../../core/lists.js";
import { type ArrayListing, listArray, listMetadata, listSchemaFiles, type Log } from "../listing.js";
import type { Connection } from "../location.js";
import {
  firstTimeOf,
  folderOf,
  hasOldLayout,
  keepsCellTimes,
  lastTimeOf,
  markVisibleAtOnce,
  restamp,
  spansTime,
} from "../names.js";
import type { Snapshot } from "../snapshot.js";
import { lastPart } from "../uris.js";
import { lostError } from "./array-lock.js";
import { needsList } from "./commit-lists.js";
import { boxesMeet, describeFragments } from "./dense-gaps.js";
import { domainHolding } from "./fit.js";
import { planGrowth, type Room } from "./growth.js";
import { copySchemas, describeSchemaFile, withCurrentDomain } from "./schema-copies.js";
import { markStep, moveStep, type Step } from "./steps.js";
import type { Transaction } from "./transaction.js";

export interface Update {
  /** The version whose schema the cells were checked against. Metadata alone needs none. */
  readonly snapshot?: Snapshot | undefined;
  /** The cells that are written, if the array is dense. */
  readonly box?: Ranges | undefined;
  /** Default: the time of the commit. */
  readonly timestamp: number | undefined;
}

/** An update with a staged array to write to, and the schema file that its fragments name. */
export type StagedUpdate = Update & Room;

/** What of a schema decides the meaning of a write's bytes. */
function cellLayout({ sparse, allowsDuplicates, dimensions, attributes }: RawSchema): string {
  return JSON.stringify([
    sparse,
    allowsDuplicates,
    dimensions.map(({ name, type, domain = [] }) => [name, type, [...domain]]),
    attributes.map(({ name, type, valuesPerCell, nullable }) => [name, type, valuesPerCell, nullable]),
  ]);
}

/** The array's newest schema, provided that cells which were checked against a snapshot's still fit it. */
async function checkStillFits(
  transaction: Transaction,
  schemaFile: string,
  { pinned, schema }: Snapshot,
): Promise<RawSchema> {
  if (pinned.version.names.includes(lastPart(schemaFile))) return schema;
  const newest = await describeSchemaFile(transaction, schemaFile);
  if (cellLayout(newest) === cellLayout(schema)) return newest;
  const { operation, uri } = transaction.connection;
  const problem = `${uri} has been replaced or given another schema since it was opened for this write`;
  throw new TilewiseError("VERSION_CHANGED", operation, problem, { received: uri, remedy: "Open it again." });
}

function backdatedError(
  { operation, uri }: Connection,
  what: string,
  merged: string,
  time: number,
): TilewiseError {
  const problem = `the ${what} of ${uri} from ${firstTimeOf(merged)} to ${lastTimeOf(merged)} have been consolidated, so TileDB cannot put a write at ${time} in order with them`;
  return new TilewiseError("UNSUPPORTED", operation, problem, {
    received: time,
    remedy: `Give a timestamp after ${lastTimeOf(merged)}, or none.`,
  });
}

const mergedAfter = ({ names }: Log, time: number): string[] =>
  names.filter((name) => spansTime(name) && lastTimeOf(name) > time);

/**
 * Refuses a backdated write that a consolidation has made impossible. libtiledb orders fragments by their first times.
 * So a write inside the times of a merged fragment would hide newer cells, and one before a dense merged fragment would
 * be hidden by the fill in its gaps.
 */
async function checkOrderable(
  connection: Connection,
  listing: ArrayListing,
  { snapshot, box, timestamp }: Update,
): Promise<void> {
  if (timestamp === undefined || !snapshot) return;
  const { schema } = snapshot;
  let merged = mergedAfter(listing, timestamp);
  if (schema.sparse) {
    merged = merged.filter(
      (name) => !schema.allowsDuplicates && !keepsCellTimes(name) && firstTimeOf(name) <= timestamp,
    );
  } else if (merged.length > 0) {
    const fragments = await describeFragments(connection, schema, merged);
    merged = fragments.filter((fragment) => box && boxesMeet(box, fragment.box)).map(({ name }) => name);
  }
  if (merged.length > 0) throw backdatedError(connection, "cells", at(merged, 0), timestamp);
}

/** Makes the array that an update's tasks write to. */
export async function stageUpdate(transaction: Transaction, update: Update): Promise<StagedUpdate> {
  const { connection, staging } = transaction;
  const { snapshot, box } = update;
  const schemaFile = (await listSchemaFiles(connection)).at(-1);
  if (schemaFile === undefined) throw await connection.missingError();
  const schema = snapshot && (await checkStillFits(transaction, schemaFile, snapshot));
  // The commit checks this again, but a refusal is better before the work than after it.
  if (update.timestamp !== undefined) await checkOrderable(connection, await listArray(connection), update);
  const domain = schema && box && domainHolding(schema, box);
  const grown = domain && (await withCurrentDomain(transaction, schemaFile, domain));
  // A grown copy keeps the schema's name, so that the fragments are sound in the target even before it has grown.
  await copySchemas(connection, [schemaFile], staging.array, grown);
  return { ...update, schemaFile, grown };
}

/** The steps that commit new fragments, and the markers that follow a commit list. */
function planCommits(
  listing: ArrayListing,
  fragments: readonly string[],
): { steps: Step[]; markers: Step[] } {
  const markers = fragments.map(markStep);
  if (fragments.some(hasOldLayout) || !needsList(listing, fragments)) return { steps: markers, markers: [] };
  return { steps: [{ kind: "list", fragments }], markers };
}

/** Beyond this many milliseconds, a write does not wait for the clock to reach its timestamp. */
const longestWaitForClock = 2000;

/** Waits for the clock to reach a timestamp, since other programs see nothing that is stamped in the future. */
async function awaitTime(uri: string, time: number): Promise<void> {
  if (time - Date.now() > longestWaitForClock) {
    process.emitWarning(
      `${uri} holds something stamped in the future, so this write got the timestamp ${time} to come after it. tilewise sees it now; other programs will when their clocks get there.`,
      { type: "TilewiseWarning", code: "TILEWISE_FUTURE_TIMESTAMP" },
    );
    return;
  }
  while (Date.now() < time && time - Date.now() <= longestWaitForClock) await delay(time - Date.now());
}

/** Commits an update's fragments and metadata, and gives its timestamp. */
export async function commitUpdate(
  transaction: Transaction,
  update: StagedUpdate,
  staged: readonly string[],
  signal: AbortSignal | undefined,
): Promise<number> {
  const { connection, staging } = transaction;
  const { snapshot, box, timestamp, schemaFile } = update;
  const entries = await connection.files.list(`${staging.array}/__meta`);
  let time = 0;
  await transaction.commit(async (listing) => {
    const newest = listing.schemaFiles.at(-1);
    if (newest === undefined || !listing.schemaFiles.includes(schemaFile))
      throw lostError(connection, staging);
    if (snapshot && newest !== schemaFile) await checkStillFits(transaction, newest, snapshot);
    await checkOrderable(connection, listing, update);
    const metadata = entries.length > 0 ? await listMetadata(connection) : undefined;
    const [merged] = metadata && timestamp !== undefined ? mergedAfter(metadata, timestamp) : [];
    if (merged !== undefined) throw backdatedError(connection, "entries of metadata", merged, timestamp ?? 0);

    // Of two writes with one timestamp, TileDB does not say which wins.
    const earlier = [
      ...(staged.length > 0 ? [...listing.schemas, ...listing.names] : []),
      ...(metadata?.names ?? []),
    ];
    time = timestamp ?? Math.max(Date.now(), largest(earlier.map(lastTimeOf)) + 1);
    const isAhead = timestamp === undefined && time > Date.now();
    const rename = (name: string): string => restamp(isAhead ? markVisibleAtOnce(name) : name, [time, time]);

    const fragments = staged.map(rename);
    const { steps, markers } = planCommits(listing, fragments);
    const canGrow = box && (update.grown ?? snapshot?.schema.currentDomain);
    return {
      fragments: staged.map((name, index) => ({
        from: `array/${folderOf(name)}`,
        to: folderOf(at(fragments, index)),
      })),
      // Other programs see each step as it is taken. Whoever sees the cells must see their metadata, and a larger
      // domain without its cells would read as fill.
      steps: [
        ...entries.map((name) => moveStep(`array/__meta/${name}`, `__meta/${rename(name)}`)),
        ...steps,
        ...(canGrow ? await planGrowth(transaction, listing, box, time, update) : []),
      ],
      tidying: [markers],
    };
  }, signal);
  if (timestamp === undefined) await awaitTime(connection.uri, time);
  return time;
}
