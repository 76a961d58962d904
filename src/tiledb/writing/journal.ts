// A commit as a list of moves that is written down first, so that anyone can finish or undo it after a crash.
// docs/tiledb.md describes the file.
import { TilewiseError } from "../../core/errors.js";
import type { Files } from "../files.js";
import { parentOf } from "../uris.js";
import { listHoldings } from "../version.js";

/** `from` is inside the staging folder and `to` inside the array. Without `from`, `to` is removed. */
export interface Step {
  readonly from?: string;
  readonly to: string;
}

export interface Journal {
  readonly format: 1;
  /** Folders of fragments, which no reader sees until they are committed. */
  readonly fragments: readonly Required<Step>[];
  /** What readers see. Once the first has happened, the rest must follow. */
  readonly steps: readonly Step[];
}

async function takeSteps(
  files: Files,
  staging: string,
  uri: string,
  steps: readonly Step[],
  isRepeat: boolean,
): Promise<void> {
  for (const { from, to } of steps) {
    if (from === undefined) await files.remove(`${uri}/${to}`);
    else if (!isRepeat || (await files.exists(`${staging}/${from}`)))
      await files.move(`${staging}/${from}`, `${uri}/${to}`, "file");
  }
  await syncFoldersOf(
    files,
    uri,
    steps.filter(({ from }) => from !== undefined),
  );
}

async function syncFoldersOf(files: Files, uri: string, steps: readonly Step[]): Promise<void> {
  for (const folder of new Set(steps.map(({ to }) => parentOf(`${uri}/${to}`))))
    await files.syncFolder(folder);
}

export async function commit(files: Files, staging: string, uri: string, journal: Journal): Promise<void> {
  await files.write(`${staging}/journal`, Buffer.from(JSON.stringify(journal)));
  await files.syncFolder(staging);
  for (const { from, to } of journal.fragments) {
    await files.move(`${staging}/${from}`, `${uri}/${to}`, "folder");
    // An object store moves a folder that is not there without complaint.
    if (!(await files.exists(`${uri}/${to}/__fragment_metadata.tdb`)))
      throw new TilewiseError("STORAGE", "commit", `a staged fragment of ${uri} has been removed`);
  }
  await syncFoldersOf(files, uri, journal.fragments);
  await takeSteps(files, staging, uri, journal.steps, false);
  await files.remove(`${staging}/journal`);
}

/** Anyone who can write to the array's folder can write a journal, so none may reach outside it. */
function parseJournal(content: Uint8Array): Journal | "unreadable" | "newer" {
  const isInside = ({ from = "", to }: Step): boolean =>
    to.startsWith("__") && !`/${from}/${to}/`.includes("/../");
  try {
    const journal = JSON.parse(Buffer.from(content).toString()) as Omit<Journal, "format"> & {
      format: number;
    };
    if (journal.format !== 1) return "newer";
    return [...journal.fragments, ...journal.steps].every(isInside) ? (journal as Journal) : "unreadable";
  } catch {
    return "unreadable";
  }
}

/**
 * Finishes a commit that got as far as its first step, and undoes any other.
 * @returns Whether the write is now in the array, or undefined if a later release must judge.
 */
export async function settle(files: Files, staging: string, uri: string): Promise<boolean | undefined> {
  const journal = (await files.exists(`${staging}/journal`))
    ? parseJournal(await files.read(`${staging}/journal`))
    : "unreadable";
  if (journal === "newer") return undefined;
  // A journal that was cut short was never acted on.
  if (journal === "unreadable") return false;
  const [first] = journal.steps;
  const committed = new Set((await listHoldings(files, uri)).commits);
  const hasBegun =
    first !== undefined &&
    (journal.fragments.some(({ to }) => committed.has(to.replace(/^.*\//, ""))) ||
      (await files.exists(`${uri}/${first.to}`)) === (first.from !== undefined));
  if (hasBegun) await takeSteps(files, staging, uri, journal.steps, true);
  else for (const { to } of journal.fragments) await files.remove(`${uri}/${to}`);
  await files.remove(`${staging}/journal`);
  return hasBegun;
}
