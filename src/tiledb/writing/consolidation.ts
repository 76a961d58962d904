// Merges an array's fragments, their footers, its commits or its metadata.
//
// libtiledb would do that in place, with no lock and in several steps. So it is set to work on a twin of the array in
// the staging folder, which borrows the array's files, and what it adds there is then committed like any write.
import type { Ranges, RawFragment, RawSchema } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, largest, product, remember, sameItems, sum } from "../../core/lists.js";
import { modes } from "../codes.js";
import { checkMergeable } from "../evolution.js";
import { type ArrayFolder, despiteTidying, isMissingFile, mapConcurrently } from "../files.js";
import { boundsOf, coordinateTypes, decodeRanges, lengthsOf } from "../geometry.js";
import {
  type Holdings,
  isDeletion,
  listFooterFiles,
  listHoldings,
  listMetadata,
  type Log,
  readMerges,
  unmergedNames,
} from "../holdings.js";
import { tiledb } from "../library.js";
import type { Connection } from "../location.js";
import {
  firstTimeOf,
  folderOf,
  formatOf,
  hasOldLayout,
  lastTimeOf,
  namesItsSchema,
  restamp,
  timestampsOf,
  vacuumFileOf,
  type Window,
} from "../names.js";
import type { Snapshot } from "../snapshot.js";
import { isLocalPath, lastPart } from "../uris.js";
import { listableFragments } from "./commit-lists.js";
import { copySchemas, withCurrentDomain } from "./schema-copies.js";
import { markStep, moveStep, type Step } from "./steps.js";
import type { Plan, Transaction } from "./transaction.js";
import { stageList, type TidyMode } from "./vacuuming.js";

/** A log as it was when the work began. */
interface Inputs<Listing extends Log> {
  readonly log: Listing;
  /** The names in it that nothing had merged. */
  readonly names: readonly string[];
}

/** A fragment or a file of metadata that libtiledb has made in the twin. */
interface Output {
  readonly staged: string;
  /** Its name in the array. libtiledb's own can have the wrong last time, that of the input which starts last. */
  readonly name: string;
  readonly merged: readonly string[];
}

const twinOf = ({ connection: { operation, files }, staging }: Transaction): ArrayFolder => ({
  operation,
  files,
  uri: staging.array,
});

function changedError({ operation, uri }: Connection): TilewiseError {
  return new TilewiseError("VERSION_CHANGED", operation, `${uri} keeps changing under its consolidation`, {
    received: uri,
    remedy: "Try again once the backdated writes, the replacements or the other consolidations have ended.",
  });
}

/** Has libtiledb merge the named fragments, or what it chooses. A twin that then fails to open is never committed. */
async function consolidateTwin(
  { connection: { context }, staging }: Transaction,
  fragments?: readonly string[],
): Promise<void> {
  const { later } = tiledb();
  if (fragments) await later.mergeFragments(context, staging.array, fragments);
  else await later.consolidate(context, staging.array);
  tiledb().close(await later.openArray(context, staging.array, modes.read));
}

async function readInputs<Listing extends Log>(
  array: ArrayFolder,
  list: (array: ArrayFolder) => Promise<Listing>,
): Promise<Inputs<Listing>> {
  return despiteTidying(async () => {
    const log = await list(array);
    return { log, names: unmergedNames(log, await readMerges(array, log)) };
  });
}

/** What libtiledb has made of some inputs. It may merge in several steps, and cut a result into several fragments. */
async function readOutputs(twin: ArrayFolder, log: Log, inputs: readonly string[]): Promise<Output[]> {
  const merges = await readMerges(twin, log);
  const originalsOf = (name: string): string[] => merges.get(name)?.flatMap(originalsOf) ?? [name];
  const borrowed = new Set(inputs);
  const made = unmergedNames(log, merges).filter((name) => !borrowed.has(name));
  // The parts of one result have the same times, and only one of them has a vacuum file.
  const byTimes = new Map<string, string[]>();
  for (const name of made) {
    remember(byTimes, timestampsOf(name).join(), (): string[] => []).push(...originalsOf(name));
  }
  return made.map((staged) => {
    const merged = byTimes.get(timestampsOf(staged).join())?.filter((name) => borrowed.has(name)) ?? [];
    const window: Window = [
      -largest(
        merged.map((name) => -firstTimeOf(name)),
        -Infinity,
      ),
      largest(merged.map(lastTimeOf)),
    ];
    return { staged, name: restamp(staged, window), merged };
  });
}

/** Throws unless what was merged is still in force, and nothing has landed among it or beneath it. */
async function checkUnchanged(
  connection: Connection,
  before: Log,
  now: Log,
  outputs: readonly Output[],
): Promise<void> {
  const inForce = new Set(unmergedNames(now, await readMerges(connection, now)));
  const known = new Set(before.names);
  const end = largest(outputs.map(({ name }) => lastTimeOf(name)));
  const isIntact = outputs.every(({ merged }) => merged.every((name) => inForce.has(name)));
  if (!isIntact || now.names.some((name) => !known.has(name) && firstTimeOf(name) <= end))
    throw changedError(connection);
}

/** The steps that hide what has been merged. Readers of formats before 19 expect whole URIs in a vacuum file. */
async function stageVacuumFiles(
  { connection: { files, uri }, staging }: Transaction,
  outputs: readonly Output[],
  paths: { readonly ofInput: (name: string) => string; readonly ofVacuumFile: (name: string) => string },
  format: number,
): Promise<Step[]> {
  const base = format >= 19 ? "" : `${isLocalPath(uri) ? "file://" : ""}${uri}`;
  return mapConcurrently(outputs, async ({ name, merged }) => {
    const lines = merged.map((input) => `${base}/${paths.ofInput(input)}\n`);
    await files.write(`${staging.folder}/${name}.vac`, Buffer.from(lines.join("")));
    return moveStep(`${name}.vac`, paths.ofVacuumFile(name));
  });
}

/** Gives the twin some of the array's commits. With `footersOnly`, an object store copies no cells. */
async function borrowCommits(
  { connection: { files, uri }, staging }: Transaction,
  { commits }: Holdings,
  names: readonly string[],
  footersOnly: boolean,
): Promise<void> {
  const twin = staging.array;
  const copy = async (path: string, content?: Uint8Array): Promise<void> =>
    files.write(`${twin}/${path}`, content ?? (await files.read(`${uri}/${path}`)));
  await mapConcurrently(names, async (name) => {
    const { marker, condition } = commits.get(name) ?? {};
    if (marker !== undefined && isDeletion(marker)) return copy(marker, condition);
    if (footersOnly && !isLocalPath(uri)) await copy(`${folderOf(name)}/__fragment_metadata.tdb`);
    else await files.linkFolder(`${uri}/${folderOf(name)}`, `${twin}/${folderOf(name)}`);
    if (marker !== undefined) await files.touch(`${twin}/${marker}`);
  });
}

/** Whether a merged dense fragment, which stores the fill in every gap between the others, would do no harm. */
function isWorthMerging(
  schema: RawSchema,
  fragments: readonly RawFragment[],
  sizes: readonly number[],
): boolean {
  const boxes = fragments.map((fragment) => decodeRanges(schema, boundsOf(fragment, sizes)));
  const bounds = boxes.reduce((first, second): Ranges =>
    first.map(([low, high], axis) => [
      low < at(second, axis)[0] ? low : at(second, axis)[0],
      high > at(second, axis)[1] ? high : at(second, axis)[1],
    ]),
  );
  const cells = product(lengthsOf(bounds));
  // With one timestamp it would pass for a plain write, and could hide a later write to a gap at that timestamp.
  if (new Set(fragments.flatMap(({ timestamps }) => timestamps)).size === 1)
    return cells <= sum(boxes.map((box) => product(lengthsOf(box))));
  return cells <= 2 * sum(fragments.map((fragment) => fragment.cells));
}

/**
 * The fragments of a dense array to merge. Left to choose, libtiledb merges nothing unless they adjoin in the order
 * that it lists them, which those of one write do not, and it takes cubic time to find out.
 */
async function chooseDense(
  { context, uri }: Connection,
  schema: RawSchema,
  inputs: readonly string[],
): Promise<string[]> {
  const sizes = coordinateTypes(schema)?.map(itemSize) ?? [];
  const listed = await despiteTidying(() => tiledb().later.listFragments(context, uri, sizes.length));
  const known = new Set(inputs);
  const fragments = listed.filter((fragment) => known.has(lastPart(fragment.uri)));
  const isWorthwhile = fragments.length > 1 && isWorthMerging(schema, fragments, sizes);
  return isWorthwhile ? fragments.map((fragment) => lastPart(fragment.uri)) : [];
}

/** What one mode has staged: it checks the array again, and plans the commit. */
type Staged = (holdings: Holdings) => Promise<Plan>;

interface Job {
  readonly transaction: Transaction;
  readonly snapshot: Snapshot;
  readonly holdings: Holdings;
  /** The commits in force. */
  readonly commits: readonly string[];
  /** Whether the user has told libtiledb how to choose what it merges. */
  readonly isSteered: boolean;
}

async function stageFragments({
  transaction,
  snapshot,
  holdings,
  commits,
  isSteered,
}: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  const { schema } = snapshot;
  const chosen = schema.sparse || isSteered ? undefined : await chooseDense(connection, schema, commits);
  if ((chosen ?? commits.filter((name) => !isDeletion(holdings.commits.get(name)?.marker))).length < 2)
    return undefined;
  await checkMergeable(connection.operation, snapshot);
  // Where a current domain ends inside a tile, libtiledb fails, or writes a fragment that cannot be read.
  const hasCurrentDomain = !schema.sparse && schema.currentDomain !== undefined;
  const newest = hasCurrentDomain
    ? await withCurrentDomain(transaction, holdings.schemaFiles.at(-1) ?? "", undefined)
    : undefined;
  await copySchemas(connection, holdings.schemaFiles, staging.array, newest);
  await borrowCommits(transaction, holdings, commits, false);
  await consolidateTwin(transaction, chosen);

  const twin = twinOf(transaction);
  const outputs = await readOutputs(twin, await listHoldings(twin), commits);
  if (outputs.length === 0) return undefined;
  const paths = { ofInput: folderOf, ofVacuumFile: vacuumFileOf };
  const hiding = await stageVacuumFiles(transaction, outputs, paths, formatOf(at(outputs, 0).name));
  return async (now) => {
    await checkUnchanged(connection, holdings, now, outputs);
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

async function stageFooters({ transaction, holdings, commits }: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  // libtiledb 2.30 spoils the footers of the oldest formats, which leaves the array unreadable.
  const sound = commits.filter(namesItsSchema);
  if (sound.length < 2) return undefined;
  await copySchemas(connection, holdings.schemaFiles, staging.array);
  await borrowCommits(transaction, holdings, sound, true);
  await consolidateTwin(transaction);
  // A footer stays true for as long as its fragment is there, and is not looked for afterwards.
  const steps = (await listFooterFiles(twinOf(transaction))).map((path) => moveStep(`array/${path}`, path));
  return () => Promise.resolve({ steps });
}

async function stageMetadata({ transaction, holdings }: Job): Promise<Staged | undefined> {
  const { connection, staging } = transaction;
  const { files, uri } = connection;
  const { log, names } = await readInputs(connection, listMetadata);
  if (names.length < 2) return undefined;
  await copySchemas(connection, holdings.schemaFiles, staging.array);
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
  const format = holdings.names.length > 0 ? largest(holdings.names.map(formatOf)) : Infinity;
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

/** A list of commits takes no work to make, so it is made while the array is locked. */
function stageCommits({ transaction }: Job): Promise<Staged> {
  const { operation, uri } = transaction.connection;
  return Promise.resolve(async (holdings) => {
    const fragments = listableFragments(holdings);
    if (holdings.names.length > 0 && holdings.names.every(hasOldLayout))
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

/** Throws `VERSION_CHANGED` if the array changes in a way that calls for a fresh start. */
export async function consolidateOnce(
  transaction: Transaction,
  snapshot: Snapshot,
  mode: TidyMode,
  isSteered: boolean,
): Promise<void> {
  const { connection } = transaction;
  const { log: holdings, names: commits } = await readInputs(connection, listHoldings);
  const isReplaced = ({ schemaFiles }: Holdings): boolean =>
    !holdings.schemaFiles.every((path) => schemaFiles.includes(path));
  if (!sameItems(snapshot.schemaNames, holdings.schemas)) throw changedError(connection);

  let staged: Staged | undefined;
  try {
    staged = await stagers[mode]({ transaction, snapshot, holdings, commits, isSteered });
  } catch (error) {
    // libtiledb has many ways to fail when files go from under it.
    const now = await listHoldings(connection);
    const hasLostInput =
      commits.some((name) => !now.commits.has(name)) || now.vacuumFiles.size > holdings.vacuumFiles.size;
    throw isReplaced(now) || hasLostInput || (mode === "array_meta" && isMissingFile(error))
      ? changedError(connection)
      : error;
  }
  if (!staged) return;
  const plan = staged;
  await transaction.commit((now) => {
    if (isReplaced(now)) throw changedError(connection);
    return plan(now);
  });
}
