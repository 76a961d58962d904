// Lazy arrays and their writes, as the scheduler sees them.
import { type Block, readBlockBox } from "../core/blocks.js";
import { type Box, cellsIn, wholeBox } from "../core/boxes.js";
import { itemSize, typedArrayName } from "../core/dtypes.js";
import { denseLayout } from "../core/layouts.js";
import { at, lookUp, product } from "../core/lists.js";
import { allocateData, checkHoldable, ndarray } from "../core/ndarrays.js";
import type { Delivery, Lazy, LazyKind, Lowered, Lowerer, LoweringContext } from "../graph/lazy.js";
import { addTask, type Input, type LocalOperation, noResult } from "../graph/task.js";
import { boxesOf } from "./expr/cuts.js";
import type { Node } from "./expr/nodes.js";
import { LazyArray, nodeOf } from "./lazy-array.js";
import { Planner } from "./plan/planner.js";
import { packedBlock } from "../scheduler/travel/packed.js";
import { keep } from "./expr/build.js";
import { ArrayJob, type Prepared } from "./jobs.js";
import { wholeCuts } from "./plan/user-stages.js";
import { valueRules } from "../scheduler/travel/callables.js";
import { packResult } from "../scheduler/travel/pack.js";
import type { Grid } from "./plan/grids.js";

/** What to compute for one value, and what to make of its blocks. */
interface Wanted<Made = Delivery> {
  /** Absent if there is nothing to compute. */
  readonly root: Node | undefined;
  deliver(grid: Grid | undefined): Made;
}

/** Each block is copied into the result as soon as it is made, and so never waits in the budget. */
function intoMemory(operation: string, node: Node): Wanted {
  return {
    root: node.shape.includes(0) ? undefined : node,
    deliver(grid) {
      const data = allocateData(operation, node.dtype, product(node.shape));
      const whole = denseLayout(data, wholeBox(node.shape));
      const collect: LocalOperation = {
        name: "collect",
        perform(argument, inputs) {
          const [box, block]: [Box, Block] = [argument as Box, at(at(inputs, 0).blocks, 0)];
          if (cellsIn(box) > 0) readBlockBox(block, box, box, itemSize(node.dtype), whole);
          return [noResult];
        },
      };
      const blocks = grid?.allBlocks() ?? [];
      const boxes = grid ? [...boxesOf(grid.cuts)] : [];
      const outputs = boxes.map((box, index) =>
        addTask(collect, box, [at(blocks, index)], { scratch: 0, output: 0 }),
      );
      return { outputs, assemble: () => ({ value: ndarray(data, node.shape) }) };
    },
  };
}

/** The whole array as one block, which a user's function gets as an ndarray. */
function asArgument(operation: string, node: Node): Wanted<Input> {
  checkHoldable(operation, node);
  const nothing: LocalOperation = {
    name: "empty array",
    perform: (_argument, _inputs, { blocks }) => [
      { value: packedBlock(typedArrayName(node.dtype), node.shape), blocks: [blocks.allocate(0)] },
    ],
  };
  return {
    root: node.shape.includes(0) ? undefined : keep(node, wholeCuts(node.shape)),
    deliver: (grid) =>
      grid ? at(grid.allBlocks(), 0) : addTask(nothing, undefined, [], { scratch: 0, output: 0 }),
  };
}

/** As a result, a job finishes after the whole run has succeeded. */
function jobAsResult(prepared: Prepared<unknown>): Wanted {
  return {
    root: prepared.root,
    deliver(grid) {
      const outputs = grid?.allBlocks() ?? [];
      return {
        outputs,
        assemble: async ({ fetch, take }) => ({
          value: await prepared.finish(await Promise.all(outputs.map((_, index) => fetch(index))), {
            cuts: grid?.cuts ?? [],
            take,
          }),
        }),
      };
    },
  };
}

/** As an argument, a job finishes in a task of its own, ahead of those that wait for it. */
function jobAsArgument(prepared: Prepared<unknown>): Wanted<Input> {
  const finishing: LocalOperation = {
    name: "commit",
    retries: 0,
    perform: async (_argument, inputs, { blocks }) => [
      packResult(await prepared.finish(inputs), "the result", { ...valueRules("commit", true), blocks }),
    ],
  };
  return {
    root: prepared.root,
    deliver: (grid) => addTask(finishing, undefined, grid?.allBlocks() ?? [], { scratch: 0, output: 0 }),
  };
}

function nodeBehind(lazy: Lazy): Node {
  if (lazy instanceof LazyArray) return nodeOf(lazy as LazyArray);
  throw new Error("a value of another kind was lowered as an array");
}

function startLowering(run: LoweringContext): Lowerer {
  const planner = new Planner(run);
  const jobs = new Map<Lazy, Prepared<unknown>>();

  const plan = (results: readonly Lazy[], asArguments: readonly Lazy[]): Lowered => {
    const forCaller = results.map((lazy) =>
      lazy instanceof ArrayJob
        ? jobAsResult(lookUp(jobs, lazy))
        : intoMemory(run.operation, nodeBehind(lazy)),
    );
    const forTasks = asArguments.map((lazy) =>
      lazy instanceof ArrayJob
        ? jobAsArgument(lookUp(jobs, lazy))
        : asArgument(run.operation, nodeBehind(lazy)),
    );
    const grids = planner.plan([...forCaller, ...forTasks].flatMap(({ root }) => root ?? [])).reverse();
    const deliver = <Made>(wanted: Wanted<Made>): Made => wanted.deliver(wanted.root && grids.pop());
    const lowered = { deliveries: forCaller.map(deliver), outputs: forTasks.map(deliver) };
    planner.finish();
    return lowered;
  };
  const prepare = async (fresh: Iterable<ArrayJob<unknown>>): Promise<void> => {
    for (const job of fresh) jobs.set(job, await job.prepare(run));
  };
  return (results, asArguments) => {
    let held = 0;
    for (const lazy of results)
      if (lazy instanceof LazyArray) held += checkHoldable(run.operation, nodeBehind(lazy), held);
    const fresh = new Set(
      [...results, ...asArguments].filter((lazy) => lazy instanceof ArrayJob).filter((job) => !jobs.has(job)),
    );
    return fresh.size === 0
      ? plan(results, asArguments)
      : prepare(fresh).then(() => plan(results, asArguments));
  };
}

export const arrayKind: LazyKind = { patience: 1, start: startLowering };
