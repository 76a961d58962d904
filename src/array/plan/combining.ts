// The tasks that merge the partial results of a reduction. The tree depends only on their number and their size.
import { addon } from "../../core/addon.js";
import type { Shape } from "../../core/boxes.js";
import { type Grid, wholeAxis } from "../../core/grid.js";
import { at, inGroups, product } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import { addTask, type Input, worthKeeping } from "../../graph/task.js";
import { labelOfReducer, nativeName } from "../expr/reductions.js";
import type { CombineArgument, Reduction } from "../run/reductions.js";

/** One task merges about this many bytes of partial results, within these bounds on their number. */
const mergedBytes = 16 * MiB;
const fanIn = { least: 4, most: 64 };
/** A task that merges no more than this is tiny. */
const tinyBytes = 128 * KiB;

/** The grid of a reduction's result: that of its input, with one part of length 1 on each reduced axis. */
export const collapseAxes = (grid: Grid, axes: readonly number[]): Grid =>
  grid.map((parts, axis) => (axes.includes(axis) ? wholeAxis(1) : parts));

/** A function that plans the merging of the partial results for one block, which has the given shape. */
export function combiner(reduction: Reduction): (partials: readonly Input[], shape: Shape) => Input {
  const name = `${labelOfReducer(reduction.reducer)} (combine)`;
  const usual = { name, handler: "combine", payload: reduction };
  const tiny = { ...usual, isTiny: true };
  return (partials, shape) => {
    const bytes = product(shape) * addon().reductionStateSize(nativeName(reduction.reducer));
    const operation = bytes * Math.min(partials.length, fanIn.most) <= tinyBytes ? tiny : usual;
    const width = Math.min(Math.max(Math.floor(mergedBytes / bytes), fanIn.least), fanIn.most);
    let level = partials;
    while (level.length > 1) {
      const argument: CombineArgument = { finalShape: level.length <= width ? shape : undefined };
      level = inGroups(level, width).map((group) =>
        addTask(operation, argument, group, { scratch: bytes, output: bytes }),
      );
    }
    return worthKeeping(at(level, 0));
  };
}
