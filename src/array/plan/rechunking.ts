// Reads a source into blocks by a stage of its own, for a pipeline whose regions cut across its tiles. Time series taken
// from a tile for each day are the usual case. Each region then takes a small box out of each of many blocks, so the
// blocks are laid out to keep those boxes in one piece, which matters once they have been spilled.
import { type Shape, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { evenAxis, type Grid, longestParts } from "../../core/grid.js";
import { at, omit, pick, product, range, sameItems } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import type { Source } from "../../core/storage.js";
import { baseOf, type Node } from "../expr/nodes.js";
import { viewOfRanges } from "../expr/strided-ranges.js";
import { rangesToRead } from "../expr/tile-ranges.js";
import { compose } from "../expr/transform.js";
import { pickAxes, transformOfNode, view } from "../expr/views.js";
import { inputBox } from "../run/descriptions.js";
import type { PipelineContext } from "./context.js";
import { type PipelineInput, viewsWithin } from "./inputs.js";

/** A box that lies in stretches shorter than this is slow to read from a file. */
const shortStretchBytes = 2 * KiB;

/** Blocks are transposed only if that makes the stretches this many times as long. */
const leastGain = 4;

/**
 * If each block serves more regions than this, and each region takes more blocks, the cells first go into blocks of a
 * shape in between. The boxes would otherwise grow in number with the square of the array's size.
 */
const mostFan = 128;

/** The cells that lie side by side in a box of a block, if the block's axes are in the given order. */
function stretchOf(box: Shape, block: Shape, order: readonly number[]): number {
  const lastCut = order.findLastIndex((axis) => at(box, axis) < at(block, axis));
  return product(pick(box, order.slice(Math.max(0, lastCut))));
}

/** The order of a block's axes that suits a consumer who takes parts of the wanted shape. */
function orderFor(block: Shape, wanted: Shape, cellBytes: number): number[] {
  const axes = range(block.length);
  const box = block.map((length, axis) => Math.min(length, at(wanted, axis)));
  const whole = axes.filter((axis) => box[axis] === block[axis]);
  const wholeLast = [...omit(axes, whole), ...whole];
  const stretch = stretchOf(box, block, axes);
  const isWorthIt =
    stretch * cellBytes < shortStretchBytes && stretchOf(box, block, wholeLast) >= leastGain * stretch;
  return isWorthIt ? wholeLast : axes;
}

/** A node for the same cells in the blocks of a grid, laid out for a consumer who takes parts of the wanted shape. */
function storeFor(node: Node, grid: Grid, wanted: Shape, context: PipelineContext): Node {
  const order = orderFor(longestParts(grid), wanted, itemSize(node.dtype));
  const stored = context.readIntoBlocks(pickAxes(node, order), pick(grid, order));
  return pickAxes(
    stored,
    order.map((_, axis) => order.indexOf(axis)),
  );
}

/** How many parts of one shape a part of another spans. */
const partsSpanned = (outer: Shape, inner: Shape): number =>
  product(outer.map((length, axis) => Math.ceil(length / at(inner, axis))));

/** The geometric mean of two lengths, as a multiple of the shorter. */
function lengthBetween(first: number, second: number): number {
  const shorter = Math.min(first, second);
  return shorter * Math.round(Math.sqrt(Math.max(first, second) / shorter));
}

/** A view of a source in blocks, for a consumer who takes parts of the wanted shape. */
function readFor(cells: Node, wanted: Shape, context: PipelineContext): Node {
  const plain = context.readIntoBlocks(cells);
  const grid = context.blocksOf(plain).grid as Grid;
  const block = longestParts(grid);
  if (Math.min(partsSpanned(wanted, block), partsSpanned(block, wanted)) > mostFan) {
    const between = block.map((length, axis) => lengthBetween(length, at(wanted, axis)));
    const betweenGrid = cells.shape.map((length, axis) => evenAxis(length, at(between, axis)));
    return storeFor(storeFor(cells, grid, between, context), betweenGrid, wanted, context);
  }
  const isRowMajor = sameItems(orderFor(block, wanted, itemSize(cells.dtype)), range(block.length));
  return isRowMajor ? plain : storeFor(cells, grid, wanted, context);
}

/** The same input, taken from blocks that other stages read from its source. No region is larger than `region`. */
export function throughBlocks(
  input: PipelineInput,
  source: Source,
  region: Shape,
  context: PipelineContext,
): PipelineInput {
  const ranges = rangesToRead(
    source,
    input.views.map(({ transform }) => transform),
  );
  const views = viewsWithin(input, ranges);
  const stored = readFor(
    view(input.leaf, viewOfRanges(ranges)),
    inputBox({ views }, wholeBox(region)).shape,
    context,
  );
  return {
    leaf: baseOf(stored),
    itemSize: input.itemSize,
    views: views.map(({ buffer, transform }) => ({
      buffer,
      transform: compose(transformOfNode(stored), transform),
    })),
    blocks: context.blocksOf(baseOf(stored)),
  };
}
