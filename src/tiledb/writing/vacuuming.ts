// Plans the deletion of what consolidation has made needless. The rounds are in an order that leaves the array sound
// wherever they stop, so the next vacuum simply carries on.
import { largest, sameItems } from "../../core/lists.js";
import { type ArrayListing, listFooterFiles, listMetadata, type Log, readMerges } from "../listing.js";
import { folderOf, lastTimeOf, markerOf } from "../names.js";
import { lastPart } from "../uris.js";
import {
  isConsolidated,
  listableFragments,
  listContent,
  listPath,
  oldestOf,
  sortsOutOfOrder,
} from "./commit-lists.js";
import { markStep, moveStep, removeStep, type Step } from "./steps.js";
import type { Transaction } from "./transaction.js";

export const tidyModes = ["fragments", "commits", "fragment_meta", "array_meta"] as const;
export type TidyMode = (typeof tidyModes)[number];

/** The names that a log's consolidations have merged. Only what can be the name of a file of an array counts. */
async function mergedIn({ connection }: Transaction, log: Log): Promise<string[]> {
  const merged = [...(await readMerges(connection, log)).values()].flat();
  return [...new Set(merged)].filter((name) => /^__[\da-f]+(_[\da-f]+)+$/.test(name));
}

/** The step that adds a commit list. A consolidated one spans all time up to its newest fragment. */
export async function stageList(
  { connection, staging }: Transaction,
  fragments: readonly string[],
  isConsolidation: boolean,
): Promise<Step> {
  const newest = fragments.at(-1) ?? "";
  const end = largest(fragments.map(lastTimeOf), 1);
  await connection.files.write(`${staging.folder}/list`, listContent(fragments));
  await connection.files.sync(`${staging.folder}/list`);
  return moveStep("list", listPath([isConsolidation ? 0 : end, end], newest));
}

/**
 * The rounds after which all commits but the `merged` ones stand in one form: in one list if commits have been
 * consolidated, and otherwise as plain markers.
 */
async function planCommits(
  transaction: Transaction,
  listing: ArrayListing,
  merged: ReadonlySet<string>,
  dropsListedMarkers: boolean,
): Promise<Step[][]> {
  const { commits, lists, ignoreFiles } = listing;
  const fragments = listableFragments(listing).filter((name) => !merged.has(name));
  const oldest = sortsOutOfOrder(fragments) ? oldestOf(fragments) : undefined;
  // libtiledb cannot vacuum fragments that one list has out of order, so such a list stays only if that is asked for.
  const staysListed = lists.some(isConsolidated) && (dropsListedMarkers || oldest === undefined);
  const listed = fragments.filter((name) => staysListed || name === oldest);
  const kept = lists.find(
    (list) =>
      listed.length > 0 &&
      isConsolidated(list) === staysListed &&
      sameItems(list.markers.toSorted(), listed.map(markerOf).sort()),
  );

  const arrivals = staysListed ? [] : fragments.filter((name) => !commits.get(name)?.hasMarker).map(markStep);
  if (listed.length > 0 && !kept) arrivals.push(await stageList(transaction, listed, staysListed));
  // libtiledb cannot consolidate a deletion that only a list holds, so each gets its own file back.
  for (const [name, { marker, condition }] of commits) {
    if (marker === undefined || !condition) continue;
    await transaction.connection.files.write(`${transaction.staging.folder}/${name}`, condition);
    await transaction.connection.files.sync(`${transaction.staging.folder}/${name}`);
    arrivals.push(moveStep(name, marker));
  }
  const unmarked = [...merged, ...(staysListed && dropsListedMarkers ? listed : [])];
  return [
    arrivals,
    lists.filter((list) => list !== kept).map(({ name }) => removeStep(`__commits/${name}`)),
    ignoreFiles.map(removeStep),
    unmarked.filter((name) => commits.get(name)?.hasMarker).map((name) => removeStep(markerOf(name))),
  ];
}

export async function planVacuum(
  transaction: Transaction,
  listing: ArrayListing,
  mode: TidyMode,
): Promise<Step[][]> {
  const { connection } = transaction;
  switch (mode) {
    case "fragments": {
      const merged = await mergedIn(transaction, listing);
      return [
        ...(await planCommits(transaction, listing, new Set(merged), false)),
        merged.map(folderOf).map(removeStep),
        [...listing.vacuumFiles.values()].map(removeStep),
      ];
    }
    case "commits":
      return planCommits(transaction, listing, new Set(), true);
    case "array_meta": {
      const metadata = await listMetadata(connection);
      return [
        (await mergedIn(transaction, metadata)).map((name) => removeStep(`__meta/${name}`)),
        [...metadata.vacuumFiles.values()].map(removeStep),
      ];
    }
    case "fragment_meta": {
      const footers = await listFooterFiles(connection);
      const newest = largest(footers.map(lastPart).map(lastTimeOf));
      return [footers.filter((path) => lastTimeOf(lastPart(path)) < newest).map(removeStep)];
    }
  }
}
