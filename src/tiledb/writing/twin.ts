// The twin of an array, on which libtiledb consolidates.
//
// libtiledb would work in place, with no lock and in several steps. A twin lies in the staging folder and borrows the
// array's files, and what libtiledb adds to it is then committed like any write.
import { mapConcurrently } from "../../core/concurrency.js";
import { largest } from "../../core/lists.js";
import { modes } from "../codes.js";
import type { ArrayFolder } from "../files.js";
import { tiledb } from "../library.js";
import { type ArrayListing, isDeletion, type Log, readMerges, unmergedNames } from "../listing.js";
import { firstTimeOf, folderOf, lastTimeOf, restamp, timestampsOf, type Window } from "../names.js";
import { isLocalPath } from "../uris.js";
import { moveStep, type Step } from "./steps.js";
import type { Transaction } from "./transaction.js";

/** A fragment or a file of metadata that libtiledb has made in the twin. */
export interface MergedFile {
  readonly staged: string;
  /** Its name in the array. libtiledb's own can have the wrong last time, that of the input which starts last. */
  readonly name: string;
  readonly merged: readonly string[];
}

export const twinOf = ({ connection: { operation, files }, staging }: Transaction): ArrayFolder => ({
  operation,
  files,
  uri: staging.array,
});

/** Has libtiledb merge the named fragments, or what it chooses. A twin that then fails to open is never committed. */
export async function consolidateTwin(
  { connection: { context }, staging }: Transaction,
  fragments?: readonly string[],
): Promise<void> {
  const { later } = tiledb();
  if (fragments) await later.mergeFragments(context, staging.array, fragments);
  else await later.consolidate(context, staging.array);
  tiledb().close(await later.openArray(context, staging.array, modes.read));
}

/** What libtiledb has made of some inputs. It may merge in several steps, and cut a result into several fragments. */
export async function readOutputs(
  twin: ArrayFolder,
  log: Log,
  inputs: readonly string[],
): Promise<MergedFile[]> {
  const merges = await readMerges(twin, log);
  const originalsOf = (name: string): string[] => merges.get(name)?.flatMap(originalsOf) ?? [name];
  const borrowed = new Set(inputs);
  const made = unmergedNames(log, merges).filter((name) => !borrowed.has(name));
  // The parts of one result have the same times, and only one of them has a vacuum file.
  const timesOf = (name: string): string => timestampsOf(name).join();
  const byTimes = new Map<string, string[]>();
  for (const name of merges.keys())
    byTimes.set(timesOf(name), [...(byTimes.get(timesOf(name)) ?? []), ...originalsOf(name)]);
  return made.map((staged) => {
    const merged = [...new Set(byTimes.get(timesOf(staged)))].filter((name) => borrowed.has(name));
    const window: Window = [firstTimeOf(staged), largest(merged.map(lastTimeOf), lastTimeOf(staged))];
    return { staged, name: restamp(staged, window), merged };
  });
}

/** The steps that hide what has been merged. Readers of formats before 19 expect whole URIs in a vacuum file. */
export async function stageVacuumFiles(
  { connection: { files, uri }, staging }: Transaction,
  outputs: readonly MergedFile[],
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
export async function borrowCommits(
  { connection: { files, uri }, staging }: Transaction,
  { commits }: ArrayListing,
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
