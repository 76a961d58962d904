// How the planner divides a stage into pieces, regions and write slabs. The sources here are only layouts, with no format
// behind them, which is all that the planner may know of storage.
import fc from "fast-check";
import { describe, expect, test } from "vitest";

import { identity, makeTransform } from "../../src/array/expr/transform.js";
import { choosePieces, tilesOfView } from "../../src/array/plan/pieces.js";
import { decodedBytes, readAmplification, samplePieces } from "../../src/array/plan/read-costs.js";
import { chooseRegions, fitRegions, regroup, storedCost } from "../../src/array/plan/regions.js";
import { grow, growInOrder, partShape } from "../../src/array/plan/regular-grids.js";
import { chooseWriteSlabs } from "../../src/array/plan/write-slabs.js";
import { wholeBox } from "../../src/core/boxes.js";
import {
  axisOfSizes,
  boundariesOf,
  longestParts,
  partCounts,
  regularAxis,
  regularGrid,
  wholeGrid,
  within,
} from "../../src/core/grid.js";
import { product } from "../../src/core/lists.js";
import { runs } from "../support/effort.js";

const MiB = 2 ** 20;
const tilesOf = (tile) => tile.map((size) => regularAxis(size, size));

/** An input that reads float64 cells in tiles of the given shape. */
function sourceInput(
  shape,
  tile,
  { transform = identity(shape), tileOrder = [0, 1], isRemote = false } = {},
) {
  const source = {
    shape,
    tiles: tilesOf(tile),
    tileOrder,
    cellOrder: [0, 1],
    tileCost: 8 * product(tile),
    isRemote,
  };
  return { leaf: { kind: "source", shape }, itemSize: 8, views: [{ buffer: 0, transform }], source };
}

function blocksInput(shape, block) {
  const blocks = { grid: within(regularGrid(block), wholeBox(shape)) };
  return {
    leaf: { kind: "persisted", shape },
    itemSize: 8,
    views: [{ buffer: 0, transform: identity(shape) }],
    blocks,
  };
}

function workOn(...inputs) {
  const { shape } = inputs[0].views[0].transform;
  const stage = { shape, inputs, cellBytes: 8 };
  return { ...stage, pieces: choosePieces(stage, shape) };
}

const pieceOf = ({ pieces, shape }) => partShape(pieces, shape);
const total = { reducedAxes: [0, 1], bytesFor: () => 16 };
const stored = storedCost([{ dtype: "float64" }]);

describe("growing a grid", () => {
  test("evens its parts out", () => {
    const grown = grow([regularAxis(10, 10)], [100], [0], (grid) => partShape(grid, [100])[0] <= 80);
    expect(boundariesOf(within(grown, wholeBox([100]))[0])).toEqual([0, 50, 100]);
  });

  test("in order takes a second row only once it has the whole of the first", () => {
    const groupOf = (cells) =>
      partShape(
        growInOrder(regularGrid([1, 1]), [6, 10], (grid) => product(partShape(grid, [6, 10])) <= cells),
        [6, 10],
      );
    expect([groupOf(9), groupOf(19), groupOf(35)]).toEqual([
      [1, 5],
      [1, 10],
      [3, 10],
    ]);
  });
});

describe("pieces", () => {
  test.each([
    ["small tiles are joined along their order", [10_400, 10_400], [100, 100], [0, 1], [100, 2600]],
    ["column-major tiles are joined downwards", [10_400, 10_400], [100, 100], [1, 0], [2600, 100]],
    ["a tile of 2 MiB is a piece", [4096, 4096], [512, 512], [0, 1], [512, 512]],
    ["a larger tile is not divided", [4096, 4096], [2048, 2048], [0, 1], [2048, 2048]],
    ["a small array is one piece", [300, 200], [10, 10], [0, 1], [300, 200]],
  ])("%s", (_name, shape, tile, tileOrder, piece) => {
    expect(pieceOf(workOn(sourceInput(shape, tile, { tileOrder })))).toEqual(piece);
  });

  test("hold whole tiles of two sources that are tiled differently", () => {
    const shape = [4096, 4096];
    expect(pieceOf(workOn(sourceInput(shape, [128, 1024]), sourceInput(shape, [1024, 128])))).toEqual([
      1024, 1024,
    ]);
  });

  test("stay inside large blocks", () => {
    expect(pieceOf(workOn(blocksInput([3000, 3000], [300, 500])))).toEqual([300, 500]);
  });

  test("of a slice end where its source's tiles do", () => {
    const boundariesFor = (start, step, length) =>
      boundariesOf(
        within(
          tilesOfView(tilesOf([10]), makeTransform([length], [start], [0], [step])),
          wholeBox([length]),
        )[0],
      );
    expect(boundariesFor(7, 1, 20)).toEqual([0, 3, 13, 20]);
    expect(boundariesFor(7, 2, 10)).toEqual([0, 2, 7, 10]);
    expect(boundariesFor(27, -1, 20)).toEqual([0, 8, 18, 20]);
  });

  test("of any plain slice decode each tile once", () => {
    const sides = fc.tuple(fc.integer({ min: 20, max: 900 }), fc.nat(999), fc.integer({ min: 1, max: 1200 }));
    const property = fc.property(sides, sides, (...axes) => {
      const [tile, start, shape] = [0, 1, 2].map((field) => axes.map((axis) => axis[field]));
      const input = sourceInput([9000, 9000], tile, {
        transform: makeTransform(shape, start, [0, 1], [1, 1]),
      });
      const sample = samplePieces(workOn(input).pieces, wholeGrid(shape));
      const tileCounts = tile.map(
        (size, axis) => Math.ceil((start[axis] + shape[axis]) / size) - Math.floor(start[axis] / size),
      );
      expect(decodedBytes(input, input.source, sample)).toBe(8 * product(tile) * product(tileCounts));
    });
    fc.assert(property, runs(200));
  });

  test("of half a tile each way decode it four times", () => {
    const input = sourceInput([1000, 1000], [100, 100]);
    expect(
      readAmplification(input, input.source, within(regularGrid([50, 50]), wholeBox([1000, 1000]))),
    ).toBe(4);
  });
});

describe("regions", () => {
  const regionsOf = (shape, output, options?) =>
    chooseRegions(workOn(sourceInput(shape, [512, 512], options)), [output]);

  test.each([
    ["1 GiB", [8192, 16_384], 64, 16],
    ["100 GiB", [819_200, 16_384], 1600, 64],
    ["64 TiB", [2 ** 29, 16_384], 2 ** 17, 512],
  ])("of the sum of %s", (_size, shape, count, mebibytes) => {
    const regions = regionsOf(shape, total);
    expect([product(partCounts(regions)), (8 * product(longestParts(regions))) / MiB]).toEqual([
      count,
      mebibytes,
    ]);
  });

  test("that become blocks are 4 MiB, and larger for a remote source", () => {
    expect(longestParts(regionsOf([8192, 16_384], stored))).toEqual([512, 1024]);
    expect(longestParts(regionsOf([8192, 16_384], stored, { isRemote: true }))).toEqual([512, 4096]);
  });

  test("grow along a reduced axis first", () => {
    const columnSums = { reducedAxes: [0], bytesFor: ([, columns]) => 16 * columns };
    expect(longestParts(regionsOf([8192, 16_384], columnSums))).toEqual([4096, 512]);
  });

  test("never cut across the blocks that they follow", () => {
    const input = blocksInput([20_000, 3000], [300, 500]);
    for (const [axis, parts] of chooseRegions(workOn(input), [total]).entries())
      expect(boundariesOf(input.blocks.grid[axis])).toEqual(expect.arrayContaining(boundariesOf(parts)));
  });

  test("join small parts and divide large ones", () => {
    expect(boundariesOf(regroup(axisOfSizes([4, 4, 4, 25]), 10))).toEqual([0, 8, 12, 22, 32, 37]);
  });

  test("for a routine keep an axis whole while a lane fits", () => {
    const work = workOn(sourceInput([4096, 4096], [512, 512]));
    expect(longestParts(fitRegions(work, 2 ** 19, [1]))).toEqual([128, 4096]);
    expect(longestParts(fitRegions(work, 2 ** 11, [1]))).toEqual([1, 2048]);
  });
});

describe("write slabs", () => {
  const work = workOn(sourceInput([16_384, 16_384], [512, 512]));
  const sink = {
    tiles: tilesOf([256, 256]),
    tileOrder: [0, 1],
    slabBytes: { least: 32 * MiB, most: 128 * MiB },
    memoryFor: () => 0,
  };
  const divide = (outputs, mebibytes) =>
    chooseWriteSlabs(
      work,
      outputs,
      { sink, onlyWrites: outputs.length === 1 },
      { usableBytes: mebibytes * MiB, workers: 2 },
    );

  test("are a 32nd of the write, or less under a small limit", () => {
    expect(partShape(divide([stored], 4096).slabs, work.shape)).toEqual([512, 16_384]);
    expect(partShape(divide([stored], 48).slabs, work.shape)).toEqual([512, 2048]);
  });

  test("beside a reduction shrink with the limit, while the regions, and so the rounding, stay", () => {
    const roomy = divide([stored, total], 4096);
    const tight = divide([stored, total], 60);
    expect(tight.regions).toEqual(roomy.regions);
    expect(roomy.slabs).toBeUndefined();
    expect(partShape(tight.slabs, work.shape)).toEqual([512, 2048]);
  });
});
