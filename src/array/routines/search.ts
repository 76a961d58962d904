// Binary search for uint64 keys in a sorted table, which every task holds whole. It stands behind searchsorted, isin
// and uneven bins.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { wholeBox } from "../../core/boxes.js";
import { wholeGrid } from "../../core/grid.js";
import { at, product } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { sliceAxis } from "../expr/views.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import { wholeRanges } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { concatNodes } from "./concatenate.js";
import { cumulate } from "./cumulative.js";
import { ravelNode, reshapeNode } from "./reshape.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";
import { argsortKeys, sortByKeys } from "./sort.js";
import { sortKeyBytes } from "./sort-tasks.js";

/** Which end of a series of equal entries a key goes to. */
type Side = "left" | "right";

/** native/routines/sort.cc */
interface Native {
  /** Replaces each key by the place where it would go in the table. */
  searchKeys(length: number, table: Memory, count: number, keys: Memory, side: Side): void;
}

/** The longest table that tasks hold. A longer one is sorted together with the keys instead. */
const longestTable = 4 * routineBlockCells;

/**
 * In the keys and the table sorted together, each key follows just the entries that it should. So those are counted.
 */
function searchBySorting(table: Node, keys: Node, side: Side): Node {
  const tableLength = product(table.shape);
  const keyCount = product(keys.shape);
  const keysFirst = side === "left";
  const order = argsortKeys(concatNodes(keysFirst ? [ravelNode(keys), table] : [table, ravelNode(keys)], 0));
  const isEntry = keysFirst ? ops.not(ops.less(order, keyCount)) : ops.less(order, tableLength);
  const entriesSoFar = cumulate("sum", castBits(isEntry, "int64"), 0);
  const inOldOrder = sortByKeys(reinterpret(order, "uint64"), entriesSoFar);
  return reshapeNode(sliceAxis(inOldOrder, 0, keysFirst ? 0 : tableLength, keyCount), keys.shape);
}

/** Where each key would go in a sorted table of one axis. */
export function searchKeys(table: Node, keys: Node, side: Side): Node {
  if (!hasCells(table) || !hasCells(keys)) return emptyNode("int64", keys.shape);
  if (product(table.shape) > longestTable) return searchBySorting(table, keys, side);
  return routineNode(searchRoutine, { shape: keys.shape, dtype: "int64" }, [keys, table], side);
}

async function searchBlock(task: StageTask, side: Side): Promise<TaskResult[]> {
  const [keys] = await task.load(0);
  const table = at(at(task.inputs, 0).blocks, 0);
  task.blocks.withMemory(table, (memory) =>
    addonWith<Native>().searchKeys(
      table.bytes / sortKeyBytes,
      memory,
      keys.bytes / sortKeyBytes,
      keys.id,
      side,
    ),
  );
  return [resultOf(keys)];
}

function plan(node: RoutineNode<Side>, context: PlanContext): BlockArray[] {
  const table = at(node.inputs, 1);
  const wholeTable = wholeBox(table.shape);
  const tableBlocks = context.blocksOf(context.materializeNow(table, wholeGrid(table.shape)));
  const keys = planOperands(context, [at(node.inputs, 0)]);
  const request = { name: "search", pipelines: [keys], details: node.parameters, runsInOrder: true };
  const stage = routineStage(context, searchRoutine, searchBlock, request);
  const blocks = new BlockArray(keys.regions, (box) =>
    stage.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      inputs: () => tableBlocks.blocksUnder(wholeTable).blocks,
      memory: { scratch: bytesIn(wholeTable, table), output: bytesIn(box, node) },
    }),
  );
  return [blocks];
}

export const searchRoutine: Routine<Side> = {
  name: "search",
  views: { rangesOfInputs: ({ inputs }, ranges) => [ranges, wholeRanges(at(inputs, 1))] },
  plan,
  tasks: [searchBlock],
};
