// What stages and the planner know of each other.
import type { Input, Operation } from "../../graph/task.js";
import type { Cuts } from "../expr/cuts.js";
import type { Node } from "../expr/nodes.js";
import type { Grid } from "./grids.js";
import type { PipelinePlan, Suppliers } from "./pipeline-plan.js";

/** What planning stops for: a round, as the outputs whose values it must be given; or a look at storage, which a dry run skips. */
export type Need = readonly Input[] | (() => Promise<void>);

/** Planning that yields each of its needs, and `undefined` wherever it could pause. */
export type Planning<T> = Generator<Need | undefined, T, unknown[]>;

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
