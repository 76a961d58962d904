import {
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  lazyKind,
  type LazyKind,
  type LoweringContext,
} from "../graph/lazy.js";
import { Unsendable } from "../scheduler/serialization/pack.js";
import type { Node, PersistedNode } from "./expr/nodes.js";
import type { LazyArray } from "./lazy-array.js";
import { arrayKind } from "./lowering.js";

export interface Prepared<T> {
  /** What to compute. Absent if there is nothing to. */
  readonly root: Node | undefined;
  /** Makes the job's value from the root's blocks. A job that is not an argument may keep them. */
  finish(values: () => Promise<unknown[]>, keep?: () => PersistedNode["store"]): T | Promise<T>;
}

/** A lazy value that is not an array, but is planned along with arrays and shares their reads. */
export abstract class ArrayJob<T> extends Lazy<T> {
  readonly arrays: readonly LazyArray[];

  constructor(arrays: readonly LazyArray[]) {
    super();
    this.arrays = arrays;
  }

  /** `arrays` are the job's own, with their shapes known. */
  abstract prepare(run: LoweringContext, arrays: readonly LazyArray[]): Prepared<T> | Promise<Prepared<T>>;

  get [lazyKind](): LazyKind {
    return arrayKind;
  }

  [describeLazy](): LazyDescription {
    throw new Unsendable("a write that has not been computed");
  }

  [dependenciesOf](): readonly Lazy[] {
    return [];
  }
}
