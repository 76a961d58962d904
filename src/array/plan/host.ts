// What stages and the planner know of each other.
import type { Input, Operation } from "../../graph/task.js";
import type { Cuts } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Grid } from "./grids.js";
import type { PipelinePlan, Suppliers } from "./pipeline-plan.js";

/** Planning that may pause for a round: it yields the outputs to compute, and is given their values. */
export type Planning<T> = Generator<readonly Input[], T, unknown[]>;

export interface StageHost extends Suppliers {
  /** For a pipeline that is planned only to see how its cells lie, and that will not run. */
  readonly forProbing: Suppliers;
  /** Plans an expression that stands in for a node. */
  planInstead(node: Node): Planning<Grid>;
  /** Plans a stage that computes a node into the given blocks. */
  keepNow(node: Node, cuts?: Cuts): Node;
  /** Finds a task's inputs later, since doing so at once would recurse as deep as the graph. `work` counts them. */
  later(work: () => number, reads?: number): void;
  add<Stage extends PlannedStage>(stage: Stage): Stage;
}

/** What `explain` shows of a stage. */
export interface PlannedStage {
  readonly operation: Operation;
  readonly pipelines: readonly PipelinePlan[];
  readonly taskCount: number;
}
