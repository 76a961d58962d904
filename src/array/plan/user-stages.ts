// Stages whose blocks come from users' code, or from an earlier run.
import { type Box, cellsIn, flatten, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { garbageAllowance } from "../../core/garbage.js";
import { at, largest, product, range, sum } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type Input, type Operation } from "../../graph/task.js";
import { place } from "../../scheduler/travel/callables.js";
import { boxAt, countsOf, type Cuts, partAt } from "../expr/cuts.js";
import type { BlocksNode, DelayedNode, Node, PersistedNode } from "../expr/nodes.js";
import type { Expected, MapBlocksArgument, MapBlocksPayload } from "../run/user-blocks.js";
import { Grid } from "./grids.js";
import { PipelinePlan } from "./pipeline-plan.js";
import type { PlannedStage, StageHost } from "./stage-plan.js";

const withoutEmptyParts = (cuts: Cuts): Cuts => cuts.map((positions) => [...new Set(positions)]);

/** The part of an operand for one block. Where it has a single part, that serves every block. */
const partOf = (cuts: Cuts, index: readonly number[]): Box =>
  boxAt(
    cuts,
    cuts.map((positions, axis) =>
      positions.length === 2 ? 0 : at(index, index.length - cuts.length + axis),
    ),
  );

/** A user's function over each block. Its operands are evaluated in the same task, straight into its arrays. */
export class BlocksStage implements PlannedStage {
  readonly name: string;
  readonly pipelines: readonly PipelinePlan[];
  taskCount = 0;
  readonly grid: Grid;

  readonly #node: BlocksNode;
  readonly #host: StageHost;
  readonly #operands: readonly (PipelinePlan | undefined)[];
  readonly #operation: Operation;

  constructor(node: BlocksNode, host: StageHost) {
    const { task, operandCuts, resultCuts, resultDType } = node.mapping;
    const { callable, staysHere, reason } = place(task, host.run);
    this.name = task.name;
    this.#node = node;
    this.#host = host;
    this.#operands = node.inputs.map((input, operand) => {
      if (input.shape.includes(0)) return undefined;
      const regions = withoutEmptyParts(at(operandCuts, operand));
      // Reading and computing belong on the workers, even when the function cannot go there.
      const value: Node = staysHere && host.run.scheduler !== "sync" ? host.keepNow(input, regions) : input;
      return new PipelinePlan(
        {
          outputs: [{ values: [value] }],
          regions,
          targetOrder: range(input.shape.length),
          mayShareReads: true,
        },
        host,
      );
    });
    this.pipelines = this.#operands.filter((pipeline) => pipeline !== undefined);
    const operands = node.inputs.map(({ dtype }, operand) => ({
      dtype,
      pipeline: this.#operands[operand]?.description,
    }));
    const payload: MapBlocksPayload = { name: task.name, callable, dtype: resultDType, operands };
    this.#operation = {
      name: task.name,
      retries: task.retries,
      staysHere,
      reason,
      handler: "mapBlocks",
      payload,
    };
    const cuts = withoutEmptyParts(resultCuts);
    this.grid = new Grid(cuts, (index) => this.#block(boxAt(cuts, index)));
  }

  #block(result: Box): Input {
    const { operandCuts, resultCuts, resultAxes, cuts } = this.#node.mapping;
    const index = resultAxes.map((axis) =>
      axis === undefined ? 0 : partAt(at(resultCuts, axis), at(result.start, axis)),
    );
    const boxes = operandCuts.map((own) => partOf(own, index));
    const given = sum(
      boxes.map((box, operand) => cellsIn(box) * itemSize(at(this.#node.inputs, operand).dtype)),
    );
    const returned = cellsIn(result) * itemSize(this.#node.dtype);
    // First the operands with their buffers, then with the function's result, then that with our copy of it.
    const peak = Math.max(
      given +
        largest(
          this.pipelines.map(({ scratchBytes }) => scratchBytes),
          returned,
        ),
      2 * returned,
    );
    const inputs: Input[] = [];
    const operands: MapBlocksArgument["operands"][number][] = [];
    this.taskCount++;
    this.#host.later(() => {
      for (const [operand, box] of boxes.entries()) {
        const bound = cellsIn(box) > 0 ? this.#operands[operand]?.bind(box) : undefined;
        operands.push({ box, binding: bound?.binding ?? [] });
        for (const input of bound?.inputs ?? []) inputs.push(input);
      }
    });
    const argument: MapBlocksArgument = {
      operands,
      info: { index, offset: [...boxAt(cuts, index).start] },
      shape: result.shape,
    };
    return addTask(this.#operation, argument, inputs, {
      scratch: peak - returned + Math.min(garbageAllowance, 16 * peak),
      output: returned,
    });
  }
}

export const wholeCuts = (shape: Shape): Cuts => shape.map((length) => [0, length]);

export function delayedGrid({ value, shape, resultDType, dtype }: DelayedNode, run: LoweringContext): Grid {
  const payload: Expected = { name: "fromDelayed", dtype: resultDType, shape };
  const bytes = product(shape) * itemSize(dtype);
  return new Grid(wholeCuts(shape), () =>
    addTask({ name: payload.name, handler: "fromDelayed", payload }, undefined, [run.outputOf(value)], {
      scratch: bytes,
      output: bytes,
    }),
  );
}

export function persistedGrid({ store: { cuts, handles } }: PersistedNode): Grid {
  return new Grid(cuts, (index) => at(handles, flatten(index, countsOf(cuts))));
}
