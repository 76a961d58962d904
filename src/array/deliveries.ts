// The ways in which a planned array or action reaches whoever asked for it: the caller, or a task that takes it.
import { typedArrayName } from "../core/dtypes.js";
import { wholeGrid } from "../core/grid.js";
import { at } from "../core/lists.js";
import { checkHoldable, ndarray } from "../core/ndarrays.js";
import type { Steps } from "../core/steps.js";
import type { Delivery } from "../graph/lazy.js";
import { addTask, type Input, type LocalOperation } from "../graph/task.js";
import { valueRules } from "../scheduler/serialization/callables.js";
import { serializedBlock } from "../scheduler/serialization/format.js";
import { serializeResult } from "../scheduler/serialization/serialize.js";
import type { PreparedAction } from "./actions.js";
import { hasCells, materialize, type Node } from "./expr/nodes.js";
import type { BlockArray } from "./plan/block-array.js";
import { collect } from "./plan/collecting.js";

/** What to compute for one value, and what to make of its blocks. */
export interface Deliverable<Made> {
  /** Absent if there is nothing to compute, and then there are no blocks either. */
  readonly root: Node | undefined;
  deliver(blocks: BlockArray | undefined): Steps<Made>;
}

const noMemory = { scratch: 0, output: 0 };

/** An array for the caller is collected into one ndarray. */
export function arrayAsResult(operation: string, node: Node): Deliverable<Delivery> {
  return {
    root: hasCells(node) ? node : undefined,
    *deliver(blocks) {
      const { data, outputs } = yield* collect(operation, node, blocks);
      return { outputs, assemble: () => ({ value: ndarray(data, node.shape) }) };
    },
  };
}

/** An array for a task is computed as one block, which a user's function gets as an ndarray. */
export function arrayAsArgument(operation: string, node: Node): Deliverable<Input> {
  checkHoldable(operation, node);
  const empty: LocalOperation = {
    name: "empty array",
    perform: (_argument, _inputs, { blocks }) => [
      { value: serializedBlock(typedArrayName(node.dtype), node.shape), blocks: [blocks.allocate(0)] },
    ],
  };
  return {
    root: hasCells(node) ? materialize(node, wholeGrid(node.shape)) : undefined,
    *deliver(blocks) {
      return blocks ? at(yield* blocks.allBlocks(), 0) : addTask(empty, undefined, [], noMemory);
    },
  };
}

/** An action for the caller finishes after the whole run has succeeded. */
export function actionAsResult(action: PreparedAction<unknown>): Deliverable<Delivery> {
  return {
    root: action.root,
    *deliver(blocks) {
      const outputs = blocks ? yield* blocks.allBlocks() : [];
      return {
        outputs,
        async assemble({ fetch, take }) {
          const values = (): Promise<unknown[]> =>
            Promise.all(outputs.map(async (_, index) => (await fetch(index)).value));
          const takeBlocks =
            blocks && (() => ({ grid: blocks.grid, blocks: outputs.map((_, index) => take(index)) }));
          return { value: await action.finish(values, takeBlocks) };
        },
      };
    },
  };
}

/** An action for a task finishes in a task of its own, ahead of those that wait for it. */
export function actionAsArgument(action: PreparedAction<unknown>): Deliverable<Input> {
  const finishing: LocalOperation = {
    name: "commit",
    retries: 0,
    runsOnce: true,
    async perform(_argument, inputs, { blocks }) {
      const value = await action.finish(() => Promise.resolve(inputs.map((input) => input.value)));
      return [serializeResult(value, "the result", { ...valueRules("commit", true), blocks })];
    },
  };
  return {
    root: action.root,
    *deliver(blocks) {
      return addTask(finishing, undefined, blocks ? yield* blocks.allBlocks() : [], noMemory);
    },
  };
}
