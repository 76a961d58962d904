// libtiledb reopens an array by timestamp alone, and after a replace or a vacuum reads fill values without
// a word. So we note what an array held when it was opened, and check that at every later open.
import { createHash } from "node:crypto";

import type { ArrayHandle, Context, RawFragment, StoredRawSchema } from "../core/addon-types.js";
import { TilewiseError } from "../core/errors.js";
import { largest } from "../core/lists.js";
import { tiledb } from "./library.js";
import type { Connection } from "./location.js";
import { lastPart } from "./uris.js";

export type Window = readonly [start: number, end: number];

export interface Version {
  readonly window: Window;
  readonly schema: string;
  /** A digest of the names in the array's folders of commits and schemas, if it has those. */
  readonly catalogue: string | undefined;
  /** The names of the fragments in the window, those that a consolidation has merged included. */
  readonly fragments: readonly string[];
}

type Listing = { live: readonly RawFragment[]; merged: readonly string[] };

function digestOf(schema: StoredRawSchema): string {
  const { dimensions, attributes, timestamp } = schema;
  const fields = [...dimensions, ...attributes].map((field) => ({ ...field, filters: undefined }));
  const plain = JSON.stringify([fields, timestamp], (_, value: unknown) =>
    value instanceof Uint8Array ? Buffer.from(value).toString("hex") : value,
  );
  return createHash("sha256").update(plain).digest("base64");
}

const catalogueFolders = ["__commits", "__schema"];

function digestOfCatalogue(folders: readonly (readonly string[])[]): string | undefined {
  if (folders.some((names) => names.length === 0)) return undefined;
  return createHash("sha256").update(folders.flat().map(lastPart).sort().join("/")).digest("base64");
}

/** Read this before opening the array. Names are never reused, so if it is the same later, nothing has changed. */
export async function readCatalogue({ context, location }: Connection): Promise<string | undefined> {
  const list = (folder: string): Promise<string[]> =>
    tiledb()
      .later.listFolder(context, `${location.uri}/${folder}`)
      .catch(() => []);
  return digestOfCatalogue(await Promise.all(catalogueFolders.map(list)));
}

/** The first and last timestamps in a fragment's name. The oldest formats have just one, at the end. */
function timestampsOf(name: string): Window {
  const [, start, end] = /^__(\d{1,20})_(\d{1,20})_/.exec(name) ?? /_((\d+))$/.exec(name) ?? [];
  return [Number(start ?? 0), Number(end ?? 0)];
}

function namesWithin([start, end]: Window, { live, merged }: Listing): string[] {
  const isWithin = ([first, last]: Window): boolean => first >= start && last <= end;
  const names = live.filter((fragment) => isWithin(fragment.timestamps)).map(({ uri }) => lastPart(uri));
  return [
    ...new Set([...names, ...merged.map(lastPart).filter((name) => isWithin(timestampsOf(name)))]),
  ].sort();
}

/** Pins the time of the newest thing in the window, not the clock's, so that any later write falls outside. */
export async function pinVersion(
  { context, location }: Connection,
  schema: StoredRawSchema,
  catalogue: string | undefined,
  window: Window | undefined,
): Promise<Version> {
  const listing = await tiledb().later.listFragments(context, location.uri, 0);
  const [start, end] = window ?? [0, Infinity];
  const times = [
    ...listing.live.map(({ timestamps }) => timestamps[1]),
    ...listing.merged.map((uri) => timestampsOf(lastPart(uri))[1]),
  ];
  const newest = largest(
    [schema.timestamp, ...times].filter((time) => time <= end),
    Math.min(Math.max(start, 1), end),
  );
  return {
    window: [start, newest],
    schema: digestOf(schema),
    catalogue,
    fragments: namesWithin([start, newest], listing),
  };
}

function isConsolidation(context: Context, uri: string, name: string): boolean {
  return [`${uri}/__commits/${name}.vac`, `${uri}/${name}.vac`].some((file) =>
    tiledb().isFile(context, file),
  );
}

export function versionError(operation: string, uri: string, change: string): TilewiseError {
  return new TilewiseError(
    "VERSION_CHANGED",
    operation,
    `${uri} has changed since it was opened: ${change}`,
    {
      received: uri,
      remedy: "Open it again to see what it holds now.",
    },
  );
}

/** Throws unless an array that was opened at the version's window holds exactly that version. */
export function checkVersion(
  operation: string,
  context: Context,
  array: ArrayHandle,
  uri: string,
  version: Version,
): void {
  const list = (folder: string): string[] => tiledb().listFolder(context, `${uri}/${folder}`);
  if (version.catalogue !== undefined && version.catalogue === digestOfCatalogue(catalogueFolders.map(list)))
    return;
  if (digestOf(tiledb().describeSchema(array, [])) !== version.schema)
    throw versionError(operation, uri, "it was replaced");
  const present = new Set(namesWithin(version.window, tiledb().listFragments(context, uri, 0)));
  if (!version.fragments.every((name) => present.delete(name))) {
    throw versionError(operation, uri, "the version that was opened has been vacuumed or replaced");
  }
  if (![...present].every((name) => isConsolidation(context, uri, name))) {
    throw versionError(
      operation,
      uri,
      "a write has landed beneath the version that was opened, at an earlier timestamp",
    );
  }
}
