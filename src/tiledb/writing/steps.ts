// The steps that a commit is made of. Each is one change that readers see whole.
//
// Every path in a step has a name that is never used again, or is the folder of dimension labels, which tilewise never
// writes. So taking a step a second time changes nothing, whatever has happened in between.
import type { ArrayFolder } from "../files.js";
import { type ArrayListing, listArray } from "../listing.js";
import { folderOf, markerOf } from "../names.js";
import { parentOf } from "../uris.js";
import { appendToCommitList } from "./commit-lists.js";

/** A file or folder to move. `from` is a path inside the staging folder, and `to` one inside the array. */
export interface Move {
  readonly from: string;
  readonly to: string;
}

export type Step =
  /** Brings in a staged file. */
  | ({ readonly kind: "move" } & Move)
  /** Commits one fragment, by its marker. */
  | { readonly kind: "mark"; readonly fragment: string }
  /** Commits several fragments at once, by a commit list. */
  | { readonly kind: "list"; readonly fragments: readonly string[] }
  | { readonly kind: "remove"; readonly path: string };

export const moveStep = (from: string, to: string): Step => ({ kind: "move", from, to });
export const markStep = (fragment: string): Step => ({ kind: "mark", fragment });
export const removeStep = (path: string): Step => ({ kind: "remove", path });

/** The fragments that a step commits. */
export function fragmentsOf(step: Step): readonly string[] {
  if (step.kind === "mark") return [step.fragment];
  return step.kind === "list" ? step.fragments : [];
}

/** The paths in the array that a step is about. */
export function pathsOf(step: Step): string[] {
  if (step.kind === "move") return [step.to];
  return step.kind === "remove" ? [step.path] : fragmentsOf(step).map(markerOf);
}

export async function takeStep(array: ArrayFolder, staging: string, step: Step): Promise<void> {
  const { files, uri } = array;
  switch (step.kind) {
    case "move":
      return files.move(`${staging}/${step.from}`, `${uri}/${step.to}`);
    case "mark":
      await files.createFolder(parentOf(`${uri}/${markerOf(step.fragment)}`));
      return files.touch(`${uri}/${markerOf(step.fragment)}`);
    case "list":
      return appendToCommitList(array, staging, await listArray(array), step.fragments);
    case "remove":
      return files.remove(`${uri}/${step.path}`);
  }
}

/**
 * Whether a step of a committed journal has nothing left to do. What it brought in may since have been merged and
 * vacuumed by another program, and must then not come back.
 */
export async function isTaken(
  { files, uri }: ArrayFolder,
  staging: string,
  listing: ArrayListing,
  step: Step,
): Promise<boolean> {
  if (step.kind === "remove") return !(await files.exists(`${uri}/${step.path}`));
  if (step.kind === "move")
    return (await files.exists(`${uri}/${step.to}`)) || !(await files.exists(`${staging}/${step.from}`));
  const fragments = fragmentsOf(step);
  if (fragments.some((fragment) => listing.commits.has(fragment))) return true;
  for (const fragment of fragments) if (!(await files.exists(`${uri}/${folderOf(fragment)}`))) return true;
  return false;
}

/** Makes changes to these paths of an array survive a power cut. */
export async function syncParents({ files, uri }: ArrayFolder, paths: readonly string[]): Promise<void> {
  for (const folder of new Set(paths.map((path) => parentOf(`${uri}/${path}`)))) await files.sync(folder);
}
