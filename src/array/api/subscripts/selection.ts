// Turns a parsed index into a view, and the positions to look up in that view.
//
// On the shape [10, 20], the index ("2:8:2", [5, 1]) is the view of rows 2, 4 and 6, with a lookup of [5, 1] on axis 1.
import { denseStrides, type Shape } from "../../../core/boxes.js";
import { isSigned } from "../../../core/dtypes.js";
import { at, omit, range } from "../../../core/lists.js";
import { checkShape } from "../../../core/ndarrays.js";
import { reinterpret } from "../../expr/casts.js";
import { positions } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { guard, ops } from "../../expr/ops.js";
import { makeTransform, noAxis, type Transform } from "../../expr/transform.js";
import { view } from "../../expr/views.js";
import type { LazyArray } from "../../lazy-array.js";
import { newaxis } from "../constants.js";
import { integersInMemory, toIntegers } from "../support/arguments.js";
import { commonShape } from "../support/axes.js";
import { integersNode } from "../support/to-array.js";
import {
  axesOfEntries,
  axesUsedBy,
  type Bounds,
  type IndexEntry,
  indexError,
  isArrayEntry,
} from "./parse.js";

/** The first position that a slice takes from an axis, and how many it takes. */
function resolveBounds([start, stop, step]: Bounds, length: number): [first: number, count: number] {
  const [low, high] = step > 0 ? [0, length] : [-1, length - 1];
  const clamp = (bound: number): number => Math.max(low, Math.min(high, bound < 0 ? bound + length : bound));
  const [usualFirst, usualLast] = step > 0 ? [low, high] : [high, low];
  const first = start === undefined ? usualFirst : clamp(start);
  const last = stop === undefined ? usualLast : clamp(stop);
  const count = Math.max(0, Math.ceil((last - first) / step));
  return [count > 0 ? first : 0, count];
}

/** A position from 0, given one that may count from the end. */
function checkPosition(operation: string, position: number, axis: number, length: number): number {
  if (position >= -length && position < length) return position < 0 ? position + length : position;
  throw indexError(
    operation,
    `index ${position} is out of bounds for axis ${axis}, whose length is ${length}`,
    position,
  );
}

/** Known positions as a view of all those of their axis, if they are evenly spaced. Taking those is then a slice. */
function evenlySpaced(numbers: Float64Array, shape: Shape, length: number): Node | undefined {
  const [first, second = first] = numbers;
  if (first === undefined || second === undefined) return undefined;
  const step = second - first;
  if (!numbers.every((position, place) => position === first + place * step)) return undefined;
  const steps = denseStrides(shape).map((stride) => stride * step);
  return view(
    positions([length], [0]),
    makeTransform(
      shape,
      [first],
      shape.map(() => 0),
      steps,
    ),
  );
}

/** Positions from 0 along an axis. Lazy ones are checked as they are computed. */
export function checkPositions(operation: string, given: unknown, axis: number, length: number): Node {
  const known = integersInMemory(operation, "the indices", given);
  if (known) {
    const { numbers, shape } = known;
    for (let place = 0; place < numbers.length; place++)
      numbers[place] = checkPosition(operation, numbers[place] as number, axis, length);
    return evenlySpaced(numbers, shape, length) ?? integersNode(numbers, shape);
  }
  const node = toIntegers(operation, "the indices", given);
  const problem = `an index is out of bounds for axis ${axis}, whose length is ${length}`;
  if (length === 0 && hasCells(node)) throw indexError(operation, problem, undefined);
  const places = isSigned((given as LazyArray).dtype)
    ? ops.where(ops.less(node, 0), ops.add(node, length), node)
    : node;
  // As uint64, a position that is still negative is too large, so one comparison checks both ends.
  return guard(places, ops.less(reinterpret(places, "uint64"), length), problem);
}

/** What an index without masks picks. */
export interface IndexSelection {
  /** The view that slices and integers give, with the axes of arrays left whole. */
  readonly transform: Transform;
  /** For each array, the axis of the view that it picks along, and its positions. */
  readonly lookups: readonly { readonly axis: number; readonly places: Node }[];
  /** The shape of the arrays together, and the axis of the result at which that begins. */
  readonly lookupShape: Shape;
  readonly lookupAxis: number;
  readonly shape: Shape;
}

interface IndexView extends Pick<IndexSelection, "transform" | "lookups"> {
  /** For each entry, how many of the view's axes come before its own. */
  readonly firstViewAxes: readonly number[];
}

function viewOfEntries(operation: string, entries: readonly IndexEntry[], shape: Shape): IndexView {
  const sources = axesOfEntries(operation, entries, shape);
  const origin = shape.map(() => 0);
  const viewAxes: { length: number; source: number; step: number }[] = [];
  const lookups: IndexSelection["lookups"][number][] = [];
  const firstViewAxes: number[] = [];
  let next = 0;
  const takeWholeUpTo = (stop: number): void => {
    for (; next < stop; next++) viewAxes.push({ length: at(shape, next), source: next, step: 1 });
  };
  for (const [place, entry] of entries.entries()) {
    const source = at(sources, place);
    takeWholeUpTo(source);
    firstViewAxes.push(viewAxes.length);
    next += axesUsedBy(entry);
    if (entry === newaxis) {
      viewAxes.push({ length: 1, source: noAxis, step: 0 });
    } else if (typeof entry === "number") {
      origin[source] = checkPosition(operation, entry, source, at(shape, source));
    } else if (isArrayEntry(entry)) {
      lookups.push({
        axis: viewAxes.length,
        places: checkPositions(operation, entry.array, source, at(shape, source)),
      });
      viewAxes.push({ length: at(shape, source), source, step: 1 });
    } else if (entry !== "...") {
      const [first, length] = resolveBounds(entry, at(shape, source));
      origin[source] = first;
      viewAxes.push({ length, source, step: entry[2] });
    }
  }
  takeWholeUpTo(shape.length);
  const lengths = checkShape(
    operation,
    viewAxes.map(({ length }) => length),
  );
  const transform = makeTransform(
    lengths,
    origin,
    viewAxes.map(({ source }) => source),
    viewAxes.map(({ step }) => step),
  );

  return { transform, lookups, firstViewAxes };
}

/** What an index without masks picks from an array of some shape. */
export function selectionOf(operation: string, entries: readonly IndexEntry[], shape: Shape): IndexSelection {
  const { transform, lookups, firstViewAxes } = viewOfEntries(operation, entries, shape);
  // NumPy's rule: the arrays' axes take their place if arrays and integers stand together, and else come first.
  const picks = range(entries.length).filter(
    (place) => typeof entries[place] === "number" || isArrayEntry(entries[place] as IndexEntry),
  );
  const [first = 0] = picks;
  const lookupAxis = picks.every((place, count) => place === first + count) ? (firstViewAxes[first] ?? 0) : 0;
  const lookupShape = commonShape(
    operation,
    lookups.map(({ places }) => places.shape),
  );
  const others = omit(
    transform.shape,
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
export function axesInResult({ transform, lookups, lookupShape, lookupAxis }: IndexSelection): number[] {
  const others = omit(
    range(transform.shape.length),
    lookups.map(({ axis }) => axis),
  );
  return transform.shape
    .map((_, axis) => others.indexOf(axis))
    .map((place) => (place < lookupAxis ? place : place + lookupShape.length));
}
