import { at, pick, product, range } from "./lists.js";

export type Shape = readonly number[];

/** A rectangle of cells, by position. */
export interface Box {
  readonly start: readonly number[];
  readonly shape: Shape;
}

export function wholeBox(shape: Shape): Box {
  return { start: shape.map(() => 0), shape };
}

/** The position just past a box on one axis. */
export function stopOf(box: Box, axis: number): number {
  return at(box.start, axis) + at(box.shape, axis);
}

export function boxBetween(start: readonly number[], stop: readonly number[]): Box {
  return { start, shape: stop.map((position, axis) => Math.max(0, position - at(start, axis))) };
}

/** The cells in both boxes, which may be none. */
export function intersect(first: Box, second: Box): Box {
  return boxBetween(
    first.start.map((position, axis) => Math.max(position, at(second.start, axis))),
    first.start.map((_, axis) => Math.min(stopOf(first, axis), stopOf(second, axis))),
  );
}

/** The smallest box that holds both. */
export function boundingBox(first: Box, second: Box): Box {
  return boxBetween(
    first.start.map((position, axis) => Math.min(position, at(second.start, axis))),
    first.start.map((_, axis) => Math.max(stopOf(first, axis), stopOf(second, axis))),
  );
}

export function contains(outer: Box, inner: Box): boolean {
  return inner.start.every(
    (position, axis) => position >= at(outer.start, axis) && stopOf(inner, axis) <= stopOf(outer, axis),
  );
}

export const cellsIn = (box: Box): number => product(box.shape);

/** The strides, in cells, of a dense layout whose axes go from slowest to fastest as `order` lists them. */
export function denseStrides(shape: Shape, order?: readonly number[]): number[] {
  const strides = shape.map(() => 0);
  for (let place = shape.length - 1, stride = 1; place >= 0; place--) {
    const axis = order ? at(order, place) : place;
    strides[axis] = stride;
    stride *= at(shape, axis);
  }
  return strides;
}

/** Every index below the given counts, in row-major order. */
export function* indicesOf(counts: Shape): Generator<number[]> {
  if (counts.includes(0)) return;
  const index = counts.map(() => 0);
  for (;;) {
    yield [...index];
    let axis = counts.length - 1;
    for (; axis >= 0 && at(index, axis) + 1 === counts[axis]; axis--) index[axis] = 0;
    if (axis < 0) return;
    index[axis] = at(index, axis) + 1;
  }
}

/** Every index inside a box of indices, in row-major order. */
export function* indicesIn(box: Box): Generator<number[]> {
  for (const index of indicesOf(box.shape)) yield index.map((place, axis) => place + at(box.start, axis));
}

/** The place of an index in row-major order. */
export function ravelIndex(index: readonly number[], counts: Shape): number {
  return index.reduce((flat, position, axis) => flat * at(counts, axis) + position, 0);
}

/** The index at a place in row-major order. */
export function unravelIndex(place: number, counts: Shape): number[] {
  return denseStrides(counts).map((stride, axis) => Math.floor(place / stride) % at(counts, axis));
}

/** Keeps a root that should be whole, such as the cube root of 1000, from being rounded down. */
const rootTolerance = 1e-9;

/**
 * A shape of about `cells` cells whose lengths are multiples of `units`, and as equal as `lengths` allow.
 * For lengths of [3, 1000, 1000] and units of 1, 30,000 cells give [3, 100, 100].
 */
export function balancedShape(lengths: Shape, units: Shape, cells: number): number[] {
  const extent = units.map((unit, axis) => Math.max(1, Math.min(unit, at(lengths, axis))));
  // Short axes come first, so that what they cannot use goes to the others.
  const axes = range(lengths.length).sort((first, second) => at(lengths, first) - at(lengths, second));
  for (const [place, axis] of axes.entries()) {
    const others = product(extent) / at(extent, axis);
    const cellsLeft = cells / product(pick(extent, axes.slice(0, place)));
    const share = cellsLeft ** (1 / (axes.length - place));
    const multiple = Math.max(
      1,
      Math.floor(Math.min(share, cells / others) / at(units, axis) + rootTolerance),
    );
    extent[axis] = Math.max(1, Math.min(multiple * at(units, axis), at(lengths, axis)));
  }
  return extent;
}

/** A box with the axes of the first box, and then those of the second. */
export const joinBoxes = (first: Box, second: Box): Box => ({
  start: [...first.start, ...second.start],
  shape: [...first.shape, ...second.shape],
});

/** A box with just the given axes of another, in the given order. */
export const boxOnAxes = ({ start, shape }: Box, axes: readonly number[]): Box => ({
  start: pick(start, axes),
  shape: pick(shape, axes),
});

/** The same box, counted from `origin`. */
export function boxFrom(origin: readonly number[], { start, shape }: Box): Box {
  return { start: start.map((position, axis) => position - at(origin, axis)), shape };
}
