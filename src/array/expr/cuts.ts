// Ways to divide an array into boxes.
import {
  boundingBox,
  type Box,
  indicesOf,
  intersect,
  type Shape,
  stopOf,
  wholeBox,
} from "../../core/boxes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, largest, product } from "../../core/lists.js";

/** For each axis, the rising positions at which it is cut, with both ends. */
export type Cuts = readonly (readonly number[])[];

/** Cuts at `first` and every `period` after it; without `first`, every `period` from wherever a box starts. */
export interface Ruler {
  readonly first: number | undefined;
  readonly period: number;
}

/** Rulers that cut any box into parts of this shape. */
export const rulersFor = (shape: Shape): Ruler[] => shape.map((period) => ({ first: undefined, period }));

/** The most parts that one axis is cut into. */
export const mostParts = 2 ** 24;

export const tooManyBlocks = (limit: number): TilewiseError =>
  new TilewiseError("TOO_LARGE", "compute", `the plan would have more than ${limit} blocks`, {
    remedy: "Compute it a slice at a time.",
  });

export function cutAxis({ first, period }: Ruler, start: number, stop: number): number[] {
  if ((stop - start) / period > mostParts) throw tooManyBlocks(mostParts);
  const cuts = [start];
  const next =
    first === undefined
      ? start + period
      : first + Math.max(0, Math.floor((start - first) / period) + 1) * period;
  for (let position = next; position < stop; position += period) cuts.push(position);
  cuts.push(stop);
  return cuts;
}

export function cutBox(rulers: readonly Ruler[], box: Box): Cuts {
  return rulers.map((ruler, axis) => cutAxis(ruler, at(box.start, axis), stopOf(box, axis)));
}

/** The number of parts that a ruler makes of an axis. */
export function partsOf({ first, period }: Ruler, length: number): number {
  return 1 + Math.ceil(Math.max(0, length - (first ?? period)) / period);
}

/** A ruler whose every part is `factor` of this one's. */
export function widen({ first, period }: Ruler, factor: number): Ruler {
  return { first: first === undefined ? undefined : first + (factor - 1) * period, period: period * factor };
}

export const countsOf = (cuts: Cuts): number[] => cuts.map((positions) => positions.length - 1);

export function boxAt(cuts: Cuts, index: readonly number[]): Box {
  const start = cuts.map((positions, axis) => at(positions, at(index, axis)));
  return {
    start,
    shape: cuts.map((positions, axis) => at(positions, at(index, axis) + 1) - at(start, axis)),
  };
}

export function* boxesOf(cuts: Cuts): Generator<Box> {
  for (const index of indicesOf(countsOf(cuts))) yield boxAt(cuts, index);
}

export const lengthsBetween = (positions: readonly number[]): number[] =>
  positions.slice(1).map((position, index) => position - at(positions, index));

/** The longest part on each axis. */
export const longestParts = (cuts: Cuts): Shape =>
  cuts.map((positions) => largest(lengthsBetween(positions)));

/** The part of an axis that holds a position. */
export function partAt(positions: readonly number[], position: number): number {
  let [low, high] = [0, positions.length - 2];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (at(positions, middle) <= position) low = middle;
    else high = middle - 1;
  }
  return low;
}

/** The indices of the parts that a box with cells touches, as a box of indices. */
export function partsTouching(cuts: Cuts, box: Box): Box {
  const start = cuts.map((positions, axis) => partAt(positions, at(box.start, axis)));
  return {
    start,
    shape: cuts.map((positions, axis) => partAt(positions, stopOf(box, axis) - 1) + 1 - at(start, axis)),
  };
}

/** Every index inside a box of indices, in row-major order. */
export function* indicesIn(box: Box): Generator<number[]> {
  for (const index of indicesOf(box.shape)) yield index.map((place, axis) => place + at(box.start, axis));
}

/** The part that some rulers make of `box`, in which a smaller box starts, stretched to hold all of that. */
export function partAround(rulers: readonly Ruler[], inner: Box, box: Box): Box {
  const start = rulers.map(({ first, period }, axis) => {
    const cut = first ?? at(box.start, axis);
    return cut + Math.floor((at(inner.start, axis) - cut) / period) * period;
  });
  return boundingBox(inner, intersect({ start, shape: rulers.map(({ period }) => period) }, box));
}

export const wholeCuts = (shape: Shape): Cuts => shape.map((length) => [0, length]);

export const withoutEmptyParts = (cuts: Cuts): Cuts =>
  cuts.map((positions) => positions.filter((position, place) => position !== positions[place - 1]));

/** The shape of the largest part of up to `cells` cells that is one stretch in row-major order. */
export const rowMajorExtent = (shape: Shape, cells: number): Shape =>
  shape.map((length, axis) =>
    Math.max(1, Math.min(length, Math.floor(cells / product(shape.slice(axis + 1))))),
  );

/** Cuts into parts of that shape. */
export const rowMajorCuts = (shape: Shape, cells: number): Cuts =>
  cutBox(rulersFor(rowMajorExtent(shape, cells)), wholeBox(shape));

/** Joins the parts of an axis while they fit `length`, and divides those that do not. */
export function regroup(positions: readonly number[], length: number): number[] {
  const cuts = [0];
  for (let part = 1; part < positions.length; part++) {
    const [start, stop, next] = [cuts.at(-1) ?? 0, at(positions, part), positions[part + 1] ?? Infinity];
    if (next - start <= length) continue;
    for (const position of cutAxis({ first: undefined, period: length }, start, stop).slice(1))
      cuts.push(position);
  }
  return cuts;
}
