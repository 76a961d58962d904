// Looks uint64 keys up in a table, which every task holds whole: by binary search for searchsorted and uneven bins, and
// by hashing for isin.
import { addonWith } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import { cellsIn, wholeBox } from "../../core/boxes.js";
import { wholeGrid } from "../../core/grid.js";
import { at, product, range } from "../../core/lists.js";
import type { TaskResult } from "../../graph/task.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { ops } from "../expr/ops.js";
import { broadcast, pickAxes, sliceAxis } from "../expr/views.js";
import { BlockArray } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import { bytesIn } from "../plan/stage.js";
import { wholeRanges } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { concatNodes } from "./concatenate.js";
import { cumulate } from "./cumulative.js";
import { hashBytesPerKey, mostDistinct } from "./distinct.js";
import { ravelNode, reshapeNode } from "./reshape.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";
import { argsortKeys, sortByKeys } from "./sort.js";
import { sortKeyBytes } from "./sort-tasks.js";

/** Which end of a series of equal entries a key goes to. */
type Side = "left" | "right";

/** What is wanted for each key: its place, or whether it is in the table. */
type Question = Side | "member";

/** native/routines/sort.cc and sets.cc */
interface Native {
  /** Replaces each key by the place where it would go in the table. */
  searchKeys(length: number, table: Memory, count: number, keys: Memory, side: Side): void;
  findMembers(length: number, table: Memory, count: number, keys: Memory, flags: Memory): void;
}

/** The longest table that tasks hold. A longer one is sorted together with the keys instead. */
const longestTable = 4 * routineBlockCells;

/** A table of up to this many entries is quickest compared with entry by entry, in the program that makes the keys. */
const mostCompared = 8;

/** Every task hashes the table anew, so that must not be much longer than the keys of a task. */
const mostHashed = routineBlockCells / 2;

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

/** Each entry of a table, in the shape of the keys. */
const entriesOf = (table: Node, keys: Node): Node[] =>
  range(product(table.shape)).map((place) =>
    broadcast(pickAxes(sliceAxis(table, 0, place, 1), []), keys.shape),
  );

/** Whether each key is in a table of one axis, which must have cells, but need not be sorted. */
export function findKeys(table: Node, keys: Node): Node {
  const length = product(table.shape);
  if (!hasCells(keys)) return emptyNode("bool", keys.shape);
  if (length <= mostCompared)
    return entriesOf(table, keys)
      .map((entry) => ops.equal(entry, keys))
      .reduce((any, flags) => ops.or(any, flags));
  if (length <= mostHashed)
    return routineNode(searchRoutine, { shape: keys.shape, dtype: "bool" }, [keys, table], "member");
  const sorted = sortByKeys(table);
  return ops.less(searchKeys(sorted, keys, "left"), searchKeys(sorted, keys, "right"));
}

/** Where each key would go in a sorted table of one axis. */
export function searchKeys(table: Node, keys: Node, side: Side): Node {
  if (!hasCells(table) || !hasCells(keys)) return emptyNode("int64", keys.shape);
  if (product(table.shape) > longestTable) return searchBySorting(table, keys, side);
  if (product(table.shape) <= mostCompared) {
    const precedes = side === "left" ? ops.less : ops.lessEqual;
    const counts = entriesOf(table, keys).map((entry) => reinterpret(precedes(entry, keys), "uint8"));
    return castBits(
      counts.reduce((total, count) => ops.add(total, count)),
      "int64",
    );
  }
  return routineNode(searchRoutine, { shape: keys.shape, dtype: "int64" }, [keys, table], side);
}

async function searchBlock(task: StageTask, question: Question): Promise<TaskResult[]> {
  const [keys] = await task.load(0);
  const table = at(at(task.inputs, 0).blocks, 0);
  const length = table.bytes / sortKeyBytes;
  const count = keys.bytes / sortKeyBytes;
  const answers = question === "member" ? task.blocks.allocate(count) : keys;
  task.blocks.withMemory(table, (memory) => {
    if (question === "member") addonWith<Native>().findMembers(length, memory, count, keys.id, answers.id);
    else addonWith<Native>().searchKeys(length, memory, count, keys.id, question);
  });
  return [resultOf(answers)];
}

function plan(node: RoutineNode<Question>, context: PlanContext): BlockArray[] {
  const table = at(node.inputs, 1);
  const wholeTable = wholeBox(table.shape);
  const tableBlocks = context.blocksOf(context.materializeNow(table, wholeGrid(table.shape)));
  const keys = planOperands(context, [at(node.inputs, 0)]);
  const isHashed = node.parameters === "member";
  const hashBytes = hashBytesPerKey * Math.max(cellsIn(wholeTable), mostDistinct);
  const request = { name: "search", pipelines: [keys], details: node.parameters, runsInOrder: true };
  const stage = routineStage(context, searchRoutine, searchBlock, request);
  const blocks = new BlockArray(keys.regions, (box) =>
    stage.addTask({
      argument: undefined,
      reads: [{ pipeline: 0, box }],
      inputs: () => tableBlocks.blocksUnder(wholeTable).blocks,
      memory: {
        scratch: bytesIn(wholeTable, table) + (isHashed ? hashBytes + bytesIn(box, table) : 0),
        output: bytesIn(box, node),
      },
    }),
  );
  return [blocks];
}

export const searchRoutine: Routine<Question> = {
  name: "search",
  views: { rangesOfInputs: ({ inputs }, ranges) => [ranges, wholeRanges(at(inputs, 1))] },
  plan,
  tasks: [searchBlock],
};
