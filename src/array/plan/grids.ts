// Arrays that exist as blocks, which tasks hand each other.
import { getHeapStatistics } from "node:v8";

import { type Box, cellsIn, ravelIndex, stopOf, wholeBox } from "../../core/boxes.js";
import { at, getOrInsert } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { type Steps, withoutPausing } from "../../core/steps.js";
import type { Input } from "../../graph/task.js";
import { countsOf, type Cuts, indicesIn, partsTouching, tooManyBlocks } from "../expr/cuts.js";

let heapBytes: number | undefined;

/** Running out of heap would end the process. A task takes about 1 KB to plan, and as much again to schedule. */
export const mostTasks = (): number =>
  Math.floor((heapBytes ??= getHeapStatistics().heap_size_limit) / (3 * KiB));

export interface BlockSupply {
  /** Absent if it can give any box as one block. */
  readonly cuts: Cuts | undefined;
  /** Whether it stands in for an array that a larger budget would have put in the plan. It must not sway how work is cut. */
  readonly replacesInline?: boolean;
  /** Blocks that together hold a box, in row-major order, and their grid. */
  over(box: Box): { cuts: Cuts; inputs: Input[] };
}

/** Makes each block's task only when it is asked for, so what no result needs is never planned. */
export class Grid implements BlockSupply {
  readonly cuts: Cuts;
  /** The same cells in whichever boxes a consumer wants, where making them that way is no dearer. */
  readonly onDemand: BlockSupply | undefined;
  readonly #counts: readonly number[];
  readonly #makeBlock: (index: readonly number[]) => Input;
  readonly #blocks = new Map<number, Input>();

  constructor(cuts: Cuts, makeBlock: (index: readonly number[]) => Input, onDemand?: BlockSupply) {
    this.cuts = cuts;
    this.onDemand = onDemand;
    this.#counts = countsOf(cuts);
    this.#makeBlock = makeBlock;
  }

  block(index: readonly number[]): Input {
    return getOrInsert(this.#blocks, ravelIndex(index, this.#counts), () => this.#makeBlock(index));
  }

  allBlocks(): Steps<Input[]> {
    return this.#blocksIn(wholeBox(this.#counts));
  }

  over(box: Box): { cuts: Cuts; inputs: Input[] } {
    const touched = partsTouching(this.cuts, box);
    return {
      cuts: this.cuts.map((positions, axis) =>
        positions.slice(at(touched.start, axis), stopOf(touched, axis) + 1),
      ),
      inputs: withoutPausing(this.#blocksIn(touched)),
    };
  }

  /** The blocks in a box of indices. Too many are refused before any is made. */
  *#blocksIn(indices: Box): Steps<Input[]> {
    if (cellsIn(indices) > mostTasks()) throw tooManyBlocks(mostTasks());
    const blocks: Input[] = [];
    for (const index of indicesIn(indices)) {
      blocks.push(this.block(index));
      yield;
    }
    return blocks;
  }
}

/** Blocks that exist already, in row-major order. */
export function gridOver(cuts: Cuts, blocks: readonly Input[]): Grid {
  return new Grid(cuts, (index) => at(blocks, ravelIndex(index, countsOf(cuts))));
}

/** Gives each box that is asked for as one block. */
export function boxByBox(makeBlock: (box: Box) => Input): BlockSupply {
  return {
    cuts: undefined,
    over: (box) => ({
      cuts: box.start.map((start, axis) => [start, stopOf(box, axis)]),
      inputs: [makeBlock(box)],
    }),
  };
}
