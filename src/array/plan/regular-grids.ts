// The planner chooses pieces, regions and write slabs by starting from a fine regular grid, such as a source's tiles,
// and merging neighbouring parts for as long as they fit some limit.
import type { Shape } from "../../core/boxes.js";
import { type AxisGrid, firstSizeOf, type Grid, partAt, regularAxis, regularSize } from "../../core/grid.js";
import { at, product, range } from "../../core/lists.js";

/** The shape of a usual part of a regular grid, in an array of the given shape. */
export const partShape = (grid: Grid, shape: Shape): number[] =>
  grid.map((axis, place) => Math.min(regularSize(axis), at(shape, place)));

/** The number of parts that a regular axis makes of `length` cells. */
export const partsAlong = (axis: AxisGrid, length: number): number => partAt(axis, length - 1) + 1;

/** The number of parts that a regular grid makes of an array. */
export const partsIn = (grid: Grid, shape: Shape): number =>
  product(grid.map((axis, place) => partsAlong(axis, at(shape, place))));

/** A regular axis whose every part is `factor` parts of the given one. */
export function mergeParts(axis: AxisGrid, factor: number): AxisGrid {
  const size = regularSize(axis);
  const firstSize = firstSizeOf(axis);
  return regularAxis(size * factor, firstSize === undefined ? undefined : firstSize + (factor - 1) * size);
}

/**
 * Merges parts along each of `axes` in turn, as far as `fits` allows, and then evens the parts out. If 10 tiles lie
 * along an axis and 8 would fit, the result has two parts of 5 tiles, and not one of 8 and one of 2.
 */
export function grow(grid: Grid, shape: Shape, axes: readonly number[], fits: (grid: Grid) => boolean): Grid {
  const grown = [...grid];
  for (const axis of axes) {
    const fine = at(grown, axis);
    const parts = partsAlong(fine, at(shape, axis));
    let fitting = 1;
    let upperBound = parts;
    while (fitting < upperBound) {
      const factor = upperBound - Math.floor((upperBound - fitting) / 2);
      if (fits(grown.with(axis, mergeParts(fine, factor)))) fitting = factor;
      else upperBound = factor - 1;
    }
    grown[axis] = mergeParts(fine, Math.ceil(parts / Math.ceil(parts / fitting)));
  }
  return grown;
}

/**
 * The largest groups of parts that fit, and that follow each other in row-major order. Visiting the groups in turn
 * visits the parts in their old order, so the groups may depend on the memory limit without changing any result.
 */
export function growInOrder(grid: Grid, shape: Shape, fits: (grid: Grid) => boolean): Grid {
  let grown = grid;
  for (const axis of range(shape.length).reverse()) {
    grown = grow(grown, shape, [axis], fits);
    if (partsAlong(at(grown, axis), at(shape, axis)) > 1) break;
  }
  return grown;
}
