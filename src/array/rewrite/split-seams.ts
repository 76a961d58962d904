// Takes elementwise arithmetic inside the concatenations that it reads, so that those need not be put together first.
// `roll(x, 1) + x` becomes the concatenation of `x[-1:] + x[:1]` and `x[:-1] + x[1:]`, which is one pass in place of two.
// The choice depends on nothing but the program itself, so every round of a run makes the same one.
import { type Box, boxFrom, contains } from "../../core/boxes.js";
import { axisOfBoundaries, boxesOf, partCounts } from "../../core/grid.js";
import { at, product, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import { Interner } from "../expr/interner.js";
import { inputsOf, isFused, materialize, type Node, partsOf, withInputs } from "../expr/nodes.js";
import { operandsOf, withOperands } from "../expr/operands.js";
import { boxTransform } from "../expr/transform.js";
import { view } from "../expr/views.js";
import { assembleParts, concatenateRoutine } from "../routines/concatenate.js";
import { isCallOf } from "../routines/routine.js";

/** Each part of the result needs a pipeline, which takes longer to plan than fewer cells than this take to copy. */
const leastCells = 2 ** 17;
const mostParts = { ofOperand: 9, ofResult: 27 };

const isSplittable = (node: Node): boolean =>
  isCallOf(node, concatenateRoutine) &&
  node.inputs.length <= mostParts.ofOperand &&
  product(node.shape) >= leastCells;

/** A box of a map, which lies within one part of each of the concatenations among its operands. */
function mapWithin(map: Node, box: Box): Node {
  return withOperands(map, box.shape, (operand) => {
    const parts = isSplittable(operand) ? (partsOf(operand) ?? []) : [];
    const part = parts.findLast(({ node, start }) => contains({ start, shape: node.shape }, box));
    return part ? view(part.node, boxTransform(boxFrom(part.start, box))) : view(operand, boxTransform(box));
  });
}

/**
 * A node as a concatenation, if it is a map that reads enough of those, and otherwise the node itself.
 * @param isStored Whether its cells are to be put in blocks anyway. If not, making it a concatenation costs a copy too.
 */
function split(node: Node, isStored: boolean): Node {
  const joined = node.kind === "map" ? operandsOf([node]).filter(isSplittable) : [];
  if (joined.length < (isStored ? 1 : 2)) return node;
  const parts = joined.flatMap((operand) => partsOf(operand) ?? []);
  const grid = node.shape.map((_, axis) => {
    const seams = parts.flatMap(({ node: { shape }, start }) => [
      at(start, axis),
      at(start, axis) + at(shape, axis),
    ]);
    return axisOfBoundaries([...new Set(seams)].sort((first, second) => first - second));
  });
  if (product(partCounts(grid)) > mostParts.ofResult) return node;
  const pieces = Array.from(boxesOf(grid), (box) => ({ node: mapWithin(node, box), start: box.start }));
  // As a materialised node, the result is not split in its turn, which would compute it again.
  return materialize(assembleParts(node.dtype, node.shape, pieces));
}

/**
 * Equivalent roots whose maps are split at the seams of their operands, or undefined if none can be. Views must have
 * been pushed down, and must be pushed down again.
 */
export function* splitSeams(roots: readonly Node[], interner: Interner): Steps<Node[] | undefined> {
  const nodes = yield* topologicalOrderInSteps(roots, inputsOf);
  if (!nodes.some((node) => node.kind === "map" && node.inputs.some(isSplittable))) return undefined;
  const rebuilt = yield* interner.rebuild(roots, (node) => {
    if (isFused(node)) return node;
    const isStored = node.kind === "materialized" && !node.grid;
    const inputs = node.inputs.map((input) => split(input, isStored));
    return isStored && inputs[0] !== node.inputs[0] ? at(inputs, 0) : withInputs(node, inputs);
  });
  return yield* interner.rebuild(rebuilt.map((root) => split(root, true)));
}
