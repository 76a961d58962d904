// Recovers the commits in journals of format 1, which version 0.1.0 wrote. They do not record whether their commit had
// begun, so that is told from the array.
import type { ArrayFolder } from "../files.js";
import { listArray } from "../listing.js";
import { lastPart } from "../uris.js";
import { type Move, syncParents } from "./steps.js";

export interface FirstReleaseJournal {
  readonly format: 1;
  readonly fragments: readonly Move[];
  /** Files to move in, in order. Without `from`, `to` is removed, and may be a folder that a later step fills again. */
  readonly steps: readonly { readonly from?: string; readonly to: string }[];
}

/** Finishes a commit whose first step was taken, and undoes any other. It gives the garbage that is left. */
export async function recoverFirstRelease(
  array: ArrayFolder,
  staging: string,
  { fragments, steps }: FirstReleaseJournal,
): Promise<string[]> {
  const { files, uri } = array;
  const { commits, schemaFiles } = await listArray(array);
  const folders = fragments.map(({ to }) => to);
  const arrived: string[] = [];
  for (const { from, to } of steps)
    if (from !== undefined && (await files.exists(`${uri}/${to}`))) arrived.push(to);

  // A new array whose writer died has been overtaken if the array has only schemas that its journal never heard of.
  const isNewArray = steps.some(({ from }) => from?.startsWith("array/__schema/"));
  if (isNewArray && schemaFiles.length > 0 && !steps.some(({ to }) => schemaFiles.includes(to))) {
    for (const path of arrived) await files.removeFile(`${uri}/${path}`);
    return folders;
  }

  const [first] = steps;
  const hasBegun =
    arrived.length > 0 ||
    folders.some((folder) => commits.has(lastPart(folder))) ||
    (first !== undefined && first.from === undefined && !(await files.exists(`${uri}/${first.to}`)));
  if (!hasBegun) return folders;

  // The steps before the last arrival have been taken, and one that removes a folder must not be taken again.
  const rest = steps.slice(steps.findIndex(({ to }) => to === arrived.at(-1)) + 1);
  const moved: string[] = [];
  for (const { from, to } of rest) {
    if (from === undefined) {
      await files.remove(`${uri}/${to}`);
    } else if (await files.exists(`${staging}/${from}`)) {
      await files.move(`${staging}/${from}`, `${uri}/${to}`);
      moved.push(to);
    }
  }
  await syncParents(array, moved);
  return [];
}
