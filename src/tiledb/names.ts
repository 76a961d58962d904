// The names and places of an array's files, as TileDB's format lays them down.
//
// Nearly every name is `__<first time>_<last time>_<32 hex digits>`, and a fragment's ends with `_<format>`.
// The two times differ only in what merges other files.
import { randomBytes } from "node:crypto";

/** A first and a last timestamp, both included. */
export type Window = readonly [start: number, end: number];

/** The one schema of an array from before format 10, which lies in the array's own folder. */
export const legacySchemaFile = "__array_schema.tdb";
export const enumerationsFolder = "__schema/__enumerations";
export const arrayFolders = [
  "__schema",
  enumerationsFolder,
  "__commits",
  "__fragments",
  "__meta",
  "__fragment_meta",
];

/** The first and last timestamps in a name. The oldest formats have them at its end. */
export function timestampsOf(name: string): Window {
  const [, start, end] =
    /^__(\d{1,20})_(\d{1,20})_/.exec(name) ?? /_(\d+)_(\d+)$/.exec(name) ?? /_((\d+))$/.exec(name) ?? [];
  return [Number(start ?? 0), Number(end ?? 0)];
}

export const firstTimeOf = (name: string): number => timestampsOf(name)[0];
export const lastTimeOf = (name: string): number => timestampsOf(name)[1];
export const spansTime = (name: string): boolean => firstTimeOf(name) < lastTimeOf(name);

export const liesInside = (name: string, [start, end]: Window): boolean =>
  firstTimeOf(name) >= start && lastTimeOf(name) <= end;
export const overlaps = (name: string, [start, end]: Window): boolean =>
  firstTimeOf(name) <= end && lastTimeOf(name) >= start;

/** The part of a name that makes it unique. */
export const idOf = (name: string): string => /[\da-f]{32}/.exec(name)?.[0] ?? name;
export const randomId = (): string => randomBytes(16).toString("hex");

export const restamp = (name: string, [start, end]: Window): string =>
  name.replace(/^__\d+_\d+_/, `__${start}_${end}_`);

/** The digits of today's time in milliseconds. */
const timeDigits = 13;

/**
 * The name of a schema. libtiledb orders schemas by their names as text, so an early time gets as many digits as
 * today's.
 */
export function schemaName(time: number, id: string): string {
  const digits = String(time).padStart(timeDigits, "0");
  return `__${digits}_${digits}_${id}`;
}

const visibleAtOncePrefix = "ffffffff";

/**
 * Marks a write that was given no timestamp, and got one ahead of the clock so as to follow what its array holds.
 * tilewise's readers see such a write at once, where others wait for its time.
 */
export const markVisibleAtOnce = (name: string): string =>
  name.replace(idOf(name), visibleAtOncePrefix + randomId().slice(visibleAtOncePrefix.length));
export const isVisibleAtOnce = (name: string): boolean => idOf(name).startsWith(visibleAtOncePrefix);

/** A fragment's format. Names from before format 5 do not state theirs, and count as 4. */
export const formatOf = (fragment: string): number =>
  Number(/^__\d+_\d+_[\da-f]{32}_(\d+)$/.exec(fragment)?.[1] ?? 4);

/** Whether a fragment and its marker lie in the array's own folder, as before format 12, which has no commit lists. */
export const hasOldLayout = (fragment: string): boolean => formatOf(fragment) < 12;

/** Whether a fragment's footer names its schema. Before format 10 it does not, and the schema is the legacy one. */
export const namesItsSchema = (fragment: string): boolean => formatOf(fragment) >= 10;

/** Whether a sparse fragment that merges others keeps the time of each cell, as it does from format 15 on. */
export const keepsCellTimes = (fragment: string): boolean => formatOf(fragment) >= 15;

export const folderOf = (fragment: string): string =>
  hasOldLayout(fragment) ? fragment : `__fragments/${fragment}`;

/** The empty file that makes a fragment visible. */
export const markerOf = (fragment: string): string =>
  hasOldLayout(fragment) ? `${fragment}.ok` : `__commits/${fragment}.wrt`;

/** The file that lists the fragments which this one has merged. It hides them from readers. */
export const vacuumFileOf = (fragment: string): string =>
  hasOldLayout(fragment) ? `${fragment}.vac` : `__commits/${fragment}.vac`;
