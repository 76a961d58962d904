// `toTileDB`: checks the arguments of a write, and makes the action that does it.
import { publicFunction } from "../../core/calls.js";
import { invalid, TilewiseError } from "../../core/errors.js";
import { at, isList } from "../../core/lists.js";
import { isRecord } from "../../core/ndarrays.js";
import { checkChoice, checkFlag, checkInteger, checkOptions, checkText } from "../../core/options.js";
import { Delayed } from "../../delayed/delayed.js";
import { computeOne } from "../../scheduler/compute.js";
import { runOptionNames, type RunOptions, settingsFrom } from "../../scheduler/options.js";
import { type StorageAccess, storageOptionNames } from "../../tiledb/config.js";
import { checkLocation } from "../../tiledb/location.js";
import { OpenArray, openStateOf } from "../../tiledb/open-array.js";
import { checkTimestamp, type Timestamp } from "../../tiledb/snapshot.js";
import type { WriteResult } from "../../tiledb/writing/staged-write.js";
import { toAnyLazyArray } from "../api/support/to-array.js";
import { hasKnownShape, type LazyArray } from "../lazy-array.js";
import { checkLayoutOptions, inferSchema, type LayoutOptions } from "./inferred-schema.js";
import { beginTileDBWrite, type NamedArray, type TileDBTarget } from "./tiledb-target.js";
import { checkOneShape, WriteAction } from "./write-action.js";

export interface WriteOptions extends RunOptions, StorageAccess, LayoutOptions {
  /** What to do if there is an array at the URI already. Default: `"error"`. */
  readonly ifExists?: "error" | "update" | "replace" | undefined;
  /** The attribute's name. Default: the target's only one, or in a new array none, as in Dask. */
  readonly attribute?: string | undefined;
  /** The position in the target of the first cell. */
  readonly offset?: number | readonly number[] | undefined;
  /** Default: the time of the commit, and later than anything that the array holds. */
  readonly timestamp?: Timestamp | undefined;
  /** `false` touches nothing, and gives a delayed value that writes when it is computed. */
  readonly compute?: boolean | undefined;
}

export type WriteTarget = string | URL | OpenArray;

const operation = "toTileDB";

/** The arrays to write, from one array or an object of them. */
function checkColumns(given: unknown, attribute: unknown): NamedArray[] {
  const isSeveral = isRecord(given);
  if (isSeveral && (attribute !== undefined || Object.keys(given).length === 0))
    throw invalid(
      operation,
      "an object of arrays",
      "non-empty, and given without the option attribute",
      given,
    );
  const entries = isSeveral ? Object.entries(given) : [[attribute, given]];
  const columns = entries.map(([name, array]) => ({
    name: name === undefined ? undefined : checkText(operation, "attribute", name),
    array: toAnyLazyArray(operation, array),
  }));
  checkOneShape(operation, columns.map(({ array }) => array).filter(hasKnownShape));
  if (columns.every(({ array }) => array.ndim > 0)) return columns;
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    "a TileDB array needs at least one dimension, and this array is 0-d",
    { remedy: "Give it one with x.slice(tw.newaxis)." },
  );
}

function checkOffset(given: unknown, rank: number): number[] {
  if (given === undefined) return new Array<number>(rank).fill(0);
  const offset = isList(given) ? given : [given];
  if (offset.length !== rank) throw invalid(operation, "offset", `a position on each of ${rank} axes`, given);
  return Array.from(offset, (position) => checkInteger(operation, "each position in offset", position, 0));
}

function checkTarget(
  target: unknown,
  given: Partial<WriteOptions>,
): Pick<TileDBTarget, "location" | "ifExists" | "mustExist" | "timestamp"> {
  const timestamp = given.timestamp === undefined ? undefined : checkTimestamp(operation, given.timestamp, 1);
  if (!(target instanceof OpenArray)) {
    return {
      location: checkLocation(operation, target, given),
      ifExists: checkChoice(operation, "ifExists", given.ifExists ?? "error", ["error", "update", "replace"]),
      mustExist: false,
      timestamp,
    };
  }
  const opening = openStateOf(operation, target, "w");
  const ifExists = checkChoice(operation, "ifExists, for an open array,", given.ifExists ?? "update", [
    "update",
  ]);
  return {
    location: opening.snapshot.pinned.location,
    ifExists,
    mustExist: true,
    timestamp: timestamp ?? opening.timestamp,
  };
}

function writeArray(
  x: LazyArray | Readonly<Record<string, LazyArray>>,
  target: WriteTarget,
  options: WriteOptions & { readonly compute: false },
): Promise<Delayed<WriteResult>>;
function writeArray(
  x: LazyArray | Readonly<Record<string, LazyArray>>,
  target: WriteTarget,
  options?: WriteOptions & { readonly compute?: true },
): Promise<WriteResult>;
function writeArray(
  x: LazyArray | Readonly<Record<string, LazyArray>>,
  target: WriteTarget,
  options?: WriteOptions,
): Promise<WriteResult | Delayed<WriteResult>>;
async function writeArray(
  x: unknown,
  target: WriteTarget,
  options?: WriteOptions,
): Promise<WriteResult | Delayed<WriteResult>> {
  const own = [
    "ifExists",
    "attribute",
    "offset",
    "tile",
    "filters",
    "maxShape",
    "timestamp",
    "compute",
  ] as const;
  const given = checkOptions(operation, options, [...own, ...storageOptionNames, ...runOptionNames]);
  const settings = settingsFrom(operation, given);
  const columns = checkColumns(x, given.attribute);
  const offset = checkOffset(given.offset, at(columns, 0).array.ndim);
  const layout = checkLayoutOptions(given, offset.length);
  const checked: TileDBTarget = {
    ...checkTarget(target, given),
    offset,
    inferSchema: (resolved) => inferSchema(resolved, offset, layout),
  };
  const arrays = columns.map(({ array }) => array);
  const write = new WriteAction(operation, checked.location.uri, arrays, (resolved, signal) => {
    const named = columns.map(({ name }, index) => ({ name, array: at(resolved, index) }));
    return beginTileDBWrite(checked, named, signal);
  });
  if (checkFlag(operation, "compute", given.compute, true)) return computeOne(write, settings);
  const ignored = runOptionNames.find((name) => given[name] !== undefined);
  if (ignored === undefined) return new Delayed({ other: write });
  throw new TilewiseError("INVALID_ARGUMENT", operation, `${ignored} has no effect with compute: false`, {
    remedy: "Give it to the call that computes.",
  });
}

/** Writes an array, or an object of them as several attributes. Readers see all of the write or none of it. */
export const toTileDB = publicFunction("toTileDB", writeArray);
