// A lane that fits a block is sorted in one go. A longer one is sorted in runs, which are then merged. Evenly spaced
// samples of the runs show, for any ranks, a window of each run that must hold them, so merges are independent tasks.
import { addon } from "../../../core/addon.js";
import { cellsIn, wholeBox } from "../../../core/boxes.js";
import { at, inGroups, lookUp, range, sum } from "../../../core/lists.js";
import type { Output } from "../../../graph/task.js";
import { boxAt, boxesOf, cutAxis, type Cuts, lengthsBetween, wholeCuts } from "../../expr/cuts.js";
import type { SearchNode, SortNode } from "../../expr/nodes.js";
import { blockCells } from "../../expr/routines.js";
import { Grid, gridOver } from "../grids.js";
import type { Planning, StageHost } from "../host.js";
import { fitBlocks } from "../regions.js";
import { bytesIn, planOperand, RoutinePlan } from "../routine-plan.js";

const mostMerged = 256;
/** The windows of one merge may hold up to twice this many cells that it does not keep. */
const slackCells = 2 ** 17;

/** A sorted stretch of a lane, in blocks of `blockCells`. */
interface Run {
  readonly length: number;
  readonly blocks: readonly Output[];
}

/** Finds the windows of some runs that hold given ranks of them all. */
class Windows {
  readonly #runs: readonly Run[];
  readonly #spacing: number;
  /** The run that each sample came from, in the samples' order. Ties go to the earlier run, as in the merge. */
  readonly #owners: BigUint64Array;
  /** For the low and the high end, how many samples have been passed, in all and of each run. */
  readonly #passed: { total: number; each: number[] }[];

  constructor(runs: readonly Run[], samples: readonly (readonly BigUint64Array[])[], spacing: number) {
    const count = sum(samples.flat().map(({ length }) => length));
    const [keys, owners] = [new BigUint64Array(count), new BigUint64Array(count)];
    let next = 0;
    for (const [run, own] of samples.entries()) {
      for (const part of own) {
        keys.set(part, next);
        owners.fill(BigInt(run), next, (next += part.length));
      }
    }
    if (count > 0) addon().sortRows(1, count, 0, count, keys, owners);
    this.#runs = runs;
    this.#spacing = spacing;
    this.#owners = owners;
    this.#passed = range(2).map(() => ({ total: 0, each: runs.map(() => 0) }));
  }

  /** Ranks must not fall from one call to the next. */
  around(first: number, stop: number): (readonly [start: number, stop: number])[] {
    // Up to the n-th sample lie at least n spacings of cells, and less than one more for each run.
    const lows = this.#pass(0, Math.floor(first / this.#spacing) - this.#runs.length);
    const highs = this.#pass(1, Math.ceil(stop / this.#spacing));
    return this.#runs.map(({ length }, run) => [
      at(lows, run) * this.#spacing,
      Math.min(length, (at(highs, run) + 1) * this.#spacing),
    ]);
  }

  #pass(end: number, count: number): readonly number[] {
    const passed = at(this.#passed, end);
    for (; passed.total < Math.min(count, this.#owners.length); passed.total++) {
      const run = Number(this.#owners[passed.total]);
      passed.each[run] = at(passed.each, run) + 1;
    }
    return passed.each;
  }
}

class LongSort {
  readonly #node: SortNode;
  readonly #host: StageHost;
  readonly #length: number;
  readonly #width: number;
  readonly #spacing: number;

  constructor(node: SortNode, host: StageHost) {
    this.#node = node;
    this.#host = host;
    this.#length = at(node.inputs, 0).shape.at(-1) ?? 0;
    const runs = Math.ceil(this.#length / blockCells);
    this.#width = Math.ceil(runs ** (1 / Math.ceil(Math.log2(runs) / Math.log2(mostMerged))));
    this.#spacing = 2 ** Math.floor(Math.log2(slackCells / this.#width));
  }

  *plan(): Planning<Grid> {
    const { shape, first } = this.#node;
    const laneCuts = shape.slice(0, -1).map((length) => range(length + 1));
    let lanes = this.#sortRuns(laneCuts);
    for (;;) {
      const samples = yield* sample(lanes);
      const isLast = at(lanes, 0).length <= this.#width;
      const details = { spacing: isLast ? undefined : this.#spacing };
      const plan = new RoutinePlan(this.#host, "mergeRuns", [], details, {
        name: "sort (merge)",
        runsOnce: !isLast,
      });
      const merge = (runs: readonly Run[], ranks: readonly number[]): Output[] => {
        const windows = new Windows(
          runs,
          runs.map(({ blocks }) => blocks.map((block) => lookUp(samples, block))),
          this.#spacing,
        );
        return ranks
          .slice(1)
          .map((stop, place) => this.#mergeTask(plan, runs, windows, at(ranks, place), stop));
      };
      if (isLast) {
        const ranks = blocksBetween(first, first + at(shape, shape.length - 1));
        return gridOver(
          [...laneCuts, ranks.map((rank) => rank - first)],
          lanes.flatMap((runs) => merge(runs, ranks)),
        );
      }
      lanes = lanes.map((lane) =>
        inGroups(lane, this.#width).map((runs) => {
          const length = sum(runs.map((run) => run.length));
          return { length, blocks: merge(runs, blocksBetween(0, length)) };
        }),
      );
    }
  }

  #sortRuns(laneCuts: Cuts): Run[][] {
    const cuts = [...laneCuts, blocksBetween(0, this.#length)];
    const pipeline = planOperand(this.#host, this.#node.inputs, cuts);
    const plan = new RoutinePlan(
      this.#host,
      "sort",
      [pipeline],
      { spacing: this.#spacing },
      { runsOnce: true },
    );
    const runs = Array.from(boxesOf(cuts), (box): Run => {
      const length = cellsIn(box);
      const bytes = 8 * length * this.#node.inputs.length;
      const request = { argument: { first: 0, count: length }, reads: [{ operand: 0, box }], outputCount: 2 };
      return { length, blocks: [plan.task({ ...request, memory: { scratch: bytes, output: bytes } })] };
    });
    return inGroups(runs, Math.ceil(this.#length / blockCells));
  }

  #mergeTask(
    plan: RoutinePlan<"mergeRuns">,
    runs: readonly Run[],
    windows: Windows,
    first: number,
    stop: number,
  ): Output {
    const bounds = windows.around(first, stop);
    const parts = bounds.flatMap(([start, end], run) => {
      const cuts = start < end ? cutAxis({ first: 0, period: blockCells }, start, end) : [];
      return lengthsBetween(cuts).map((length, place) => ({
        block: at(at(runs, run).blocks, Math.floor(at(cuts, place) / blockCells)),
        window: [at(cuts, place) % blockCells, length] as const,
      }));
    });
    const cellBytes = 8 * this.#node.inputs.length;
    return plan.task({
      argument: {
        first: first - sum(bounds.map(([start]) => start)),
        count: stop - first,
        windows: parts.map(({ window }) => window),
      },
      inputs: () => parts.map(({ block }) => block),
      outputCount: 2,
      memory: {
        scratch: 2 * cellBytes * sum(parts.map(({ window }) => window[1])),
        output: cellBytes * (stop - first),
      },
    });
  }
}

const blocksBetween = (start: number, stop: number): number[] =>
  cutAxis({ first: undefined, period: blockCells }, start, stop);

/** Runs the tasks that make the runs, and gives each block's samples. */
function* sample(lanes: readonly (readonly Run[])[]): Planning<Map<Output, BigUint64Array>> {
  // Lanes may share tiles, so they advance together.
  const blocks = at(lanes, 0).flatMap((_, run) => lanes.flatMap((lane) => at(lane, run).blocks));
  const samples = yield blocks.map((block) => ({ ...block, index: 1 }));
  return new Map(blocks.map((block, place) => [block, samples[place] as BigUint64Array]));
}

export function* planSort(node: SortNode, host: StageHost): Planning<Grid> {
  const last = node.shape.length - 1;
  const [length, count] = [at(at(node.inputs, 0).shape, last), at(node.shape, last)];
  if (length > blockCells) return yield* new LongSort(node, host).plan();
  const pipeline = planOperand(host, node.inputs, (work) => fitBlocks(work, blockCells, [last]));
  const plan = new RoutinePlan(host, "sort", [pipeline], { spacing: undefined });
  const { regions } = pipeline.division;
  return new Grid(regions.with(last, [0, count]), (index) => {
    const box = boxAt(regions, index);
    return plan.task({
      argument: { first: node.first, count },
      reads: [{ operand: 0, box }],
      outputCount: 2,
      memory: {
        scratch: 8 * (cellsIn(box) + length) * node.inputs.length,
        output: (8 * cellsIn(box) * count) / length,
      },
    });
  });
}

export function planSearch(node: SearchNode, host: StageHost): Grid {
  const [keys, table] = node.inputs;
  const whole = wholeBox(table.shape);
  const held = host.blocksOf(host.keepNow(table, wholeCuts(table.shape)));
  const pipeline = planOperand(host, [keys]);
  const plan = new RoutinePlan(host, "search", [pipeline], node.side, { runsInOrder: true });
  const { regions } = pipeline.division;
  return new Grid(regions, (index) => {
    const box = boxAt(regions, index);
    return plan.task({
      argument: undefined,
      reads: [{ operand: 0, box }],
      inputs: () => held.over(whole).inputs,
      memory: { scratch: bytesIn(whole, table), output: bytesIn(box, node) },
    });
  });
}
