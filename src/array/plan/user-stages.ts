// Stages whose blocks come from users' code, or from an earlier run.
import { type Box, boxFrom, cellsIn, ravelIndex, wholeBox } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { garbageAllowance } from "../../core/garbage.js";
import { at, getOrInsert, largest, product, range, sum } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type Input, type Operation } from "../../graph/task.js";
import { place } from "../../scheduler/serialization/callables.js";
import { boxAt, countsOf, type Cuts, wholeCuts, withoutEmptyParts } from "../expr/cuts.js";
import { blockIndexAt, type Mapping, operandBox, operandWindow } from "../expr/mapping.js";
import type { BlocksNode, DelayedNode, Node } from "../expr/nodes.js";
import type { Expected, MapBlocksArgument, MapBlocksPayload } from "../run/user-blocks.js";
import { Grid } from "./grids.js";
import type { PlannedStage, StageHost } from "./host.js";
import { PipelinePlan, remedyAmong } from "./pipeline-plan.js";

/** The cuts that fall inside a box, counted from its start. */
const cutsWithin = (cuts: Cuts, box: Box): Cuts =>
  withoutEmptyParts(
    cuts.map((positions, axis) => {
      const inside = positions
        .map((position) => position - at(box.start, axis))
        .filter((position) => position > 0 && position < at(box.shape, axis));
      return [0, ...inside, at(box.shape, axis)];
    }),
  );

/** How many blocks a node has, each of which is one call of the user's function. */
export const callCountOf = ({ mapping, origin, shape }: BlocksNode): number =>
  product(countsOf(cutsWithin(mapping.resultCuts, { start: origin, shape })));

/** What the function is told of a block, the shape that it must return, and the part of that which is kept. */
function describeCall(mapping: Mapping, index: number[], result: Box): Omit<MapBlocksArgument, "operands"> {
  const { style, cuts } = mapping;
  const [offset, kept] = [[...boxAt(cuts, index).start], wholeBox(result.shape)];
  if (style.kind !== "overlap")
    return {
      info: { index, offset, ...(style.kind === "blocks" && style.details) },
      shape: result.shape,
      kept,
    };
  const given = operandBox(mapping, 0, index);
  const first = style.halos.map(
    ({ before, isPadded }, axis) => at(given.start, axis) - (isPadded ? before : 0),
  );
  const info = { index, offset: first };
  if (!style.trims) return { info, shape: result.shape, kept };
  // An axis that the function adds has no source, and so no halo.
  const sources = result.shape.map((_, axis) => mapping.resultAxes.indexOf(axis));
  return {
    info,
    shape: sources.map((source, axis) => given.shape[source] ?? at(result.shape, axis)),
    kept: boxFrom(
      sources.map((source) => first[source] ?? 0),
      result,
    ),
  };
}

/** A user's function over each block. Its operands are evaluated in the same task, straight into its arrays. */
export class BlocksStage implements PlannedStage {
  readonly pipelines: readonly PipelinePlan[];
  taskCount = 0;
  readonly grid: Grid;

  readonly #node: BlocksNode;
  readonly #host: StageHost;
  readonly #operands: readonly (PipelinePlan | undefined)[];
  /** Where each input begins in its operand. */
  readonly #origins: readonly (readonly number[])[];
  readonly operation: Operation;
  readonly #allowance: number;

  /** `made` holds the blocks that have tasks already, by their places in the whole result. */
  constructor(node: BlocksNode, host: StageHost, made: Map<number, Input>) {
    const { task, operandCuts, resultCuts, resultDType, style } = node.mapping;
    const window = { start: node.origin, shape: node.shape };
    this.#origins = node.inputs.map((_, operand) => operandWindow(node.mapping, operand, window).start);
    const { callable, staysHere, reason } = place(task, host.run);
    this.#node = node;
    this.#host = host;
    this.#allowance = garbageAllowance(host.run.usableBytes / host.run.workers);
    this.#operands = node.inputs.map((input, operand) => {
      if (input.shape.includes(0)) return undefined;
      const regions = cutsWithin(at(operandCuts, operand), {
        start: at(this.#origins, operand),
        shape: input.shape,
      });
      // Reading and computing belong on the workers, even when the function cannot go there.
      const value: Node = staysHere && host.run.scheduler !== "sync" ? host.keepNow(input, regions) : input;
      return new PipelinePlan(
        {
          outputs: [{ values: [value] }],
          regions,
          targetOrder: range(input.shape.length),
          mayShareReads: true,
          overlaps: style.kind === "overlap" && product(countsOf(resultCuts)) > 1,
        },
        host,
      );
    });
    this.pipelines = this.#operands.filter((pipeline) => pipeline !== undefined);
    const operands = node.inputs.map(({ dtype }, operand) => ({
      dtype,
      pipeline: this.#operands[operand]?.description,
    }));
    const payload: MapBlocksPayload = {
      name: task.name,
      callable,
      dtype: resultDType,
      operands,
      allowance: this.#allowance,
      takesLanes: style.kind === "lanes",
    };
    this.operation = {
      name: task.name,
      retries: task.retries,
      onCallingThread: staysHere,
      reason,
      runsOnce: true,
      memoryRemedy: remedyAmong(this.pipelines),
      handler: "mapBlocks",
      payload,
    };
    const [cuts, wholeShape] = [
      cutsWithin(resultCuts, window),
      resultCuts.map((positions) => positions.at(-1) ?? 0),
    ];
    this.grid = new Grid(cuts, (index) => {
      const result = boxFrom(
        node.origin.map((position) => -position),
        boxAt(cuts, index),
      );
      return getOrInsert(made, ravelIndex(result.start, wholeShape), () => this.#block(result));
    });
  }

  #block(result: Box): Input {
    const { mapping } = this.#node;
    const index = blockIndexAt(mapping, result.start);
    const boxes = this.#origins.map((origin, operand) =>
      boxFrom(origin, operandBox(mapping, operand, index)),
    );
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
      return inputs.length;
    });
    const argument: MapBlocksArgument = { operands, ...describeCall(mapping, index, result) };
    return addTask(this.operation, argument, inputs, {
      scratch: peak - returned + Math.min(this.#allowance, 16 * peak),
      output: returned,
    });
  }
}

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
