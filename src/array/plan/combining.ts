import { addon } from "../../core/addon.js";
import type { Shape } from "../../core/boxes.js";
import { at, inGroups, product } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { addTask, type Output } from "../../graph/task.js";
import type { CombineArgument, Reduction } from "../run/descriptions.js";

export const nameOfReducer = (reducer: string): string =>
  reducer.slice(0, reducer.indexOf(":")).replace(/deviations/i, "var");

/** Merges the partial results for a block of this shape, in a tree that depends on their number and size alone. */
export function combining(reduction: Reduction): (partials: readonly Output[], shape: Shape) => Output {
  const operation = {
    name: `${nameOfReducer(reduction.reducer)} (combine)`,
    handler: "combine",
    payload: reduction,
  };
  return (partials, shape) => {
    const bytes = product(shape) * addon().reductionStateSize(reduction.reducer);
    const width = Math.min(Math.max(Math.floor((16 * MiB) / bytes), 4), 64);
    let level = partials;
    while (level.length > 1) {
      const argument: CombineArgument = { finalShape: level.length <= width ? shape : undefined };
      level = inGroups(level, width).map((group) =>
        addTask(operation, argument, group, { scratch: bytes, output: bytes }),
      );
    }
    return at(level, 0);
  };
}
