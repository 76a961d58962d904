// Merges an array's fragments, their footers, its commits or its metadata.
import { mapConcurrently } from "../../core/concurrency.js";
import { TilewiseError } from "../../core/errors.js";
import { at, largest, sameItems } from "../../core/lists.js";
import { checkMergeable } from "../evolution.js";
import { isMissingFile, retryIfVacuumed } from "../file-errors.js";
import type { ArrayFolder } from "../files.js";
import {
  type ArrayListing,
  isDeletion,
  listArray,
  listFooterFiles,
  listMetadata,
  type Log,
  readMerges,
  unmergedNames,
} from "../listing.js";
import type { Connection } from "../location.js";
import {
  firstTimeOf,
  folderOf,
  formatOf,
  hasOldLayout,
  lastTimeOf,
  namesItsSchema,
  vacuumFileOf,
} from "../names.js";
import { checkWritable } from "../schema/filter-checks.js";
import type { Snapshot } from "../snapshot.js";
import { listableFragments } from "./commit-lists.js";
import { shouldMergeDense } from "./dense-gaps.js";
import { copySchemas, withCurrentDomain } from "./schema-copies.js";
import { markStep, moveStep } from "./steps.js";
import type { CommitPlan, Transaction } from "./transaction.js";
import {
  borrowCommits,
  consolidateTwin,
  type MergedFile,
  readOutputs,
  stageVacuumFiles,
  twinOf,
} from "./twin.js";
import { stageList, type TidyMode } from "./vacuuming.js";

/** A log as it was when the work began. */
interface Inputs<Listing extends Log> {
  readonly log: Listing;
  /** The names in it that may be merged: those that nothing had merged, and that lie wholly in the past. */
  readonly names: readonly string[];
}

function conflictError({ operation, uri }: Connection): TilewiseError {
  return new TilewiseError("VERSION_CHANGED", operation, `${uri} keeps changing under its consolidation`, {
    received: uri,
    remedy: "Try again once the backdated writes, the replacements or the other consolidations have ended.",
  });
}

async function readInputs<Listing extends Log>(
  array: ArrayFolder,
  list: (array: ArrayFolder) => Promise<Listing>,
): Promise<Inputs<Listing>> {
  return retryIfVacuumed(async () => {
    const log = await list(array);
    const names = unmergedNames(log, await readMerges(array, log));
    // Merged with something from the future, the past would be hidden with it.
    const now = Date.now();
    const end = names
      .filter((name) => lastTimeOf(name) > now)
      .reduce((least, name) => Math.min(least, firstTimeOf(name) - 1), now);
    return { log, names: names.filter((name) => lastTimeOf(name) <= end) };
  });
}

/** Throws unless what was merged is still in force, and nothing has landed among it or beneath it. */
async function checkUnchanged(
  connection: Connection,
  before: Log,
  now: Log,
  outputs: readonly MergedFile[],
): Promise<void> {
  const inForce = new Set(unmergedNames(now, await readMerges(connection, now)));
  const known = new Set(before.names);
  const end = largest(outputs.map(({ name }) => lastTimeOf(name)));
  const isIntact = outputs.every(({ merged }) => merged.every((name) => inForce.has(name)));
  if (!isIntact || now.names.some((name) => !known.has(name) && firstTimeOf(name) <= end))
    throw conflictError(connection);
}

/** What one mode has staged: it checks the array again, and plans the commit. */
type Staged = (listing: ArrayListing) => Promise<CommitPlan>;

interface Job {
  readonly transaction: Transaction;
  readonly snapshot: Snapshot;
  readonly listing: ArrayListing;
  /** The commits in force. */
  readonly commits: readonly string[];
  /** Whether the user has told libtiledb how to choose what it merges. */
  readonly isSteered: boolean;
}

async function stageFragments({
  transaction,
  snapshot,
  listing,
  commits,
  isSteered,
}: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  const { schema } = snapshot;
  const fragments = commits.filter((name) => !isDeletion(listing.commits.get(name)?.marker));
  if (fragments.length < 2) return undefined;
  if (!schema.sparse && !(await shouldMergeDense(connection, schema, fragments, isSteered))) return undefined;
  checkWritable(connection.operation, schema);
  await checkMergeable(connection.operation, snapshot);
  // Where a current domain ends inside a tile, libtiledb fails, or writes a fragment that cannot be read.
  const hasCurrentDomain = !schema.sparse && schema.currentDomain !== undefined;
  const newest = hasCurrentDomain
    ? await withCurrentDomain(transaction, listing.schemaFiles.at(-1) ?? "", undefined)
    : undefined;
  await copySchemas(connection, listing.schemaFiles, staging.array, newest);
  await borrowCommits(transaction, listing, commits, false);
  // Left to choose, libtiledb merges no dense fragments unless they adjoin in the order that it lists them, which those
  // of one write do not, and it takes cubic time to find out.
  await consolidateTwin(transaction, schema.sparse || isSteered ? undefined : fragments);

  const twin = twinOf(transaction);
  const outputs = await readOutputs(twin, await listArray(twin), commits);
  if (outputs.length === 0) return undefined;
  const paths = { ofInput: folderOf, ofVacuumFile: vacuumFileOf };
  const hiding = await stageVacuumFiles(transaction, outputs, paths, formatOf(at(outputs, 0).name));
  return async (now) => {
    await checkUnchanged(connection, listing, now, outputs);
    return {
      fragments: outputs.map(({ staged, name }) => ({
        from: `array/${folderOf(staged)}`,
        to: folderOf(name),
      })),
      // libtiledb obeys a vacuum file even if its fragment is not committed, so that must come second.
      steps: [...outputs.map(({ name }) => markStep(name)), ...hiding],
    };
  };
}

async function stageFooters({ transaction, listing, commits }: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  // libtiledb 2.30 spoils the footers of the oldest formats, which leaves the array unreadable.
  const sound = commits.filter(namesItsSchema);
  if (sound.length < 2) return undefined;
  await copySchemas(connection, listing.schemaFiles, staging.array);
  await borrowCommits(transaction, listing, sound, true);
  await consolidateTwin(transaction);
  // A footer stays true for as long as its fragment is there, and is not looked for afterwards.
  const steps = (await listFooterFiles(twinOf(transaction))).map((path) => moveStep(`array/${path}`, path));
  return () => Promise.resolve({ steps });
}

async function stageMetadata({ transaction, listing }: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  const { files, uri } = connection;
  const { log, names } = await readInputs(connection, listMetadata);
  if (names.length < 2) return undefined;
  await copySchemas(connection, listing.schemaFiles, staging.array);
  await mapConcurrently(names, async (name) =>
    files.write(`${staging.array}/__meta/${name}`, await files.read(`${uri}/__meta/${name}`)),
  );
  await consolidateTwin(transaction);

  const twin = twinOf(transaction);
  const outputs = await readOutputs(twin, await listMetadata(twin), names);
  const paths = {
    ofInput: (name: string) => `__meta/${name}`,
    ofVacuumFile: (name: string) => `__meta/${name}.vac`,
  };
  const format = listing.names.length > 0 ? largest(listing.names.map(formatOf)) : Infinity;
  const hiding = await stageVacuumFiles(transaction, outputs, paths, format);
  return async () => {
    await checkUnchanged(connection, log, await listMetadata(connection), outputs);
    return {
      steps: [
        ...outputs.map(({ staged, name }) => moveStep(`array/__meta/${staged}`, `__meta/${name}`)),
        ...hiding,
      ],
    };
  };
}

/**
 * Plans the consolidation of commits. A list of commits takes no work to make, so it is made while the array is locked.
 */
function stageCommits({ transaction }: Job): Promise<Staged> {
  const { operation, uri } = transaction.connection;
  return Promise.resolve(async (listing) => {
    const fragments = listableFragments(listing);
    if (listing.names.length > 0 && listing.names.every(hasOldLayout))
      throw new TilewiseError(
        "UNSUPPORTED",
        operation,
        `${uri} is in a format before 12, which has no lists of commits`,
      );
    return fragments.length === 0 ? {} : { tidying: [[await stageList(transaction, fragments, true)]] };
  });
}

const stagers: Record<TidyMode, (job: Job) => Promise<Staged | undefined>> = {
  fragments: stageFragments,
  fragment_meta: stageFooters,
  array_meta: stageMetadata,
  commits: stageCommits,
};

/**
 * Consolidates an array in one mode. It throws `VERSION_CHANGED` if the array changes in a way that calls for a fresh
 * start.
 */
export async function consolidateOnce(
  transaction: Transaction,
  snapshot: Snapshot,
  mode: TidyMode,
  { isSteered, signal }: { readonly isSteered: boolean; readonly signal: AbortSignal | undefined },
): Promise<void> {
  const { connection } = transaction;
  const { log: listing, names: commits } = await readInputs(connection, listArray);
  const isReplaced = ({ schemaFiles }: ArrayListing): boolean =>
    !listing.schemaFiles.every((path) => schemaFiles.includes(path));
  if (!sameItems(snapshot.schemaNames, listing.schemas)) throw conflictError(connection);

  let staged: Staged | undefined;
  try {
    staged = await stagers[mode]({ transaction, snapshot, listing, commits, isSteered });
  } catch (error) {
    // libtiledb has many ways to fail when files go from under it.
    const now = await listArray(connection);
    const hasLostInput =
      commits.some((name) => !now.commits.has(name)) || now.vacuumFiles.size > listing.vacuumFiles.size;
    throw isReplaced(now) || hasLostInput || (mode === "array_meta" && isMissingFile(error))
      ? conflictError(connection)
      : error;
  }
  if (!staged) return;
  const plan = staged;
  await transaction.commit((now) => {
    if (isReplaced(now)) throw conflictError(connection);
    return plan(now);
  }, signal);
}
