// The journal: a commit written down before it starts, so that anyone can finish or undo it after a crash.
//
// 1. The file `journal` is written, and the fragments are moved in, where no reader sees them yet.
// 2. The file `committed` is made. From here on the commit will be finished, by its writer or by the next.
// 3. The steps are taken, the garbage is removed, and then the journal.
//
// A commit that stopped before 2 is undone. Whoever undoes one first makes the file `undone`, which outranks a
// `committed` that was still on its way. docs/storage.md describes the format.
import { mapConcurrently } from "../../core/concurrency.js";
import { at, isList } from "../../core/lists.js";
import { isRefusal } from "../file-errors.js";
import type { ArrayFolder } from "../files.js";
import { type ArrayListing, listArray } from "../listing.js";
import { folderOf } from "../names.js";
import { lastPart } from "../uris.js";
import { type FirstReleaseJournal, recoverFirstRelease } from "./first-release-journal.js";
import { fragmentsOf, isTaken, type Move, pathsOf, type Step, syncParents, takeStep } from "./steps.js";

export interface Journal {
  readonly format: 2;
  /** The schema files that the array had when the commit began. */
  readonly schemas: readonly string[];
  /** Folders of fragments. */
  readonly fragments: readonly Move[];
  readonly steps: readonly Step[];
  /** Paths that no reader uses once the steps are taken. */
  readonly garbage: readonly string[];
}

/** Whether a journal names only files of its array. Anyone who can write to the array's folder can write a journal. */
function staysInside(journal: Journal | FirstReleaseJournal): boolean {
  const steps: readonly Step[] =
    journal.format === 1
      ? journal.steps.map(({ from = "", to }) => ({ kind: "move", from, to }))
      : journal.steps;
  const moves = [...journal.fragments, ...steps.filter((step) => step.kind === "move")];
  const targets = [
    ...journal.fragments.map(({ to }) => to),
    ...steps.flatMap(pathsOf),
    ...(journal.format === 2 ? journal.garbage : []),
  ];
  const paths = [...targets, ...moves.map(({ from }) => from), ...steps.flatMap(fragmentsOf).map(folderOf)];
  return (
    (journal.format === 1 || isList(journal.schemas)) &&
    targets.every((path) => path.startsWith("__")) &&
    paths.every((path) => !`/${path}/`.includes("/../"))
  );
}

/**
 * Reads a journal. It is "unreadable" if it was cut short, and so was never acted on. A later release must judge a
 * "newer" one.
 */
export async function readJournal(
  { files }: ArrayFolder,
  staging: string,
): Promise<Journal | FirstReleaseJournal | "unreadable" | "newer"> {
  const content = await files.read(`${staging}/journal`);
  try {
    const journal = JSON.parse(Buffer.from(content).toString()) as Journal | FirstReleaseJournal;
    if (![1, 2].includes(journal.format)) return "newer";
    return staysInside(journal) ? journal : "unreadable";
  } catch {
    return "unreadable";
  }
}

/** Whether the array is no longer the one that a journal was written for, since another program has replaced it. */
export function isSuperseded({ schemas, steps }: Journal, { schemaFiles }: ArrayListing): boolean {
  // Only a new array's schema comes straight from the staged array.
  const isNewArray = steps.some((step) => step.kind === "move" && step.from.startsWith("array/__schema/"));
  if (schemaFiles.length === 0) return !isNewArray;
  const known = new Set([...schemas, ...steps.flatMap(pathsOf)]);
  return !schemaFiles.some((path) => known.has(path));
}

/** Writes the journal and moves the fragments in, after which the commit can still be undone. */
export async function prepareCommit(
  array: ArrayFolder,
  staging: string,
  journal: Journal,
  checkStop: () => void,
): Promise<void> {
  const { files, uri } = array;
  await files.write(`${staging}/journal`, Buffer.from(JSON.stringify(journal)));
  await files.sync(`${staging}/journal`);
  for (const step of journal.steps) if (step.kind === "move") await files.sync(`${staging}/${step.from}`);
  await mapConcurrently(journal.fragments, ({ from, to }) => {
    checkStop();
    return files.moveFolder(`${staging}/${from}`, `${uri}/${to}`);
  });
  await syncParents(
    array,
    journal.fragments.map(({ to }) => to),
  );
  checkStop();
}

/** Marks a prepared commit as one that will be finished. */
export async function decideCommit({ files }: ArrayFolder, staging: string): Promise<void> {
  await files.touch(`${staging}/committed`);
  await files.sync(staging);
}

/** Takes the steps of a committed journal. In a replay, some may have been taken already. */
export async function takeSteps(
  array: ArrayFolder,
  staging: string,
  { steps }: Journal,
  isReplay: boolean,
): Promise<void> {
  const listing = isReplay ? await listArray(array) : undefined;
  const unsynced: string[] = [];
  for (const [index, step] of steps.entries()) {
    if (!listing || !(await isTaken(array, staging, listing, step))) await takeStep(array, staging, step);
    unsynced.push(...pathsOf(step));
    // The last step is the one that readers go by, so it must not outlast the others in a power cut.
    if (index >= steps.length - 2) await syncParents(array, unsynced.splice(0));
  }
}

/** Whether readers can have seen nothing of a committed journal but metadata, which tilewise's own overlook. */
export async function canUndo(array: ArrayFolder, staging: string, { steps }: Journal): Promise<boolean> {
  const listing = await listArray(array);
  const deciding = steps.find((step) => step.kind !== "move") ?? steps[0];
  return deciding === undefined || !(await isTaken(array, staging, listing, deciding));
}

/** Removes the garbage and then the journal. What cannot be removed stays, so that it holds up no writer. */
export async function closeJournal(
  { files, uri }: ArrayFolder,
  staging: string,
  garbage: readonly string[],
): Promise<void> {
  await mapConcurrently(garbage, async (path) => {
    try {
      await files.remove(`${uri}/${path}`);
    } catch {
      // If the store is out of reach, this throws, and the journal stays for a later try.
      if (await files.exists(`${uri}/${path}`)) await files.remove(`${uri}/${path}`).catch(() => undefined);
    }
  });
  await files.removeFile(`${staging}/journal`);
}

/** Takes back what a journal has put in the array, and gives the garbage that this leaves. */
export async function undoCommit(
  array: ArrayFolder,
  staging: string,
  { fragments, steps }: Journal,
): Promise<string[]> {
  const { files, uri } = array;
  // A full disk must not keep a commit from being undone.
  await files.touch(`${staging}/undone`).catch(async (error: unknown) => {
    if (!isRefusal(error)) throw error;
    await files.removeFile(`${staging}/committed`);
  });
  await files.sync(staging);
  for (const step of steps.toReversed()) {
    if (step.kind !== "move" && step.kind !== "mark") continue;
    const path = `${uri}/${at(pathsOf(step), 0)}`;
    if (await files.exists(path)) await files.removeFile(path);
  }
  const { commits } = await listArray(array);
  return fragments.map(({ to }) => to).filter((path) => !commits.has(lastPart(path)));
}

/**
 * Finishes or undoes the commit of a dead writer. It gives false if the journal is a later release's, and must stay.
 */
export async function recoverCommit(array: ArrayFolder, staging: string): Promise<boolean> {
  const names = await array.files.list(staging);
  if (!names.includes("journal")) return true;
  const journal = await readJournal(array, staging);
  if (journal === "newer") return false;
  let garbage: readonly string[] = [];
  if (journal === "unreadable") {
    // There is nothing to undo.
  } else if (journal.format === 1) {
    garbage = await recoverFirstRelease(array, staging, journal);
  } else if (
    names.includes("committed") &&
    !names.includes("undone") &&
    !isSuperseded(journal, await listArray(array))
  ) {
    await takeSteps(array, staging, journal, true);
    garbage = journal.garbage;
  } else {
    garbage = await undoCommit(array, staging, journal);
  }
  await closeJournal(array, staging, garbage);
  return true;
}
