// Finds the uint64 keys at a few ranks of long lanes, without sorting those. A first round samples each lane, which
// gives a narrow band of keys round each rank. A second round counts the keys between the bands and keeps those inside
// them, and only these are sorted. If a rank turns out to lie outside its band, the lanes are sorted after all.
//
// The bands cut the keys into classes. With the edges [10, 11, 20, 21] those are: below 10; just 10; 11 to 19, which
// are kept; just 20; and the rest. The ends of a band are classes of their own, so that many equal keys cost nothing.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { boxOnAxes, cellsIn, indicesIn, ravelIndex } from "../../core/boxes.js";
import { axisOfSizes, boundaryAt, boxesOf, partAt, partCounts, wholeGrid } from "../../core/grid.js";
import { copyBytes } from "../../core/layouts.js";
import { at, product, range, sum } from "../../core/lists.js";
import type { Input, TaskResult } from "../../graph/task.js";
import { materialize, memoryNode, type Node, plannedNode, type RoutineNode } from "../expr/nodes.js";
import { sliceAxis } from "../expr/views.js";
import { BlockArray, checkTaskCount, otherOutput } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { fitRegions } from "../plan/regions.js";
import { bytesIn } from "../plan/stage.js";
import { type ViewRule, withWholeRest } from "../rewrite/view-rule.js";
import { StageTask } from "../run/stage-task.js";
import { concatNodes } from "./concatenate.js";
import { reshapeNode } from "./reshape.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";
import { sortByKeys } from "./sort.js";
import { sortKeyBytes } from "./sort-tasks.js";

/** native/routines/sort.cc */
interface Native {
  /** One key, picked at random by a seed, from each `spacing` neighbours among `count` from an offset on. */
  sampleKeys(keys: Memory, offset: number, count: number, spacing: number, seed: number): Uint8Array;
  /** Counts the keys of each class, and moves those of the classes to keep to the front. */
  classifyKeys(
    keys: Memory,
    offset: number,
    count: number,
    edges: BigUint64Array,
    isKept: Uint8Array,
  ): number[];
}

/** The node's input has the lanes' cells along all its axes from the node's last on. */
interface Ranking {
  readonly ranks: readonly number[];
}

type RanksNode = RoutineNode<Ranking>;

/** Each lane's kept keys get stages of their own, so lanes must be few. */
const mostLanes = 32;

/** The keys that are sampled from all the lanes together. */
const sampleSize = 2 ** 18;

/** A band reaches this many standard deviations, and this many samples more, to each side of its rank. */
const reach = { deviations: 5, samples: 16 };

/** If the bands would hold more than this part of the keys, sorting them all is as quick. */
const mostKeptShare = 1 / 4;

const highestKey = 2n ** 64n - 1n;

/** The first and the last place of the band round a rank, among `count` sorted samples of a lane. */
function bandAround(rank: number, length: number, count: number): [number, number] {
  const share = rank / length;
  const margin = reach.deviations * Math.sqrt(count * share * (1 - share)) + reach.samples;
  return [Math.floor(share * count - margin), Math.ceil(share * count + margin)];
}

/** Whether selecting beats sorting, for so many lanes of this length. */
export function suitsSelection(laneCount: number, length: number, ranks: readonly number[]): boolean {
  if (length <= routineBlockCells || laneCount > mostLanes) return false;
  const count = sampleSize / laneCount;
  const bands = ranks
    .toSorted((first, second) => first - second)
    .map((rank) => bandAround(rank, length, count));
  const kept = bands.map(([first, last], place) => last - Math.max(first, bands[place - 1]?.[1] ?? first));
  return sum(kept) <= mostKeptShare * count;
}

/** The keys at some ranks of each lane, along a last axis. A lane has the cells of all the axes from `firstAxis` on. */
export function keysAtRanks(keys: Node, firstAxis: number, ranks: readonly number[]): Node {
  const shape = [...keys.shape.slice(0, firstAxis), ranks.length];
  return routineNode(ranksRoutine, { shape, dtype: keys.dtype }, [keys], { ranks });
}

const views: ViewRule<RanksNode> = {
  widen: (node, wanted) => withWholeRest(wanted.slice(0, -1), node),
  rangesOfInputs: ({ inputs }, ranges) => [withWholeRest(ranges.slice(0, -1), at(inputs, 0))],
};

/** How one lane's keys are divided. Class n has the keys from edge n - 1 up to edge n. */
interface Classes {
  readonly edges: BigUint64Array;
  readonly isKept: Uint8Array;
}

function classesOf(sample: BigUint64Array, ranks: readonly number[], length: number): Classes {
  const bands = ranks.map((rank) => {
    const [first, last] = bandAround(rank, length, sample.length);
    return { low: sample[first] ?? 0n, high: sample[last] ?? highestKey };
  });
  const ends = bands.flatMap(({ low, high }) => [low, low + 1n, high, high + 1n]);
  const edges = BigUint64Array.from(new Set(ends.filter((edge) => edge <= highestKey))).sort();
  const isKept = Uint8Array.from(range(edges.length + 1), (own) => {
    const first = edges[own - 1] ?? 0n;
    return Number(!hasOneKey(edges, own) && bands.some(({ low, high }) => low < first && first < high));
  });
  return { edges, isKept };
}

const hasOneKey = (edges: BigUint64Array, own: number): boolean =>
  (edges[own] ?? highestKey + 1n) === (edges[own - 1] ?? 0n) + 1n;

/** Its value has the samples of each of the `lanes` that the task's read has cells of. */
async function sampleLanes(
  task: StageTask,
  spacing: number,
  { lanes, seed }: { lanes: readonly number[]; seed: number },
): Promise<TaskResult[]> {
  const { memory, offset } = await task.borrow(0);
  const count = cellsIn(task.boxOf(0)) / lanes.length;
  const value = lanes.map((_, row) =>
    addonWith<Native>().sampleKeys(memory, offset + row * count, count, spacing, seed),
  );
  return [{ value, blocks: [] }];
}

/** It has a result for each lane, with the counts of the classes as its value, and the kept keys as its block. */
async function keepBands(
  task: StageTask,
  classes: readonly Classes[],
  lanes: readonly number[],
): Promise<TaskResult[]> {
  const [keys] = await task.load(0);
  const count = cellsIn(task.boxOf(0)) / lanes.length;
  return lanes.map((lane, row) => {
    const { edges, isKept } = at(classes, lane);
    const counts = addonWith<Native>().classifyKeys(keys.id, row * count, count, edges, isKept);
    const kept = task.blocks.allocate(sum(counts.filter((_, own) => isKept[own])) * sortKeyBytes);
    copyBytes(kept.bytes, kept.id, 0, keys.id, row * count * sortKeyBytes);
    return { value: counts, blocks: [kept] };
  });
}

/** What one task has found of one lane. */
interface LanePart {
  readonly counts: readonly number[];
  readonly kept: Input;
}

/** A node of one axis with a lane's keys at the ranks. It is undefined if some rank lies outside its band. */
function pickRanks(
  { edges, isKept }: Classes,
  parts: readonly LanePart[],
  ranks: readonly number[],
): Node | undefined {
  const keptIn = (counts: readonly number[]): number => sum(counts.filter((_, own) => isKept[own]));
  const totals = range(isKept.length).map((own) => sum(parts.map(({ counts }) => at(counts, own))));
  const byClass = axisOfSizes(totals);
  // The table has the first key of each class, and then the kept keys in order.
  const places: number[] = [];
  for (const rank of ranks) {
    const own = partAt(byClass, rank);
    if (hasOneKey(edges, own)) places.push(own);
    else if (isKept[own])
      places.push(totals.length + keptIn(totals.slice(0, own)) + rank - boundaryAt(byClass, own));
    else return undefined;
  }
  const filled = parts.filter(({ counts }) => keptIn(counts) > 0);
  const store = {
    grid: [axisOfSizes(filled.map(({ counts }) => keptIn(counts)))],
    blocks: filled.map(({ kept }) => kept),
  };
  const firstKeys = memoryNode("uint64", BigUint64Array.of(0n, ...edges));
  const table = concatNodes([firstKeys, sortByKeys(plannedNode("uint64", store))], 0);
  return concatNodes(
    places.map((place) => sliceAxis(table, 0, place, 1)),
    0,
  );
}

function* plan(node: RanksNode, context: PlanContext): Planning<BlockArray[]> {
  const keys = at(node.inputs, 0);
  const { ranks } = node.parameters;
  const laneShape = node.shape.slice(0, -1);
  const laneCount = product(laneShape);
  const length = product(keys.shape) / laneCount;
  const pipeline = planOperands(context, [keys], (work) => fitRegions(work, routineBlockCells, []));
  checkTaskCount(product(partCounts(pipeline.regions)));
  const regions = Array.from(boxesOf(pipeline.regions), (box) => {
    const lanes = Array.from(indicesIn(boxOnAxes(box, range(laneShape.length))), (index) =>
      ravelIndex(index, laneShape),
    );
    return { lanes, reads: [{ pipeline: 0, box }], bytes: bytesIn(box, keys) };
  });
  /** For each lane, its items among some that are listed region by region. */
  const byLane = <T>(items: readonly T[]): T[][] => {
    const lists = range(laneCount).map((): T[] => []);
    for (const [place, lane] of regions.flatMap(({ lanes }) => lanes).entries())
      at(lists, lane).push(at(items, place));
    return lists;
  };

  const spacing = Math.ceil(product(keys.shape) / sampleSize);
  const sampling = routineStage(context, ranksRoutine, sampleLanes, {
    name: "sample",
    pipelines: [pipeline],
    details: spacing,
  });
  const samples = yield regions.map(({ lanes, reads, bytes }, seed) =>
    sampling.addTask({ argument: { lanes, seed }, reads, memory: { scratch: bytes, output: 0 } }),
  );
  const classes = byLane((samples as Uint8Array[][]).flat()).map((lists) =>
    classesOf(new BigUint64Array(new Uint8Array(Buffer.concat(lists)).buffer).sort(), ranks, length),
  );

  const request = { name: "select ranks", pipelines: [pipeline], details: classes, runsOnce: true };
  const keeping = routineStage(context, ranksRoutine, keepBands, request);
  const outputs = regions.flatMap(({ lanes, reads, bytes }) => {
    const task = keeping.addTask({
      argument: lanes,
      reads,
      outputCount: lanes.length,
      memory: { scratch: bytes, output: bytes },
    });
    return lanes.map((_, row) => otherOutput(task, row));
  });
  const counts = (yield outputs) as number[][];
  const parts = byLane(outputs.map((kept, place) => ({ kept, counts: at(counts, place) })));
  const picked = classes.flatMap((ofLane, lane) => pickRanks(ofLane, at(parts, lane), ranks) ?? []);
  const bySorting = (): Node[] => {
    const sorted = sortByKeys(reshapeNode(keys, [...laneShape, length]));
    return ranks.map((rank) => sliceAxis(sorted, laneShape.length, rank, 1));
  };
  const result =
    picked.length === laneCount ? concatNodes(picked, 0) : concatNodes(bySorting(), laneShape.length);
  return [yield* context.planNode(materialize(reshapeNode(result, node.shape), wholeGrid(node.shape)))];
}

export const ranksRoutine: Routine<Ranking> = { name: "ranks", views, plan, tasks: [sampleLanes, keepBands] };
