// Parses what users write as an index: integers, slice text, slices, new axes, positions and masks.
import { types } from "node:util";

import type { Shape } from "../../../core/boxes.js";
import type { TypedArray } from "../../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../../core/errors.js";
import { isList, isPlainObject, sum } from "../../../core/lists.js";
import { isStridedArray } from "../../../core/ndarrays.js";
import { checkInteger, checkOptions, isAbsent } from "../../../core/options.js";
import { formatShape } from "../../../core/sizes.js";
import { LazyArray } from "../../lazy-array.js";
import { newaxis } from "../constants.js";
import { toAnyLazyArray } from "../support/to-array.js";

/** NumPy's `start:stop:step`. Each part may be left out. */
export interface Slice {
  readonly start?: number | bigint | null | undefined;
  readonly stop?: number | bigint | null | undefined;
  readonly step?: number | bigint | null | undefined;
}

type NestedList<T> = readonly (T | NestedList<T>)[];

/** Positions, or a mask. */
export type IndexArray = LazyArray | TypedArray | NestedList<number | bigint | boolean>;

/** An integer, NumPy's slice text such as `"1:, ::2"` or `"..."`, a slice, `newaxis`, positions or a mask. */
export type Index = number | bigint | string | Slice | null | IndexArray;

export type Bounds = readonly [start: number | undefined, stop: number | undefined, step: number];

/** An entry that is not an array. `null` is a new axis. */
type Item = number | Bounds | "..." | null;

/** One entry of a parsed index. An array is as the user gave it, with its number of axes if it is a mask. */
export type IndexEntry = Item | { readonly array: unknown; readonly maskRank: number | undefined };

export const isArrayEntry = (entry: IndexEntry): entry is Exclude<IndexEntry, Item> => isPlainObject(entry);

export function indexError(
  operation: string,
  problem: string,
  received: unknown,
  remedy?: string,
): TilewiseError {
  return new TilewiseError("INVALID_INDEX", operation, problem, { received, remedy });
}

function boundsOf(operation: string, parts: readonly unknown[]): Bounds {
  const [start, stop, step = 1] = parts.map((part) => {
    if (isAbsent(part)) return undefined;
    const number = typeof part === "bigint" ? Number(part) : part;
    if (typeof number !== "number" || number !== Math.trunc(number))
      throw invalid(operation, "each part of a slice", "a whole number", part);
    // A bound past the end is allowed, however far.
    return Math.max(-Number.MAX_SAFE_INTEGER, Math.min(number, Number.MAX_SAFE_INTEGER)) + 0;
  });
  if (step === 0) throw indexError(operation, "the step of a slice must not be zero", step);
  return [start, stop, step];
}

/** Parses NumPy's notation, such as `"1:, ::2, ..."`. */
function parseText(operation: string, text: string): Item[] {
  const pieces = text.split(",").map((piece) => piece.trim());
  if (pieces.length > 1 && pieces.at(-1) === "") pieces.pop();
  return pieces.map((piece) => {
    if (piece === "...") return piece;
    if (piece === "None" || piece === "newaxis") return newaxis;
    const parts = piece.split(":").map((part) => part.trim());
    if (piece === "" || parts.length > 3 || !parts.every((part) => /^([+-]?\d+)?$/.test(part))) {
      throw indexError(
        operation,
        `${show(piece)} is not an index`,
        text,
        'Write one such as "3", "2:8:2", "::-1", "..." or "None".',
      );
    }
    return parts.length === 1
      ? Number(piece)
      : boundsOf(
          operation,
          parts.map((part) => (part === "" ? undefined : Number(part))),
        );
  });
}

/** The entries that one argument stands for. Text may hold several. */
export function parseIndex(operation: string, index: unknown): IndexEntry[] {
  if (index === newaxis) return [newaxis];
  if (typeof index === "string") return parseText(operation, index);
  if (typeof index === "number" || typeof index === "bigint")
    return [checkInteger(operation, "an index", index)];
  if (index instanceof LazyArray || isList(index) || types.isTypedArray(index) || isStridedArray(index)) {
    const { dtype, ndim } = toAnyLazyArray(operation, index);
    return [{ array: index, maskRank: dtype === "bool" ? ndim : undefined }];
  }
  if (!isPlainObject(index))
    throw invalid(
      operation,
      "an index",
      "an integer, slice text, { start, stop, step }, newaxis or an array",
      index,
    );
  const { start, stop, step } = checkOptions<Slice>(operation, index, ["start", "stop", "step"]);
  return [boundsOf(operation, [start, stop, step])];
}

/** How many of an array's axes an entry applies to. An ellipsis counts as none. */
export function axesUsedBy(entry: IndexEntry): number {
  if (isArrayEntry(entry)) return entry.maskRank ?? 1;
  return entry === "..." || entry === newaxis ? 0 : 1;
}

/** The first axis that each entry applies to. */
export function axesOfEntries(operation: string, entries: readonly IndexEntry[], shape: Shape): number[] {
  const used = sum(entries.map(axesUsedBy));
  if (used > shape.length)
    throw indexError(
      operation,
      `too many indices: ${used} for an array of shape ${formatShape(shape)}`,
      used,
    );
  if (entries.filter((entry) => entry === "...").length > 1)
    throw indexError(operation, 'an index can hold only one "..."', "...");
  let next = 0;
  return entries.map((entry) => {
    const axis = next;
    next += entry === "..." ? shape.length - used : axesUsedBy(entry);
    return axis;
  });
}
