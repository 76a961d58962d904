// From what users write as an index to a view, and the positions to look up in it.
import { types } from "node:util";

import type { Shape } from "../../core/boxes.js";
import { isInteger, isTime, kindOfDType, type TypedArray } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isList, isPlainObject, omit, range, sum } from "../../core/lists.js";
import { checkShape, isStridedArray } from "../../core/ndarrays.js";
import { checkInteger, checkOptions } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { reinterpret } from "../expr/casts.js";
import { hasCells, type Node } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { makeTransform, noAxis, type Transform } from "../expr/transform.js";
import { LazyArray } from "../lazy-array.js";
import { cellsAtHand, toAnyLazyArray, toNode, wholeNumbers } from "./asarray.js";
import { jointShape } from "./axes.js";

/** Adds an axis of length 1. */
export const newaxis = null;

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
export type Index = number | bigint | string | Slice | typeof newaxis | IndexArray;

type Bounds = readonly [start: number | undefined, stop: number | undefined, step: number];
type Item = number | Bounds | "..." | typeof newaxis;

/** A parsed index. An array in it is as the user gave it. */
export type Entry = Item | { readonly array: unknown; readonly maskRank: number | undefined };

export const isArrayEntry = (entry: Entry): entry is Exclude<Entry, Item> => isPlainObject(entry);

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
    if (part === undefined || part === null) return undefined;
    const number = typeof part === "bigint" ? Number(part) : part;
    if (typeof number !== "number" || number !== Math.trunc(number))
      throw invalid(operation, "each part of a slice", "a whole number", part);
    // A bound past the end is allowed, however far.
    return Math.max(-Number.MAX_SAFE_INTEGER, Math.min(number, Number.MAX_SAFE_INTEGER)) + 0;
  });
  if (step === 0) throw indexError(operation, "the step of a slice must not be zero", step);
  return [start, stop, step];
}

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

export function parseIndex(operation: string, index: unknown): Entry[] {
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

/** The first position that a slice takes from an axis, and how many it takes. */
function resolveBounds([start, stop, step]: Bounds, length: number): [first: number, count: number] {
  const [low, high] = step > 0 ? [0, length] : [-1, length - 1];
  const clamp = (bound: number): number => Math.max(low, Math.min(high, bound < 0 ? bound + length : bound));
  const first = start === undefined ? (step > 0 ? low : high) : clamp(start);
  const last = stop === undefined ? (step > 0 ? high : low) : clamp(stop);
  const count = Math.max(0, Math.ceil((last - first) / step));
  return [count > 0 ? first : 0, count];
}

const axesUsedBy = (entry: Entry): number =>
  isArrayEntry(entry) ? (entry.maskRank ?? 1) : entry === "..." || entry === newaxis ? 0 : 1;

/** The first axis that each entry applies to. */
export function axesOfEntries(operation: string, entries: readonly Entry[], shape: Shape): number[] {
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

function checkPosition(operation: string, position: number, axis: number, length: number): number {
  if (position >= -length && position < length) return position < 0 ? position + length : position;
  throw indexError(
    operation,
    `index ${position} is out of bounds for axis ${axis}, whose length is ${length}`,
    position,
  );
}

/** An int64 node of an argument that must hold whole numbers. */
export function toIntegers(operation: string, role: string, given: unknown): Node {
  const atHand = cellsAtHand(operation, given);
  const { dtype } = atHand ?? (given as LazyArray);
  if (atHand && dtype !== "bool" && !isTime(dtype))
    return wholeNumbers(
      atHand.numbers.map((number) => checkInteger(operation, `each of ${role}`, number)),
      atHand.shape,
    );
  if (isInteger(dtype)) return toNode(operation, given, "int64");
  throw new TilewiseError("DTYPE_MISMATCH", operation, `${role} must be integers, not ${dtype}`, {
    received: dtype,
    remedy: 'Convert them with astype("int64").',
  });
}

/** Positions from 0 along an axis. Lazy ones are checked as they are computed. */
export function checkPositions(operation: string, given: unknown, axis: number, length: number): Node {
  const node = toIntegers(operation, "the indices", given);
  const atHand = cellsAtHand(operation, given);
  if (atHand)
    return wholeNumbers(
      atHand.numbers.map((position) => checkPosition(operation, position, axis, length)),
      atHand.shape,
    );
  const problem = `an index is out of bounds for axis ${axis}, whose length is ${length}`;
  if (length === 0 && hasCells(node)) throw indexError(operation, problem, undefined);
  const places =
    kindOfDType((given as LazyArray).dtype) === "signed"
      ? ops.where(ops.less(node, 0), ops.add(node, length), node)
      : node;
  return guard(places, ops.less(reinterpret(places, "uint64"), length), problem);
}

/** What an index without masks picks. */
export interface Selection {
  /** The view that slices and integers give, with the axes of arrays left whole. */
  readonly transform: Transform;
  /** For each array, the axis of the view that it picks along, and its positions. */
  readonly lookups: readonly { readonly axis: number; readonly places: Node }[];
  /** The shape of the arrays together, and the axis of the result at which that begins. */
  readonly lookupShape: Shape;
  readonly lookupAxis: number;
  readonly shape: Shape;
}

export function selectionOf(operation: string, entries: readonly Entry[], shape: Shape): Selection {
  const sources = axesOfEntries(operation, entries, shape);
  const origin = shape.map(() => 0);
  const kept: { length: number; source: number; step: number }[] = [];
  const lookups: Selection["lookups"][number][] = [];
  const firstKept: number[] = [];
  let next = 0;
  const keepUpTo = (stop: number): void => {
    for (; next < stop; next++) kept.push({ length: at(shape, next), source: next, step: 1 });
  };
  for (const [place, entry] of entries.entries()) {
    const source = at(sources, place);
    keepUpTo(source);
    firstKept.push(kept.length);
    next += axesUsedBy(entry);
    if (entry === newaxis) {
      kept.push({ length: 1, source: noAxis, step: 0 });
    } else if (typeof entry === "number") {
      origin[source] = checkPosition(operation, entry, source, at(shape, source));
    } else if (isArrayEntry(entry)) {
      lookups.push({
        axis: kept.length,
        places: checkPositions(operation, entry.array, source, at(shape, source)),
      });
      kept.push({ length: at(shape, source), source, step: 1 });
    } else if (entry !== "...") {
      const [first, length] = resolveBounds(entry, at(shape, source));
      origin[source] = first;
      kept.push({ length, source, step: entry[2] });
    }
  }
  keepUpTo(shape.length);
  const lengths = checkShape(
    operation,
    kept.map(({ length }) => length),
  );
  const transform = makeTransform(
    lengths,
    origin,
    kept.map(({ source }) => source),
    kept.map(({ step }) => step),
  );

  // NumPy's rule: the arrays' axes take their place if arrays and integers stand together, and else come first.
  const picks = range(entries.length).filter(
    (place) => typeof entries[place] === "number" || isArrayEntry(entries[place] as Entry),
  );
  const [first = 0] = picks;
  const lookupAxis = picks.every((place, count) => place === first + count) ? (firstKept[first] ?? 0) : 0;
  const lookupShape = jointShape(
    operation,
    lookups.map(({ places }) => places.shape),
  );
  const others = omit(
    lengths,
    lookups.map(({ axis }) => axis),
  );
  return {
    transform,
    lookups,
    lookupShape,
    lookupAxis,
    shape: checkShape(operation, others.toSpliced(lookupAxis, 0, ...lookupShape)),
  };
}

/** For each axis of a selection's view, the axis of its result that runs along it, or `noAxis`. */
export function axesInResult({ transform, lookups, lookupShape, lookupAxis }: Selection): number[] {
  const others = omit(
    range(transform.shape.length),
    lookups.map(({ axis }) => axis),
  );
  return transform.shape
    .map((_, axis) => others.indexOf(axis))
    .map((place) => (place < lookupAxis ? place : place + lookupShape.length));
}
