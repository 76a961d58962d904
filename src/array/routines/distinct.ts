// Finds the distinct uint64 keys of an array by hashing, if they are few. Each task finds those of one region, and a
// tree of tasks merges them. A task that finds too many keeps just one too many, so the merges find too many as well.
import { addon, addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import type { PooledBlock } from "../../core/blocks.js";
import { boxesOf, partCounts, wholeGrid } from "../../core/grid.js";
import { copyBytes } from "../../core/layouts.js";
import { at, inGroups, product, sum } from "../../core/lists.js";
import { type TaskMemory, type TaskResult, worthKeeping } from "../../graph/task.js";
import type { Node, RoutineNode } from "../expr/nodes.js";
import { BlockArray, checkTaskCount, existingBlocks } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import { barrier } from "../rewrite/view-rule.js";
import { resultOf, StageTask } from "../run/stage-task.js";
import { dryPlan, planOperands, type Routine, routineNode, routineStage } from "./routine.js";
import { sortKeyBytes } from "./sort-tasks.js";

/** native/routines/sets.cc */
interface Native {
  /** Moves the distinct keys to the front and counts them. It stops once it has found more than `most`. */
  keepDistinct(count: number, keys: Memory, most: number): number;
}

/** The most keys that are listed. Their hash table stays in the processor's cache. */
export const mostDistinct = 2 ** 15 - 1;

const listsPerMerge = 16;
const listBytes = (mostDistinct + 1) * sortKeyBytes;

/** The bytes of a hash table, for each key that it can take. */
export const hashBytesPerKey = 64;

/** A node whose first cell is the number of distinct keys, or more than `mostDistinct`. The keys follow, in no order. */
export function distinctKeys(keys: Node): Node {
  return routineNode(distinctRoutine, { shape: [mostDistinct + 2], dtype: "uint64" }, [keys], undefined);
}

function keepDistinct(task: StageTask, keys: PooledBlock, isLast: boolean): TaskResult[] {
  const count = addonWith<Native>().keepDistinct(keys.bytes / sortKeyBytes, keys.id, mostDistinct);
  const list = new BigUint64Array(isLast ? mostDistinct + 2 : count);
  if (isLast) list[0] = BigInt(count);
  addon().copyCells([count], sortKeyBytes, [list, isLast ? 1 : 0, [1]], [keys.id, 0, [1]]);
  return [resultOf(task.blocks.copyOf(list))];
}

async function listRegion(task: StageTask): Promise<TaskResult[]> {
  return keepDistinct(task, (await task.load(0))[0], false);
}

function mergeLists(task: StageTask, _details: undefined, isLast: boolean): TaskResult[] {
  const lists = task.inputs.map(({ blocks }) => at(blocks, 0));
  const keys = task.blocks.allocate(sum(lists.map(({ bytes }) => bytes)));
  let offset = 0;
  for (const list of lists) {
    task.blocks.withMemory(list, (memory) => copyBytes(list.bytes, keys.id, offset, memory, 0));
    offset += list.bytes;
  }
  return keepDistinct(task, keys, isLast);
}

function plan(node: RoutineNode<undefined>, context: PlanContext): BlockArray[] {
  const keys = at(node.inputs, 0);
  const { regions, description } = dryPlan(context, keys);
  const listing = routineStage(context, distinctRoutine, listRegion, {
    name: "distinct",
    pipelines: [planOperands(context, [keys], regions, description.order)],
    details: undefined,
  });
  const merging = routineStage(context, distinctRoutine, mergeLists, {
    name: "distinct (combine)",
    pipelines: [],
    details: undefined,
  });
  const memoryFor = (keyBytes: number): TaskMemory => ({
    scratch: keyBytes + hashBytesPerKey * mostDistinct,
    output: listBytes,
  });
  checkTaskCount(product(partCounts(regions)));
  let lists = Array.from(boxesOf(regions), (box) =>
    listing.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      memory: memoryFor(bytesIn(box, keys)),
    }),
  );
  for (let isLast = false; !isLast; isLast = lists.length === 1) {
    const argument = lists.length <= listsPerMerge;
    lists = inGroups(lists, listsPerMerge).map((group) =>
      merging.addTask({ argument, inputs: () => group, memory: memoryFor(group.length * listBytes) }),
    );
  }
  return [existingBlocks({ grid: wholeGrid(node.shape), blocks: lists.map(worthKeeping) })];
}

export const distinctRoutine: Routine<undefined> = {
  name: "distinct",
  views: barrier,
  plan,
  tasks: [listRegion, mergeLists],
};
