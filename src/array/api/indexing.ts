import type { Shape } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { at, isPlainObject } from "../../core/lists.js";
import { checkShape } from "../../core/ndarrays.js";
import { checkInteger, checkOptions } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";
import { makeTransform, noAxis, type Transform } from "../expr/transform.js";
import type { LazyArray } from "../lazy-array.js";
import { viewOf } from "./manipulation.js";

/** Adds an axis of length 1. */
export const newaxis = null;

/** NumPy's `start:stop:step`. Each part may be left out. */
export interface Slice {
  readonly start?: number | bigint | null | undefined;
  readonly stop?: number | bigint | null | undefined;
  readonly step?: number | bigint | null | undefined;
}

/** An integer, NumPy's slice text such as `"1:, ::2"` or `"..."`, a slice, or `newaxis`. */
export type Index = number | bigint | string | Slice | typeof newaxis;

type Bounds = readonly [start: number | undefined, stop: number | undefined, step: number];
type Item = number | Bounds | "..." | typeof newaxis;

const whole: Bounds = [undefined, undefined, 1];

function indexError(operation: string, problem: string, received: unknown, remedy?: string): TilewiseError {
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

function parseIndex(operation: string, index: unknown): Item[] {
  if (index === newaxis) return [newaxis];
  if (typeof index === "string") return parseText(operation, index);
  if (typeof index === "number" || typeof index === "bigint")
    return [checkInteger(operation, "an index", index)];
  if (!isPlainObject(index))
    throw invalid(operation, "an index", "an integer, slice text, { start, stop, step } or newaxis", index);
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

/** The items with `...`, written or implied at the end, replaced by whole slices. */
function spellOut(operation: string, items: readonly Item[], shape: Shape): Exclude<Item, "...">[] {
  const used = items.filter((item) => item !== "..." && item !== newaxis).length;
  if (used > shape.length)
    throw indexError(
      operation,
      `too many indices: ${used} for an array of shape ${formatShape(shape)}`,
      used,
    );
  const ellipses = items.filter((item) => item === "...").length;
  if (ellipses > 1) throw indexError(operation, 'an index can hold only one "..."', "...");
  const rest = shape.slice(used).map(() => whole);
  return (ellipses === 1 ? items : [...items, "..." as const]).flatMap((item): Exclude<Item, "...">[] =>
    item === "..." ? rest : [item],
  );
}

function transformFor(operation: string, items: readonly Item[], shape: Shape): Transform {
  const origin: number[] = [];
  const kept: { length: number; source: number; step: number }[] = [];
  for (const item of spellOut(operation, items, shape)) {
    const source = origin.length;
    if (item === newaxis) {
      kept.push({ length: 1, source: noAxis, step: 0 });
      continue;
    }
    const length = at(shape, source);
    if (typeof item === "number") {
      if (item < -length || item >= length)
        throw indexError(
          operation,
          `index ${item} is out of bounds for axis ${source}, whose length is ${length}`,
          item,
        );
      origin.push(item < 0 ? item + length : item);
    } else {
      const [first, count] = resolveBounds(item, length);
      origin.push(first);
      kept.push({ length: count, source, step: item[2] });
    }
  }
  const lengths = checkShape(
    operation,
    kept.map(({ length }) => length),
  );
  return makeTransform(
    lengths,
    origin,
    kept.map(({ source }) => source),
    kept.map(({ step }) => step),
  );
}

export function slice<D extends DType>(array: LazyArray<D>, indices: readonly Index[]): LazyArray<D> {
  const [first, second] = indices;
  if (indices.length === 2 && typeof first === "number" && typeof second === "number") {
    const remedy = `Write x.slice("${first}:${second}") for a range, or x.at(${first}, ${second}) for one position on each of two axes.`;
    throw indexError("slice", `slice(${first}, ${second}) is ambiguous`, indices, remedy);
  }
  return viewOf(
    array,
    transformFor(
      "slice",
      indices.flatMap((index) => parseIndex("slice", index)),
      array.shape,
    ),
  );
}

export function pickCells<D extends DType>(array: LazyArray<D>, indices: readonly unknown[]): LazyArray<D> {
  return viewOf(
    array,
    transformFor(
      "at",
      indices.map((index) => checkInteger("at", "an index", index)),
      array.shape,
    ),
  );
}
