import {
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  type LoweringContext,
  type Outputs,
} from "../graph/lazy.js";
import { Unsendable } from "../scheduler/travel/pack.js";
import type { Node } from "./expr/nodes.js";
import type { Result } from "../graph/task.js";
import type { Cuts } from "./expr/cuts.js";

export interface Prepared<T> {
  /** What to compute. Absent if there is nothing to. */
  readonly root: Node | undefined;
  /** Makes the job's value from the root's blocks. A job that is not an argument may keep them. */
  finish(results: readonly Result[], keeping?: { cuts: Cuts; take: Outputs["take"] }): T | Promise<T>;
}

/** A lazy value that is not an array, but is planned along with arrays and shares their reads. */
export abstract class ArrayJob<T> extends Lazy<T> {
  abstract prepare(run: LoweringContext): Prepared<T> | Promise<Prepared<T>>;

  [describeLazy](): LazyDescription {
    throw new Unsendable("a write that has not been computed");
  }

  [dependenciesOf](): readonly Lazy[] {
    return [];
  }
}
