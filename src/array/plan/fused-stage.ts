// A fused stage is one pipeline whose outputs become blocks, reductions or writes. Each task covers one region.
// It is the whole plan for slices, elementwise functions and reductions. run/fused-task.ts performs its tasks.
import { indicesIn, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { type Grid, partCounts } from "../../core/grid.js";
import { at, product, range } from "../../core/lists.js";
import type { Input, TaskMemory } from "../../graph/task.js";
import { baseOf, type MaterializedNode, type ReduceNode, type WriteNode } from "../expr/nodes.js";
import { labelOfReducer } from "../expr/reductions.js";
import type { FusedDetails, FusedOutput } from "../run/fused-task.js";
import type { Reduction } from "../run/reductions.js";
import { BlockArray, otherOutput } from "./block-array.js";
import { collapseAxes, combiner } from "./combining.js";
import type { PlanContext } from "./context.js";
import { PipelinePlan, type PipelineRequest } from "./pipeline-plan.js";
import type { ProgramOutput } from "./program.js";
import { chooseRegions, type OutputCost, reductionCost, type StageWork, storedCost } from "./regions.js";
import { partShape } from "./regular-grids.js";
import { Stage } from "./stage.js";
import { chooseWriteSlabs, type WriteDivision } from "./write-slabs.js";

export type FusedOutputNode = MaterializedNode | ReduceNode | WriteNode;

function nameOf(node: FusedOutputNode): string {
  if (node.kind === "reduce") return labelOfReducer(node.reducer);
  if (node.kind === "write") return node.sink.name;
  const [input] = node.inputs;
  if (input.kind === "map") return "elementwise";
  return baseOf(input).kind === "source" ? "read" : "copy";
}

function programOutputsOf(node: FusedOutputNode): ProgramOutput[] {
  if (node.kind === "reduce") return [{ values: node.inputs, reducer: node.reducer }];
  return node.inputs.map((input) => ({ values: [input] }));
}

const costOf = (node: FusedOutputNode): OutputCost =>
  node.kind === "reduce" ? reductionCost(node.reducer, node.axes) : storedCost(node.inputs);

/** The order of the axes in the memory of the first output that stores its cells. */
function outputOrderOf(nodes: readonly FusedOutputNode[]): readonly number[] | undefined {
  const stored = nodes.find(({ kind }) => kind !== "reduce");
  return stored?.kind === "write" ? stored.sink.cellOrder : stored && range(stored.shape.length);
}

export class FusedStage {
  readonly #nodes: readonly FusedOutputNode[];
  readonly #costs: readonly OutputCost[];
  readonly #pipeline: PipelinePlan;
  readonly #slabs: Grid | undefined;
  readonly #stage: Stage<undefined>;
  /** The first output of the task for each region. */
  readonly #tasks: BlockArray;

  /** The inputs of all the nodes have one shape. Only a node that is alone may have a grid of its own. */
  constructor(
    nodes: readonly FusedOutputNode[],
    context: PlanContext,
    readsIntoBlocks: PipelineRequest["readsIntoBlocks"] = "ifWasteful",
  ) {
    const first = at(nodes, 0);
    const costs = nodes.map(costOf);
    const writes = nodes.filter((node) => node.kind === "write");
    const divide = (work: StageWork): WriteDivision => {
      if (!writes[0]) return { regions: chooseRegions(work, costs) };
      const writing = { sink: writes[0].sink, onlyWrites: writes.length === nodes.length };
      return chooseWriteSlabs(work, costs, writing, context.run);
    };
    const fixedRegions = first.kind === "materialized" ? first.grid : undefined;
    const pipeline = new PipelinePlan(
      {
        outputs: nodes.flatMap(programOutputsOf),
        regions: fixedRegions ?? ((work) => divide(work).regions),
        outputOrder: outputOrderOf(nodes),
        readsIntoBlocks,
      },
      context,
    );
    this.#nodes = nodes;
    this.#costs = costs;
    this.#pipeline = pipeline;
    this.#slabs = writes.length > 0 ? divide(pipeline.work).slabs : undefined;

    const operation = {
      name: [...new Set(nodes.map(nameOf))].join("+"),
      handler: "fused",
      runsOnce: writes.length > 0,
      isTiny: writes.length === 0 && pipeline.isTiny,
    };
    const details: FusedDetails = { outputs: nodes.map((node) => this.#describe(node)), slabs: this.#slabs };
    this.#stage = new Stage(context, operation, [pipeline], details);
    this.#tasks = new BlockArray(pipeline.regions, (box) =>
      this.#stage.addTask({
        argument: undefined,
        reads: [{ pipeline: 0, box }],
        outputCount: nodes.length,
        memory: this.#memoryFor(box.shape),
      }),
    );
  }

  /**
   * The blocks of one of the stage's nodes. Those of a write hold no cells, and their values are the sink's receipts.
   */
  blocksOf(node: FusedOutputNode): BlockArray {
    const { regions } = this.#pipeline;
    const output = this.#nodes.indexOf(node);
    const outputAt = (index: readonly number[]): Input => otherOutput(this.#tasks.block(index), output);
    if (node.kind !== "reduce")
      return output === 0 ? this.#tasks : new BlockArray(regions, (_, index) => outputAt(index));

    const combine = combiner(this.#reductionOf(node));
    return new BlockArray(collapseAxes(regions, node.axes), (box, index) => {
      const partials = indicesIn({ start: index, shape: this.#partialCounts(node) });
      return combine(Array.from(partials, outputAt), box.shape);
    });
  }

  /** How many regions along each axis go into one block of a reduction. */
  #partialCounts({ axes }: ReduceNode): number[] {
    return partCounts(this.#pipeline.regions).map((count, axis) => (axes.includes(axis) ? count : 1));
  }

  #reductionOf({ reducer, dtype }: ReduceNode): Reduction {
    return { reducer, itemSize: itemSize(dtype), order: this.#pipeline.description.order };
  }

  #describe(node: FusedOutputNode): FusedOutput {
    switch (node.kind) {
      case "materialized":
        return { kind: "block", dtype: node.dtype, isArgument: node.grid !== undefined };
      case "write": {
        const itemSizes = node.inputs.map(({ dtype }) => itemSize(dtype));
        return { kind: "write", sink: node.sink.serialize(), itemSizes, cellOrder: node.sink.cellOrder };
      }
      case "reduce": {
        const isFinal = product(this.#partialCounts(node)) === 1;
        return { kind: "reduction", reduction: this.#reductionOf(node), axes: node.axes, isFinal };
      }
    }
  }

  #memoryFor(region: Shape): TaskMemory {
    const slab = this.#slabs ? partShape(this.#slabs, region) : region;
    let scratch = 0;
    let output = 0;
    for (const [index, node] of this.#nodes.entries()) {
      const cost = at(this.#costs, index);
      if (node.kind === "write") scratch += cost.bytesFor(slab) + node.sink.memoryFor(slab);
      else output += cost.bytesFor(region);
      // A reduction holds its state and its finished result together for a moment.
      if (node.kind === "reduce") scratch += cost.bytesFor(region);
    }
    return { scratch, output };
  }
}
