// A region is the box of a stage that one task computes. Regions are whole pieces, and each is about a 64th of the
// stage, up to 64 MiB: the sum of 1 GiB has 64 regions of 16 MiB, and the sum of 100 GiB has 1,600 of 64 MiB.
//
// Regions decide how reductions round, so they depend on neither the memory limit nor the number of workers.
import { addon } from "../../core/addon.js";
import { type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import {
  type AxisGrid,
  axisWithin,
  boundariesOf,
  firstSizeOf,
  type Grid,
  joinAxes,
  regularAxis,
  regularGrid,
  regularSize,
  within,
} from "../../core/grid.js";
import { at, largest, omit, product, range, sum } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { Node } from "../expr/nodes.js";
import { nativeName, type Reducer } from "../expr/reductions.js";
import { gridOfView } from "../expr/view-grids.js";
import { blockShapeOf, growthOrder, inputBytes, isRemote, leadingBlocks, transformOf } from "./inputs.js";
import { pieceCost, type StageShape } from "./pieces.js";
import { grow, partsAlong, partShape } from "./regular-grids.js";

/** What the choice of regions depends on. */
export interface StageWork extends StageShape {
  readonly pieces: Grid;
}

/** What one output of a stage holds while a task runs. */
export interface OutputCost {
  /** Present if the output is a reduction. */
  readonly reducedAxes?: readonly number[];
  bytesFor(regionShape: Shape): number;
}

/** Enough tasks to keep a large machine busy, if the stage has that many pieces. */
export const wantedTasks = 64;
/** A stage is not cut into fewer tasks than this merely to save on overheads. */
export const fewestTasks = 8;
/** Past this many tasks, regions grow with the array, so that the graph stays quick to build and to schedule. */
const enoughTasks = 2 ** 17;
/**
 * A stage of `enoughTasks` tasks may have this many edges of the graph for each, and take its input blocks this many
 * times.
 */
const inputsPerTask = 8;

/** What a task reads. It takes about 20 ms, against which a task's own cost vanishes. */
const taskBytes = 64 * MiB;

/** A task that read less than this would spend a good part of its time on being planned and sent. */
export const leastTaskBytes = 8 * MiB;
/**
 * A task that computed fewer bytes of cells than this would be all overhead. To have that many, it may touch more than
 * its share of tiles, up to a limit.
 */
const worthwhile = { cellBytes: 256 * KiB, mostTileBytes: 8 * MiB };
/** What a task holds of each output, and of each input that comes in blocks. */
const outputBytes = 4 * MiB;
const inputBlockBytes = 8 * MiB;
/** However many outputs a task has, together they take no more than this many of full size. */
const fullOutputs = 4;
/** A task waits for a remote source once, however much it asks for, so it reads and holds more. */
const remote = { leastTaskBytes: 32 * MiB, outputBytes: 16 * MiB };
/** Merging partial results is overhead, so a task should read, and may hold as blocks, this many times their size. */
const perPartialResult = { read: 32, heldAsBlocks: 4 };

/** The least part of some work that one task must take. */
export const leastShare = (whole: number): number => whole / enoughTasks;

/** The cost of an output that stores the cells of these nodes. */
export function storedCost(values: readonly Node[]): OutputCost {
  const cellBytes = sum(values.map(({ dtype }) => itemSize(dtype)));
  return { bytesFor: (regionShape) => product(regionShape) * cellBytes };
}

/** The cost of a reduction, which holds a state for each cell of its result, in each group. */
export function reductionCost(reducer: Reducer, axes: readonly number[], groups = 1): OutputCost {
  const stateBytes = groups * addon().reductionStateSize(nativeName(reducer));
  return { reducedAxes: axes, bytesFor: (regionShape) => product(omit(regionShape, axes)) * stateBytes };
}

/** A test of whether the parts of a regular grid are small enough to be regions. */
function regionLimits(work: StageWork, outputs: readonly OutputCost[]): (grid: Grid) => boolean {
  const { shape, inputs, pieces } = work;
  const piece = partShape(pieces, shape);
  const costOfPiece = pieceCost(work, pieces);
  const piecesAlong = pieces.map((axis, place) => partsAlong(axis, at(shape, place)));
  const total = costOfPiece * product(piecesAlong);
  const isAnyRemote = inputs.some(isRemote);
  const partialBytes = largest(outputs.map((output) => (output.reducedAxes ? output.bytesFor(piece) : 0)));

  const readBy = (grid: Grid): number => {
    const counts = grid.map((axis, place) => Math.ceil(regularSize(axis) / regularSize(at(pieces, place))));
    return costOfPiece * product(counts.map((count, axis) => Math.min(count, at(piecesAlong, axis))));
  };
  const mostRead = Math.max(
    Math.min(total / wantedTasks, taskBytes),
    Math.min(total / fewestTasks, leastTaskBytes),
    leastShare(total),
    Math.min((total * worthwhile.cellBytes) / (product(shape) * work.cellBytes), worthwhile.mostTileBytes),
    Math.min(perPartialResult.read * partialBytes, total / fewestTasks),
    isAnyRemote ? Math.min(Math.max(total / fewestTasks, remote.leastTaskBytes), taskBytes) : 0,
  );

  const outputOf = (region: Shape): number => {
    const sizes = outputs.map((output) => output.bytesFor(region));
    return largest(sizes, sum(sizes) / fullOutputs);
  };
  const mostOutput = Math.max(
    isAnyRemote ? remote.outputBytes : outputBytes,
    outputOf(piece),
    leastShare(outputOf(shape)),
  );

  const blockBytesOf = (region: Shape): number =>
    largest(inputs.map((input) => (input.blocks ? inputBytes(input, region) : 0)));
  const mostBlockBytes = Math.max(
    inputBlockBytes,
    blockBytesOf(piece),
    Math.min(perPartialResult.heldAsBlocks * partialBytes, taskBytes),
    inputsPerTask * leastShare(blockBytesOf(shape)),
  );

  // A block that many tasks take, as a mean is, costs the graph an edge for each of them.
  const blockShapes = inputs
    .filter(({ blocks }) => blocks && !blocks.replacesInline)
    .map((input) => blockShapeOf(input, shape));
  const blocksUnder = (region: Shape, block: Shape): number =>
    product(region.map((length, axis) => Math.ceil(length / Math.max(at(block, axis), 1))));
  const edgesOf = (region: Shape): number => sum(blockShapes.map((block) => blocksUnder(region, block)));
  const mostEdges = Math.max(
    edgesOf(piece),
    (inputsPerTask * enoughTasks * mostRead) / total,
    inputsPerTask * leastShare(edgesOf(shape)),
  );

  return (grid) => {
    const region = partShape(grid, shape);
    return (
      readBy(grid) <= mostRead &&
      edgesOf(region) <= mostEdges &&
      outputOf(region) <= mostOutput &&
      blockBytesOf(region) <= mostBlockBytes
    );
  };
}

/**
 * Joins neighbouring parts of an axis while they fit `size` cells, and divides those that do not fit.
 * With a size of 10, parts of 4, 4, 4 and 25 become parts of 8, 4, 10, 10 and 5.
 */
export function regroup(axis: AxisGrid, size: number): AxisGrid {
  const boundaries = boundariesOf(axis);
  const even = regularAxis(size);
  const groups: AxisGrid[] = [];
  let start = 0;
  for (let part = 1; part < boundaries.length; part++) {
    const nextStop = boundaries[part + 1] ?? Infinity;
    if (nextStop - start <= size) continue;
    groups.push(axisWithin(even, start, at(boundaries, part)));
    start = at(boundaries, part);
  }
  return joinAxes(groups);
}

/** The regions of a stage that does not write to storage. */
export function chooseRegions(work: StageWork, outputs: readonly OutputCost[]): Grid {
  const { shape, inputs, pieces } = work;
  const fits = regionLimits(work, outputs);
  // Growing along reduced axes first leaves fewer partial results to merge.
  const reductionsAlong = (axis: number): number =>
    outputs.filter(({ reducedAxes }) => reducedAxes?.includes(axis)).length;
  const axes = growthOrder(inputs, shape).sort(
    (first, second) => reductionsAlong(second) - reductionsAlong(first),
  );

  const leader = leadingBlocks(inputs, shape);
  if (!leader?.blocks?.grid) return within(grow(pieces, shape, axes, fits), wholeBox(shape));

  // A task holds every block that it touches, so a region takes in a second block only once it covers the first.
  const piece = partShape(pieces, shape);
  const block = blockShapeOf(leader, shape).map((length, axis) => Math.max(length, at(piece, axis)));
  const insideBlock = grow(pieces, block, axes, fits);
  const coversBlock = insideBlock.every((axis, place) => regularSize(axis) >= at(block, place));
  const regular = coversBlock ? grow(regularGrid(block), shape, axes, fits) : insideBlock;
  return gridOfView(leader.blocks.grid, transformOf(leader)).map((blocks, axis) =>
    regroup(blocks, regularSize(at(regular, axis))),
  );
}

/**
 * Regions of up to `cells` cells, made by halving or merging the parts of a regular grid.
 * @param longAxes Axes that are cut only if a region could not fit otherwise.
 * @param allows May refuse a larger region.
 */
export function fitRegionsFrom(
  start: Grid,
  { shape, inputs }: StageShape,
  cells: number,
  longAxes: readonly number[],
  allows: (grid: Grid) => boolean = () => true,
): Grid {
  const mostCells = Math.max(cells, leastShare(product(shape)));
  const fits = (grid: Grid): boolean => product(partShape(grid, shape)) <= mostCells;
  const grid = [...start];
  for (const axis of [...omit(range(shape.length), longAxes), ...longAxes]) {
    let size = at(partShape(grid, shape), axis);
    while (size > 1 && !fits(grid)) {
      size = Math.ceil(size / 2);
      const firstSize = firstSizeOf(at(grid, axis));
      grid[axis] = regularAxis(size, firstSize === undefined ? undefined : firstSize % size || size);
    }
  }
  const grown = grow(grid, shape, growthOrder(inputs, shape), (wider) => fits(wider) && allows(wider));
  return within(grown, wholeBox(shape));
}

/**
 * Regions of up to `cells` cells that follow the pieces as far as they can, for a routine that holds a whole region.
 * @param wholeAxes Axes that are cut only if a region could not fit otherwise.
 */
export function fitRegions(
  work: StageWork,
  cells: number,
  wholeAxes: readonly number[],
  allows?: (grid: Grid) => boolean,
): Grid {
  const start = work.pieces.map((parts, axis) =>
    wholeAxes.includes(axis) ? regularAxis(at(work.shape, axis)) : parts,
  );
  return fitRegionsFrom(start, work, cells, wholeAxes, allows);
}
