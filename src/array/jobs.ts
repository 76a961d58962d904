import {
  type Delivery,
  dependenciesOf,
  describeLazy,
  Lazy,
  type LazyDescription,
  type LoweringContext,
} from "../graph/lazy.js";
import { Unsendable } from "../scheduler/travel/pack.js";
import type { Node } from "./expr/nodes.js";
import type { Grid } from "./plan/grids.js";

/** What to compute for one value, and what to make of its blocks. */
export interface Wanted<Made = Delivery> {
  /** Absent if there is nothing to compute. */
  readonly root: Node | undefined;
  deliver(grid: Grid | undefined): Made;
}

/** A lazy value that is not an array, but is planned along with arrays and shares their reads. */
export abstract class ArrayJob<T> extends Lazy<T> {
  abstract prepare(run: LoweringContext): Wanted | Promise<Wanted>;

  [describeLazy](): LazyDescription {
    throw new Unsendable("a write that has not been computed");
  }

  [dependenciesOf](): readonly Lazy[] {
    return [];
  }
}
