// What the planning of one stage may ask of the planner.
import type { Grid } from "../../core/grid.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import type { Input, Operation } from "../../graph/task.js";
import type { Node } from "../expr/nodes.js";
import type { BlockArray, BlockProvider } from "./block-array.js";
import type { PipelineInput } from "./inputs.js";
import type { PipelinePlan } from "./pipeline-plan.js";

/**
 * Something that planning must wait for. It is either a round of tasks, given as the outputs whose values planning
 * needs, or a look at storage, which `explain` skips.
 */
export type Prerequisite = readonly Input[] | (() => Promise<void>);

/** Planning that yields each of its prerequisites, and `undefined` wherever it could pause for an abort. */
export type Planning<T> = Generator<Prerequisite | undefined, T, unknown[]>;

/** What a pipeline needs of the planner: a way to get the leaves that it does not read from storage. */
export interface PipelineContext {
  readonly run: LoweringContext;
  /** The account of the data that is copied into the plan. It is absent for a dry plan, which copies nothing. */
  readonly copies?: PlanCopies;
  /** The blocks of a node that has been planned. */
  blocksOf(node: Node): BlockProvider;
  /** Plans a stage that only copies a view into blocks, reading any source directly, and gives a node for those blocks. */
  readIntoBlocks(node: Node, grid?: Grid): Node;
  /** The same input, taken from blocks, if the run keeps its source in those. It is absent for a dry plan. */
  fromKeptSource?(input: PipelineInput): PipelineInput | undefined;
}

export interface PlanContext extends PipelineContext {
  /** The context for a pipeline that is planned only to see how its cells lie, and that will not run. */
  readonly dry: PipelineContext;
  /** Plans an expression that stands in for the node in hand. */
  planNode(node: Node): Planning<BlockArray>;
  /** Plans a stage that computes a node into the blocks of a grid, and gives a node for those blocks. */
  materializeNow(node: Node, grid?: Grid): Node;
  /** Records a stage for `explain`. */
  addStage(stage: PlannedStage): void;
  /**
   * Counts a new task, and puts off finding its inputs, since doing so at once would recurse as deep as the graph.
   * @param findInputs Returns how many inputs it found.
   */
  addTask(readCount: number, findInputs: () => number): void;
}

/** What `explain` shows of a stage. */
export interface PlannedStage {
  readonly operation: Operation;
  readonly pipelines: readonly PipelinePlan[];
  readonly taskCount: number;
}
