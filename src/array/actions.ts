import {
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  lazyKind,
  type LazyKind,
  type LoweringContext,
} from "../graph/lazy.js";
import type { Handle } from "../graph/task.js";
import { Unsendable } from "../scheduler/serialization/serialize.js";
import type { BlockStore, Node } from "./expr/nodes.js";
import type { LazyArray } from "./lazy-array.js";
import { arrayKind } from "./lowering.js";

/** An action that is ready to be planned. */
export interface PreparedAction<T> {
  /** What to compute. It is absent if there is nothing to compute. */
  readonly root: Node | undefined;
  /**
   * Makes the action's value, once the root has been computed.
   * @param values Gives the small value of each of the root's blocks.
   * @param takeBlocks Keeps the root's blocks beyond the run. It is absent if the action is an argument of a task.
   */
  finish(values: () => Promise<unknown[]>, takeBlocks?: () => BlockStore<Handle>): T | Promise<T>;
}

/**
 * A lazy value that does something with arrays, such as a write. It is planned along with arrays, and shares their
 * reads.
 */
export abstract class ArrayAction<T> extends Lazy<T> {
  readonly arrays: readonly LazyArray[];

  constructor(arrays: readonly LazyArray[]) {
    super();
    this.arrays = arrays;
  }

  /** `arrays` are the action's own, with their shapes known. */
  abstract prepare(
    run: LoweringContext,
    arrays: readonly LazyArray[],
  ): PreparedAction<T> | Promise<PreparedAction<T>>;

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
