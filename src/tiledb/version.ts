// libtiledb reopens an array by timestamp alone, and after a replace or a vacuum reads fill values without
// a word. So we note what an array held when it was opened, and check that at every later open.
//
// The names come from the array's folders, as TileDB's format describes them. libtiledb's own list loads every
// fragment's metadata, and leaves out deletions and whatever is stamped in the future.
import { TilewiseError } from "../core/errors.js";
import { largest } from "../core/lists.js";
import type { Files } from "./files.js";
import { lastPart } from "./uris.js";

export type Window = readonly [start: number, end: number];

export interface Version {
  readonly window: Window;
  /** The schemas, fragments and deletions in the window, those that a consolidation has merged included. */
  readonly names: readonly string[];
  /** Those of them that a consolidation in the window stands in for, and which a vacuum may take without harm. */
  readonly merged: readonly string[];
}

export interface Holdings {
  /** Oldest first. */
  readonly schemas: readonly string[];
  readonly commits: readonly string[];
  /** The commits that only merge others, which are still there. */
  readonly consolidations: ReadonlySet<string>;
}

/** The first and last timestamps in a name. The oldest formats have them at its end. */
export function timestampsOf(name: string): Window {
  const [, start, end] =
    /^__(\d{1,20})_(\d{1,20})_/.exec(name) ?? /_(\d+)_(\d+)$/.exec(name) ?? /_((\d+))$/.exec(name) ?? [];
  return [Number(start ?? 0), Number(end ?? 0)];
}

const withoutSuffix = (path: string): string => lastPart(path).replace(/\.\w+$/, "");

/** A line names each commit. A deletion's is followed by the length of its condition, and the condition. */
function parseCommitList(content: Uint8Array): string[] {
  const bytes = Buffer.from(content.buffer, content.byteOffset, content.length);
  const lines: string[] = [];
  for (let start = 0, end; (end = bytes.indexOf("\n", start)) >= 0;) {
    lines.push(bytes.toString("utf8", start, end));
    const hasCondition = /\.(del|upd)$/.test(lines.at(-1) ?? "") && end + 9 <= bytes.length;
    start = end + 1 + (hasCondition ? 8 + Number(bytes.readBigUInt64LE(end + 1)) : 0);
  }
  return lines;
}

export async function listHoldings(files: Files, uri: string): Promise<Holdings> {
  const list = async (folder: string): Promise<string[]> => files.list(uri + folder);
  const [root, commitFiles, schemaFiles] = await Promise.all([
    list(""),
    list("/__commits"),
    list("/__schema"),
  ]);
  const listedIn = async (suffix: string): Promise<string[]> => {
    const lists: string[][] = [];
    for (const name of commitFiles)
      if (name.endsWith(suffix)) lists.push(parseCommitList(await files.read(`${uri}/__commits/${name}`)));
    return lists.flat();
  };
  const ignored = new Set(await listedIn(".ign"));
  const markers = [...root, ...commitFiles, ...(await listedIn(".con")).filter((line) => !ignored.has(line))];
  // Before format 5 there were no markers, and no format's number in a name.
  const unmarked = root.filter((name) =>
    /^__([\da-f]{32}(_\d+){1,2}|\d+_\d+_[\da-f]{32}|[\da-f]{12,}_\d+)$/.test(name),
  );
  return {
    schemas: schemaFiles
      .filter((name) => /^__\d/.test(name))
      .sort((first, second) => timestampsOf(first)[1] - timestampsOf(second)[1]),
    commits: [
      ...new Set([
        ...markers.filter((name) => /\.(wrt|ok|del|upd)$/.test(name)).map(withoutSuffix),
        ...unmarked,
      ]),
    ],
    consolidations: new Set(markers.filter((name) => name.endsWith(".vac")).map(withoutSuffix)),
  };
}

function namesWithin([start, end]: Window, { schemas, commits }: Holdings): string[] {
  // A sparse fragment that merges others keeps each cell's time, so it counts if it overlaps the window at all.
  const overlaps = ([first, last]: Window): boolean => first <= end && last >= start;
  return [
    ...schemas.filter((name, index) => index === 0 || timestampsOf(name)[1] <= end),
    ...commits.filter((name) => overlaps(timestampsOf(name))),
  ];
}

const isInside = ([first, last]: Window, [start, end]: Window): boolean => first >= start && last <= end;

export const newestTime = ({ schemas, commits }: Holdings): number =>
  largest([...schemas, ...commits].map((name) => timestampsOf(name)[1]));

/** Pins the time of the newest thing in the window, not the clock's, so that any later write falls outside. */
export function pinVersion(holdings: Holdings, [start, end]: Window): Version {
  const names = namesWithin([start, end], holdings).sort();
  const newest = largest(
    names.map((name) => timestampsOf(name)[1]),
    Math.max(start, 1),
  );
  const consolidations = names.filter(
    (name) => holdings.consolidations.has(name) && isInside(timestampsOf(name), [start, end]),
  );
  const merged = holdings.commits.filter((name) =>
    consolidations.some((other) => other !== name && isInside(timestampsOf(name), timestampsOf(other))),
  );
  return { window: [start, Math.min(newest, end)], names, merged };
}

/** A dense fragment that merges others is all or nothing to a window, so once they are gone, part of it reads as fill. */
export function checkHistory(
  operation: string,
  uri: string,
  { names }: Version,
  window: Window,
  { consolidations }: Holdings,
): void {
  const cut = names.find(
    (name) =>
      !isInside(timestampsOf(name), window) &&
      timestampsOf(name)[0] < timestampsOf(name)[1] &&
      !consolidations.has(name),
  );
  if (cut === undefined) return;
  const [first, last] = timestampsOf(cut);
  throw new TilewiseError(
    "VERSION_CHANGED",
    operation,
    `the history of ${uri} from ${first} to ${last} has been consolidated and vacuumed`,
    {
      received: uri,
      remedy: "Give a timestamp that takes in all of that time, or none of it.",
    },
  );
}

/** Throws unless the array still holds exactly this version. */
export function checkVersion(
  operation: string,
  uri: string,
  { window, names, merged }: Version,
  holdings: Holdings,
): void {
  const present = new Set(namesWithin(window, holdings));
  const dispensable = new Set(merged);
  const absent = names.filter((name) => !present.delete(name));
  const missing = absent.filter((name) => !dispensable.has(name));
  let change: string | undefined;
  if (missing.length > 0 && holdings.schemas.length + holdings.commits.length === 0)
    change = "it does not exist any more";
  else if (absent.length === names.length && missing.length > 0) change = "it has been replaced";
  else if (missing.length > 0) change = "the version that was opened has been vacuumed";
  else if ([...present].some((name) => !holdings.consolidations.has(name)))
    change = "a write has landed beneath the version that was opened, at an earlier timestamp";
  if (change === undefined) return;
  throw new TilewiseError("VERSION_CHANGED", operation, `${uri} has changed since it was opened: ${change}`, {
    received: uri,
    remedy: "Open it again to see what it holds now.",
  });
}
