// Arrays that exist as blocks, which tasks hand each other.
import { getHeapStatistics } from "node:v8";

import type { Boundaries } from "../../core/addon-types.js";
import { type Box, cellsIn, indicesIn, ravelIndex, stopOf, wholeBox } from "../../core/boxes.js";
import {
  boundariesOf,
  boxAt,
  type Grid,
  partCounts,
  partsTouching,
  tooManyBlocks,
  wholeAxis,
} from "../../core/grid.js";
import { at, getOrInsert } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { type Steps, withoutPausing } from "../../core/steps.js";
import type { Input, Output } from "../../graph/task.js";
import type { BlockStore } from "../expr/nodes.js";

/** A task takes about 1 KB of heap to plan, and as much again to schedule. The rest is a margin. */
const heapPerTask = 3 * KiB;

let heapBytes: number | undefined;

/** The most tasks that a plan may have. Running out of heap would end the process. */
export function mostTasks(): number {
  heapBytes ??= getHeapStatistics().heap_size_limit;
  return Math.floor(heapBytes / heapPerTask);
}

export function checkTaskCount(count: number): void {
  if (count > mostTasks()) throw tooManyBlocks(mostTasks());
}

/** Some blocks that together make a box. */
export interface BlockSelection {
  readonly boundaries: Boundaries;
  /** The blocks, in row-major order. */
  readonly blocks: readonly Input[];
}

/** Gives the blocks that a task needs of an array. */
export interface BlockProvider {
  /** The grid of the blocks. It is absent if the provider can give any box as one block. */
  readonly grid: Grid | undefined;
  /**
   * Whether the blocks stand in for an array that a larger budget would have put in the plan. Regions must ignore them.
   */
  readonly replacesInline?: boolean;
  /** Blocks that together hold a box, and perhaps more. */
  blocksUnder(box: Box): BlockSelection;
}

/**
 * An array as a grid of blocks. A block's task is made only when asked for, so what no result needs is never planned.
 */
export class BlockArray implements BlockProvider {
  readonly grid: Grid;
  /** The same cells in whichever boxes a consumer wants, if making them that way costs no more. */
  readonly onDemand: BlockProvider | undefined;
  readonly #counts: readonly number[];
  readonly #makeBlock: (box: Box, index: readonly number[]) => Input;
  readonly #blocks = new Map<number, Input>();

  /**
   * `makeBlock` gives the task output for the block with that box and that index in the grid. It is called once for
   * each.
   */
  constructor(
    grid: Grid,
    makeBlock: (box: Box, index: readonly number[]) => Input,
    onDemand?: BlockProvider,
  ) {
    this.grid = grid;
    this.onDemand = onDemand;
    this.#counts = partCounts(grid);
    this.#makeBlock = makeBlock;
  }

  block(index: readonly number[]): Input {
    return getOrInsert(this.#blocks, ravelIndex(index, this.#counts), () =>
      this.#makeBlock(boxAt(this.grid, index), index),
    );
  }

  /** Every block, in row-major order. */
  allBlocks(): Steps<Input[]> {
    return this.#blocksIn(wholeBox(this.#counts));
  }

  blocksUnder(box: Box): BlockSelection {
    const touched = partsTouching(this.grid, box);
    const blocks = withoutPausing(this.#blocksIn(touched));
    const boundaries = this.grid.map((parts, axis) =>
      boundariesOf(parts, at(touched.start, axis), at(touched.shape, axis)),
    );
    return { boundaries, blocks };
  }

  /** The blocks in a box of indices. Too many are refused before any is made. */
  *#blocksIn(indices: Box): Steps<Input[]> {
    checkTaskCount(cellsIn(indices));
    const blocks: Input[] = [];
    for (const index of indicesIn(indices)) {
      blocks.push(this.block(index));
      yield;
    }
    return blocks;
  }
}

/** The array of blocks that exist already. */
export function existingBlocks({ grid, blocks }: BlockStore<Input>): BlockArray {
  const counts = partCounts(grid);
  return new BlockArray(grid, (_box, index) => at(blocks, ravelIndex(index, counts)));
}

/**
 * The same blocks, as an array with other axes of length 1. A block's cells lie in the same order either way.
 * @param axes For each axis of the result, the axis of `blocks` that it is, or `noAxis` for one of length 1.
 */
export function withUnitAxes(blocks: BlockArray, axes: readonly number[]): BlockArray {
  const grid = axes.map((axis) => blocks.grid[axis] ?? wholeAxis(1));
  return new BlockArray(grid, (_box, index) =>
    blocks.block(blocks.grid.map((_, axis) => index[axes.indexOf(axis)] ?? 0)),
  );
}

/** One block that holds just the cells of a box. */
export const singleBlock = (box: Box, block: Input): BlockSelection => ({
  boundaries: box.start.map((start, axis) => [start, stopOf(box, axis)]),
  blocks: [block],
});

/** A provider that makes a new block for each box that it is asked for. */
export function blockPerBox(makeBlock: (box: Box) => Input): BlockProvider {
  return { grid: undefined, blocksUnder: (box) => singleBlock(box, makeBlock(box)) };
}

/** Another output of the task that makes a block. The block must have come from `Stage.addTask`. */
export const otherOutput = (block: Input, index: number): Output => ({ task: (block as Output).task, index });
