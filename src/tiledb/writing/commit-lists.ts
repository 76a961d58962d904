// Commit lists: the `.con` files by which several fragments become visible at once.
//
// Every reader of an array reads all its lists, so there should be few. Yet a list cannot be removed while other
// programs read: they list the folder, then read the files, and fail if one has gone. So updates share one list, and
// only ever add lines at its end. A reader that took its size before an addition still gets a whole list, the old one.
// Plain markers follow each addition, and a vacuum removes the list.
import { maxBy } from "../../core/lists.js";
import type { ArrayFolder } from "../files.js";
import { type ArrayListing, type CommitList, isDeletion } from "../listing.js";
import { firstTimeOf, formatOf, lastTimeOf, markerOf, randomId, spansTime, type Window } from "../names.js";

/** A list that has reached this size, about 900 lines, is left as it is, since each addition writes all of it again. */
const fullListBytes = 64 * 1024;

/** Whether a list is a consolidation of commits, which is meant to stay. A list of updates has one time in its name. */
export const isConsolidated = ({ name }: CommitList): boolean => spansTime(name);

export const listPath = ([start, end]: Window, fragment: string): string =>
  `__commits/__${start}_${end}_${randomId()}_${formatOf(fragment)}.con`;

export const listContent = (fragments: readonly string[]): Buffer =>
  Buffer.from(fragments.map((fragment) => `${markerOf(fragment)}\n`).join(""));

/** The committed fragments that a list can name. */
export const listableFragments = ({ commits, names }: ArrayListing): string[] =>
  names.filter((name) => commits.get(name)?.marker !== undefined && !isDeletion(commits.get(name)?.marker));

/**
 * The fragment that must be in a list. libtiledb consolidates commits by taking those in lists, then the others, and
 * naming the result after the first and the last. It fails if the first is the later. So wherever there is a list, the
 * oldest fragment must be in one.
 */
export const oldestOf = (fragments: readonly string[]): string | undefined =>
  maxBy(fragments, (fragment) => -firstTimeOf(fragment));

/** Whether libtiledb would fail in that way with no list at all, as it does when "10" sorts before "9". */
export function sortsOutOfOrder(fragments: readonly string[]): boolean {
  const sorted = fragments.toSorted();
  return firstTimeOf(sorted[0] ?? "") > lastTimeOf(sorted.at(-1) ?? "");
}

/** Whether new fragments need a list: to appear together, or because one would be the oldest and not in a list. */
export function needsList(listing: ArrayListing, fragments: readonly string[]): boolean {
  const oldest = oldestOf([...listableFragments(listing), ...fragments]);
  return fragments.length > 1 || (listing.lists.length > 0 && fragments.includes(oldest ?? ""));
}

export async function appendToCommitList(
  { files, uri }: ArrayFolder,
  staging: string,
  listing: ArrayListing,
  fragments: readonly string[],
): Promise<void> {
  const [first = ""] = fragments;
  const oldest = oldestOf([...fragments, ...listableFragments(listing)]) ?? first;
  const isListed =
    fragments.includes(oldest) || listing.lists.some(({ markers }) => markers.includes(markerOf(oldest)));
  const lines = listContent(isListed ? fragments : [oldest, ...fragments]);
  const open = listing.lists.find((list) => !isConsolidated(list) && list.content.length < fullListBytes);

  const staged = `${staging}/list`;
  await files.write(staged, Buffer.concat([open?.content ?? new Uint8Array(), lines]));
  await files.sync(staged);
  if (open) await files.overwrite(staged, `${uri}/__commits/${open.name}`);
  else await files.move(staged, `${uri}/${listPath([firstTimeOf(first), firstTimeOf(first)], first)}`);
}
