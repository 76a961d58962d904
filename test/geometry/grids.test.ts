// Grids and views against the plainest possible model: a list with an entry for every cell.
import fc from "fast-check";
import { describe, expect, test } from "vitest";

import { boundingRanges, relativeTo, viewOfRanges } from "../../src/array/expr/strided-ranges.js";
import { baseBox, compose, makeTransform, viewOrder } from "../../src/array/expr/transform.js";
import { gridOfView } from "../../src/array/expr/view-grids.js";
import {
  axisOfBoundaries,
  axisOfSizes,
  axisWithin,
  boundariesOf,
  boxesOf,
  evenAxis,
  gridOfBox,
  joinAxes,
  partAt,
  partCount,
  partsTouching,
  regularAxis,
  rowMajorGrid,
  stopOfAxis,
  wholePartsAround,
} from "../../src/core/grid.js";
import { runs } from "../support/effort.js";

const sizesOf = (axis) => Array.from(boxesOf([axis]), ({ shape }) => shape[0]);
/** For each cell, the index of its part. */
const ownersOf = (sizes) => sizes.flatMap((size, part) => new Array(size).fill(part));
/** The lengths of the stretches of equal entries. */
const stretchesOf = (owners) =>
  [...new Set(owners)].map((part) => owners.filter((own) => own === part).length);
const sizeLists = fc
  .array(fc.constantFrom(0, 1, 3, 3, 3, 7), { minLength: 1 })
  .filter((sizes) => sizes.some(Boolean));

describe("an axis", () => {
  test("of 25 cells in tens has the boundaries 0, 10, 20 and 25", () => {
    expect(boundariesOf(evenAxis(25, 10))).toEqual([0, 10, 20, 25]);
    expect(boundariesOf(evenAxis(25, 10, 3))).toEqual([0, 3, 13, 23, 25]);
    expect(boundariesOf(evenAxis(0, 10))).toEqual([0, 0]);
  });

  test("of 2^50 equal parts takes no room, and is refused only when listed", () => {
    const axis = evenAxis(2 ** 52 + 1, 4);
    expect([axis.series.length, partCount(axis), partAt(axis, 2 ** 52)]).toEqual([2, 2 ** 50 + 1, 2 ** 50]);
    expect(() => boundariesOf(axis)).toThrow(/more than 16777216 blocks/);
    expect(() => boxesOf([axis]).next()).toThrow(/more than 16777216 blocks/);
  });

  test("that is relative starts anew with each box, and one that is not keeps its places", () => {
    expect(boundariesOf(axisWithin(regularAxis(10), 5, 28))).toEqual([5, 15, 25, 28]);
    expect(boundariesOf(axisWithin(regularAxis(10, 10), 5, 28))).toEqual([5, 10, 20, 28]);
    expect(boundariesOf(axisWithin(regularAxis(10, 11), 0, 28))).toEqual([0, 11, 21, 28]);
  });

  test("cannot be cut beyond its end", () => {
    expect(() => axisWithin(evenAxis(25, 10), 0, 26)).toThrow(/reaches 26/);
  });

  test("keeps the sizes that it was given, and finds the part of every cell", () => {
    const property = fc.property(sizeLists, (sizes) => {
      const axis = axisOfSizes(sizes);
      const owners = ownersOf(sizes);
      expect(sizesOf(axis)).toEqual(sizes);
      expect(stopOfAxis(axis)).toBe(owners.length);
      expect(owners.map((_, cell) => partAt(axis, cell))).toEqual(owners);
      expect(axisOfBoundaries(boundariesOf(axis))).toEqual(axis);
      expect(sizesOf(joinAxes([axis, axis]))).toEqual([...sizes, ...sizes].filter(Boolean));
    });
    fc.assert(property, runs(100));
  });

  test("gives a box the parts that its cells are in", () => {
    const property = fc.property(sizeLists, fc.nat(), fc.nat(), (sizes, first, second) => {
      const grid = [axisOfSizes(sizes)];
      const owners = ownersOf(sizes);
      const start = first % owners.length;
      const box = { start: [start], shape: [1 + (second % (owners.length - start))] };
      const inside = owners.slice(start, start + box.shape[0]);
      expect(sizesOf(gridOfBox(grid, box)[0])).toEqual(stretchesOf(inside));
      expect(partsTouching(grid, box)).toEqual({
        start: [inside[0]],
        shape: [inside.at(-1) - inside[0] + 1],
      });
      const around = owners.indexOf(inside[0]);
      expect(wholePartsAround(grid, box)).toEqual({
        start: [around],
        shape: [owners.lastIndexOf(inside.at(-1)) + 1 - around],
      });
    });
    fc.assert(property, runs(200));
  });
});

test("the parts of a row-major grid are contiguous", () => {
  expect(rowMajorGrid([3, 5, 4], 10).map(sizesOf)).toEqual([[1, 1, 1], [2, 2, 1], [4]]);
  expect(rowMajorGrid([3, 5, 4], 45).map(sizesOf)).toEqual([[2, 1], [5], [4]]);
});

describe("a view", () => {
  /** A slice of one axis of 40 cells, with any step. */
  const slices = fc
    .tuple(fc.nat(39), fc.constantFrom(1, 2, 3, 4, 9, -1, -2, -6), fc.nat())
    .map(([start, step, pick]) => {
      const most = 1 + Math.floor((step > 0 ? 39 - start : start) / Math.abs(step));
      return makeTransform([1 + (pick % most)], [start], [0], [step]);
    });
  const cellsOf = ({ shape, origin, steps }) =>
    Array.from({ length: shape[0] }, (_, cell) => origin[0] + cell * steps[0]);

  test("x[10:20:2, ::-1].T shows the cells of the worked example", () => {
    const sliced = makeTransform([5, 50], [10, 49], [0, 1], [2, -1]);
    const whole = compose(sliced, makeTransform([50, 5], [0, 0], [1, 0], [1, 1]));
    expect(whole).toEqual({ shape: [50, 5], origin: [10, 49], axes: [1, 0], steps: [-1, 2] });
    expect(baseBox(whole, { start: [3, 1], shape: [1, 1] }).start).toEqual([12, 46]);
    expect(baseBox(whole, { start: [0, 0], shape: [50, 5] })).toEqual({ start: [10, 0], shape: [9, 50] });
    expect(viewOrder(whole, [0, 1])).toEqual([1, 0]);
  });

  test("inherits the parts that its cells are in", () => {
    expect(sizesOf(gridOfView([evenAxis(40, 10)], makeTransform([12], [5], [0], [2]))[0])).toEqual([3, 5, 4]);
    const grids = fc.constantFrom([40], [10, 10, 10, 10], [3, 7, 7, 7, 7, 7, 2], [1, 0, 25, 14]);
    const property = fc.property(grids, slices, (sizes, slice) => {
      const owners = cellsOf(slice).map((cell) => ownersOf(sizes)[cell]);
      expect(sizesOf(gridOfView([axisOfSizes(sizes)], slice)[0]).filter(Boolean)).toEqual(
        stretchesOf(owners),
      );
    });
    fc.assert(property, runs(300));
  });

  test("shows the same cells when it is taken of the bounding ranges of several", () => {
    const example = [makeTransform([3], [0], [0], [2]), makeTransform([2], [10], [0], [-4])];
    expect(boundingRanges(example)).toEqual([{ start: 0, length: 6, step: 2 }]);
    const property = fc.property(fc.array(slices, { minLength: 1, maxLength: 3 }), (views) => {
      const ranges = boundingRanges(views);
      const held = cellsOf(viewOfRanges(ranges));
      const shown = views.flatMap(cellsOf);
      expect([held[0], held.at(-1)]).toEqual([Math.min(...shown), Math.max(...shown)]);
      for (const view of views)
        expect(cellsOf(relativeTo(ranges, view)).map((cell) => held[cell])).toEqual(cellsOf(view));
    });
    fc.assert(property, runs(300));
  });
});
