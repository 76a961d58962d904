// The external sort of lanes that are longer than a block. Each block is sorted into a sorted run, and those are
// merged, in as many rounds as it takes. Evenly spaced samples of the sorted runs show, for any ranks, a window of each
// that must hold those ranks, so each block of a merge is an independent task.
import { type Box, cellsIn, stopOf } from "../../core/boxes.js";
import { axisWithin, boxesOf, evenAxis, type Grid, partCount, regularAxis } from "../../core/grid.js";
import { at, inGroups, lookUp, sum } from "../../core/lists.js";
import type { Output } from "../../graph/task.js";
import { type BlockArray, existingBlocks, otherOutput } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import type { TaskRequest } from "../plan/stage.js";
import { planOperands, routineBlockCells, routineStage } from "./routine.js";
import type { SortNode } from "./sort.js";
import {
  type BlockWindow,
  type MergeArgument,
  mergeRuns,
  sortInPlace,
  sortKeyBytes,
  sortLanes,
} from "./sort-tasks.js";

/** The most sorted runs that are merged into one. */
const mostMerged = 256;
/** The windows of one task may hold up to twice this many cells that it does not keep. */
const slackCells = 2 ** 17;

/** A sorted stretch of a lane, in blocks of `routineBlockCells`. */
interface SortedRun {
  readonly length: number;
  readonly blocks: readonly Output[];
}

/** Counts, for each sorted run, how many of the lowest samples are its own. */
class SampleCounter {
  readonly #owners: BigUint64Array;
  readonly #counts: number[];
  #counted = 0;

  /** `owners` has the sorted run that each sample came from, in the order of the samples. */
  constructor(owners: BigUint64Array, runCount: number) {
    this.#owners = owners;
    this.#counts = new Array<number>(runCount).fill(0);
  }

  /** The counts among the lowest `total` samples. The total must not fall from one call to the next. */
  among(total: number): readonly number[] {
    for (; this.#counted < Math.min(total, this.#owners.length); this.#counted++) {
      const owner = Number(this.#owners[this.#counted]);
      this.#counts[owner] = at(this.#counts, owner) + 1;
    }
    return this.#counts;
  }
}

/** Finds the windows of some sorted runs that hold given ranks of them all. */
class WindowFinder {
  readonly #runs: readonly SortedRun[];
  readonly #spacing: number;
  readonly #below: SampleCounter;
  readonly #above: SampleCounter;

  /** `samples` has those of each block of each sorted run. */
  constructor(runs: readonly SortedRun[], samples: readonly (readonly BigUint64Array[])[], spacing: number) {
    const count = sum(samples.flat().map(({ length }) => length));
    const keys = new BigUint64Array(count);
    const owners = new BigUint64Array(count);
    let next = 0;
    for (const [run, ofRun] of samples.entries()) {
      for (const ofBlock of ofRun) {
        keys.set(ofBlock, next);
        owners.fill(BigInt(run), next, next + ofBlock.length);
        next += ofBlock.length;
      }
    }
    // The sort is stable, so ties go to the earlier sorted run, as they do in the merge.
    sortInPlace(keys, owners);
    this.#runs = runs;
    this.#spacing = spacing;
    this.#below = new SampleCounter(owners, runs.length);
    this.#above = new SampleCounter(owners, runs.length);
  }

  /**
   * A window of each sorted run, which together hold the ranks from `first` to `stop`. Ranks must not fall between
   * calls.
   */
  around(first: number, stop: number): { start: number; stop: number }[] {
    // Up to the n-th sample lie at least n spacings of cells, and less than one spacing more for each sorted run.
    const below = this.#below.among(Math.floor(first / this.#spacing) - this.#runs.length);
    const above = this.#above.among(Math.ceil(stop / this.#spacing));
    return this.#runs.map(({ length }, run) => ({
      start: at(below, run) * this.#spacing,
      stop: Math.min(length, (at(above, run) + 1) * this.#spacing),
    }));
  }
}

/** The blocks of a sorted run that a window reaches into, and the part of each that it covers. */
function blocksInWindow(
  run: SortedRun,
  start: number,
  stop: number,
): { block: Output; window: BlockWindow }[] {
  if (start >= stop) return [];
  const parts = axisWithin(regularAxis(routineBlockCells, routineBlockCells), start, stop);
  return Array.from(boxesOf([parts]), (box) => {
    const position = at(box.start, 0);
    const block = at(run.blocks, Math.floor(position / routineBlockCells));
    return { block, window: [position % routineBlockCells, cellsIn(box)] };
  });
}

/** Runs the tasks that make the sorted runs of each lane, and gives the samples of each block. */
function* sampleRuns(lanes: readonly (readonly SortedRun[])[]): Planning<Map<Output, BigUint64Array>> {
  // Lanes may share tiles, so they advance together.
  const blocks = at(lanes, 0).flatMap((_, run) => lanes.flatMap((lane) => at(lane, run).blocks));
  const samples = yield blocks.map((block) => otherOutput(block, 1));
  return new Map(blocks.map((block, index) => [block, samples[index] as BigUint64Array]));
}

export class ExternalSort {
  readonly #node: SortNode;
  readonly #context: PlanContext;
  readonly #laneLength: number;
  /** How many sorted runs are merged into one. It is as few as do not need another round. */
  readonly #fanIn: number;
  readonly #sampleSpacing: number;
  /** No sorted run keeps more cells than this, since none after that many can have a rank that is wanted. */
  readonly #longestRun: number;
  /** The bytes of a key with its value. */
  readonly #cellBytes: number;

  constructor(node: SortNode, context: PlanContext) {
    this.#node = node;
    this.#context = context;
    this.#laneLength = at(at(node.inputs, 0).shape, node.shape.length - 1);
    const runCount = Math.ceil(this.#laneLength / routineBlockCells);
    const rounds = Math.ceil(Math.log2(runCount) / Math.log2(mostMerged));
    this.#fanIn = Math.ceil(runCount ** (1 / rounds));
    this.#sampleSpacing = 2 ** Math.floor(Math.log2(slackCells / this.#fanIn));
    this.#longestRun = node.parameters.firstRank + at(node.shape, node.shape.length - 1);
    this.#cellBytes = sortKeyBytes * node.inputs.length;
  }

  *plan(): Planning<BlockArray> {
    const { shape, parameters } = this.#node;
    const laneGrid = shape.slice(0, -1).map((length) => evenAxis(length, 1));
    let lanes = this.#sortBlocks(laneGrid);
    while (at(lanes, 0).length > this.#fanIn) {
      const merge = this.#merger(yield* sampleRuns(lanes), false);
      lanes = lanes.map((lane) =>
        inGroups(lane, this.#fanIn).map((runs) => {
          const length = Math.min(this.#longestRun, sum(runs.map((run) => run.length)));
          return { length, blocks: merge(runs, 0, length) };
        }),
      );
    }
    const merge = this.#merger(yield* sampleRuns(lanes), true);
    const count = at(shape, shape.length - 1);
    const blocks = lanes.flatMap((runs) => merge(runs, parameters.firstRank, count));
    return existingBlocks({ grid: [...laneGrid, evenAxis(count, routineBlockCells)], blocks });
  }

  /** The first sorted runs of each lane, which are one block each. */
  #sortBlocks(laneGrid: Grid): SortedRun[][] {
    const blockAxis = evenAxis(this.#laneLength, routineBlockCells);
    const grid = [...laneGrid, blockAxis];
    const stage = routineStage(this.#context, this.#node.routine, sortLanes, {
      name: "sort",
      pipelines: [planOperands(this.#context, this.#node.inputs, grid)],
      details: { sampleSpacing: this.#sampleSpacing },
      runsOnce: true,
    });
    const runs = Array.from(boxesOf(grid), (box): SortedRun => {
      const length = Math.min(this.#longestRun, cellsIn(box));
      const block = stage.addTask({
        argument: { first: 0, count: length },
        reads: [{ pipeline: 0, box }],
        outputCount: 2,
        memory: { scratch: this.#cellBytes * (2 * cellsIn(box) - length), output: this.#cellBytes * length },
      });
      return { length, blocks: [block] };
    });
    return inGroups(runs, partCount(blockAxis));
  }

  /** A stage of merges, as a function that plans the blocks for `count` ranks of some sorted runs, from `first` on. */
  #merger(
    samples: ReadonlyMap<Output, BigUint64Array>,
    isLast: boolean,
  ): (runs: readonly SortedRun[], first: number, count: number) => Output[] {
    const stage = routineStage(this.#context, this.#node.routine, mergeRuns, {
      name: "sort (merge)",
      pipelines: [],
      details: { sampleSpacing: isLast ? undefined : this.#sampleSpacing },
      runsOnce: !isLast,
    });
    return (runs, first, count) => {
      const samplesOfRuns = runs.map(({ blocks }) => blocks.map((block) => lookUp(samples, block)));
      const finder = new WindowFinder(runs, samplesOfRuns, this.#sampleSpacing);
      const ranks = axisWithin(regularAxis(routineBlockCells), first, first + count);
      return Array.from(boxesOf([ranks]), (box) => stage.addTask(this.#mergeTask(runs, finder, box)));
    };
  }

  #mergeTask(runs: readonly SortedRun[], finder: WindowFinder, ranks: Box): TaskRequest<MergeArgument> {
    const bounds = finder.around(at(ranks.start, 0), stopOf(ranks, 0));
    const parts = bounds.flatMap(({ start, stop }, run) => blocksInWindow(at(runs, run), start, stop));
    const windows = parts.map(({ window }) => window);
    const cellsBelowWindows = sum(bounds.map(({ start }) => start));
    const windowBytes = this.#cellBytes * sum(windows.map(([, length]) => length));
    return {
      argument: { first: at(ranks.start, 0) - cellsBelowWindows, count: cellsIn(ranks), windows },
      inputs: () => parts.map(({ block }) => block),
      outputCount: 2,
      // The task holds the windows end to end, and the native sort needs as much again.
      memory: { scratch: 2 * windowBytes, output: this.#cellBytes * cellsIn(ranks) },
    };
  }
}
