// A grid divides an array into boxes, by dividing each axis into parts. Chunks, tiles, regions, pieces and blocks are
// all grids.
//
// An axis of 25 cells in parts of 10 has the boundaries 0, 10, 20 and 25. It is held as two series, 2 parts of 10 and
// 1 part of 5, so a million equal parts take no more room than one.
import { type Box, boxBetween, indicesOf, type Shape, stopOf, wholeBox } from "./boxes.js";
import { TilewiseError } from "./errors.js";
import { at, largest, product, range } from "./lists.js";

/** `count` parts of `size` cells each, side by side. */
interface Series {
  readonly size: number;
  readonly count: number;
  /** The position at which the series starts. */
  readonly start: number;
  /** The index of the series' first part among all the parts of its axis. */
  readonly firstPart: number;
}

/** The parts of one axis. There is at least one, and a part may be empty. */
export interface AxisGrid {
  /** The last series of a regular axis has a count of Infinity. `within` cuts such an axis to a length. */
  readonly series: readonly Series[];
  /** Whether the parts are counted from the start of whichever box is divided, rather than from position 0. */
  readonly isRelative?: true;
}

export type Grid = readonly AxisGrid[];

/** The most parts of one axis that are ever listed or visited one by one. */
export const mostParts = 2 ** 24;

export function tooManyBlocks(limit: number): TilewiseError {
  return new TilewiseError("TOO_LARGE", "compute", `the plan would have more than ${limit} blocks`, {
    remedy: "Compute it a slice at a time.",
  });
}

/**
 * Endless parts of `size` cells. With `firstSize`, they follow a first part of that size; without, the axis is
 * relative.
 */
export function regularAxis(size: number, firstSize?: number): AxisGrid {
  if (firstSize === undefined)
    return { series: [{ size, count: Infinity, start: 0, firstPart: 0 }], isRelative: true };
  return {
    series: [
      { size: firstSize, count: 1, start: 0, firstPart: 0 },
      { size, count: Infinity, start: firstSize, firstPart: 1 },
    ],
  };
}

/** A regular grid that divides any box into parts of the given shape. */
export const regularGrid = (partShape: Shape): Grid => partShape.map((size) => regularAxis(size));

/** The size of the parts of a regular axis, apart from its first. */
export const regularSize = ({ series }: AxisGrid): number => at(series, series.length - 1).size;

/** The size of the first part of a regular axis. A relative axis has none of its own. */
export const firstSizeOf = ({ series, isRelative }: AxisGrid): number | undefined =>
  isRelative ? undefined : at(series, 0).size;

/**
 * How many cells the first part of a regular axis is short of the others. For tiles, position 0 is that far into its
 * tile.
 */
export const offsetInFirstPart = (axis: AxisGrid): number => regularSize(axis) - at(axis.series, 0).size;

/** An axis from position `start` on, with `count` parts of each `size`. Without any part, it gets an empty one. */
export function axisOfSeries(given: Iterable<Pick<Series, "size" | "count">>, start = 0): AxisGrid {
  const series: Series[] = [];
  let position = start;
  let parts = 0;
  for (const { size, count } of given) {
    const last = series.at(-1);
    if (last?.size === size) series[series.length - 1] = { ...last, count: last.count + count };
    else if (count > 0) series.push({ size, count, start: position, firstPart: parts });
    position += size * count;
    parts += count;
  }
  return { series: series.length > 0 ? series : [{ size: 0, count: 1, start, firstPart: 0 }] };
}

export const axisOfSizes = (sizes: readonly number[]): AxisGrid =>
  axisOfSeries(sizes.map((size) => ({ size, count: 1 })));

/** An axis that is cut at the given rising positions, which include both of its ends. */
export function axisOfBoundaries(boundaries: readonly number[]): AxisGrid {
  const series = boundaries.slice(1).map((stop, part) => ({ size: stop - at(boundaries, part), count: 1 }));
  return axisOfSeries(series, at(boundaries, 0));
}

/** An axis that is all one part. */
export const wholeAxis = (length: number): AxisGrid => axisOfSizes([length]);

export const wholeGrid = (shape: Shape): Grid => shape.map(wholeAxis);

/** An axis of `length` cells in parts of `size`. The first part may have another size, and the last may be shorter. */
export const evenAxis = (length: number, size: number, firstSize = size): AxisGrid =>
  length <= firstSize ? wholeAxis(length) : axisWithin(regularAxis(size, firstSize), 0, length);

/** The shape of the largest part of up to `cells` cells that is contiguous in row-major order. */
const rowMajorShape = (shape: Shape, cells: number): Shape =>
  shape.map((length, axis) =>
    Math.max(1, Math.min(length, Math.floor(cells / product(shape.slice(axis + 1))))),
  );

/** A grid of an array whose parts have up to `cells` cells, and are each contiguous in row-major order. */
export const rowMajorGrid = (shape: Shape, cells: number): Grid =>
  within(regularGrid(rowMajorShape(shape, cells)), wholeBox(shape));

export function partCount({ series }: AxisGrid): number {
  const { firstPart, count } = at(series, series.length - 1);
  return firstPart + count;
}

export const partCounts = (grid: Grid): number[] => grid.map(partCount);

export const longestPart = ({ series }: AxisGrid): number => largest(series.map(({ size }) => size));

export const longestParts = (grid: Grid): number[] => grid.map(longestPart);

/** The last series whose `field` is at most `value`, by binary search. */
function seriesAt({ series }: AxisGrid, field: "start" | "firstPart", value: number): Series {
  let low = 0;
  let high = series.length - 1;
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (at(series, middle)[field] <= value) low = middle;
    else high = middle - 1;
  }
  return at(series, low);
}

/** The position at which a part starts. One past the last part, it is the position at which the axis stops. */
export function boundaryAt(axis: AxisGrid, part: number): number {
  const { start, size, firstPart } = seriesAt(axis, "firstPart", part);
  return start + (part - firstPart) * size;
}

export const stopOfAxis = (axis: AxisGrid): number => boundaryAt(axis, partCount(axis));

/** The index of the part that holds a position. */
export function partAt(axis: AxisGrid, position: number): number {
  const { start, size, count, firstPart } = seriesAt(axis, "start", position);
  const passed = size === 0 ? count : Math.floor((position - start) / size);
  return firstPart + Math.min(passed, count - 1);
}

/** The boundaries of `count` parts from part `first` on, both ends included. By default they are all of them. */
export function boundariesOf(axis: AxisGrid, first = 0, count = partCount(axis)): number[] {
  if (count > mostParts) throw tooManyBlocks(mostParts);
  return range(count + 1).map((place) => boundaryAt(axis, first + place));
}

/** The box of the part that has the given index on each axis. */
export function boxAt(grid: Grid, index: readonly number[]): Box {
  const start = grid.map((axis, place) => boundaryAt(axis, at(index, place)));
  return {
    start,
    shape: grid.map((axis, place) => boundaryAt(axis, at(index, place) + 1) - at(start, place)),
  };
}

/** The boxes of all the parts, in row-major order. */
export function* boxesOf(grid: Grid): Generator<Box> {
  const counts = partCounts(grid);
  if (largest(counts) > mostParts) throw tooManyBlocks(mostParts);
  for (const index of indicesOf(counts)) yield boxAt(grid, index);
}

/** The parts that a box touches, as a box of their indices. The box must have cells. */
export function partsTouching(grid: Grid, box: Box): Box {
  const start = grid.map((axis, place) => partAt(axis, at(box.start, place)));
  return {
    start,
    shape: grid.map((axis, place) => partAt(axis, stopOf(box, place) - 1) + 1 - at(start, place)),
  };
}

/** The smallest box of whole parts that holds a box. The box must have cells. */
export function wholePartsAround(grid: Grid, box: Box): Box {
  const touched = partsTouching(grid, box);
  return boxBetween(
    grid.map((axis, place) => boundaryAt(axis, at(touched.start, place))),
    grid.map((axis, place) => boundaryAt(axis, stopOf(touched, place))),
  );
}

/** The parts of an axis that have cells from `start` to `stop`, cut down to those cells. They keep their positions. */
export function axisWithin(axis: AxisGrid, start: number, stop: number): AxisGrid {
  const shift = axis.isRelative ? start : 0;
  const clipped: Pick<Series, "size" | "count">[] = [];
  for (let position = start; position < stop;) {
    const series = seriesAt(axis, "start", position - shift);
    const { size } = series;
    const seriesStop = Math.min(stop, shift + series.start + size * series.count);
    const restOfPart = Math.min(size - ((position - shift - series.start) % size), seriesStop - position);
    const count = restOfPart === size ? Math.floor((seriesStop - position) / size) : 1;
    if (!(restOfPart > 0)) throw new RangeError(`tilewise expected a grid that reaches ${stop}`);
    clipped.push({ size: restOfPart, count });
    position += restOfPart * count;
  }
  return axisOfSeries(clipped, start);
}

/** The grid that a larger one makes of a box. Its positions are still those of the larger one. */
export const within = (grid: Grid, box: Box): Grid =>
  grid.map((axis, place) => axisWithin(axis, at(box.start, place), stopOf(box, place)));

/** The grid that a larger one makes of a box, with its positions counted from the start of the box. */
export const gridOfBox = (grid: Grid, box: Box): Grid =>
  within(grid, box).map(({ series }) => axisOfSeries(series));

/** The parts of several axes laid end to end, without the empty ones. */
export const joinAxes = (axes: readonly AxisGrid[]): AxisGrid =>
  axisOfSeries(axes.flatMap(({ series }) => series).filter(({ size }) => size > 0));

export const withoutEmptyParts = (grid: Grid): Grid => grid.map((axis) => joinAxes([axis]));
