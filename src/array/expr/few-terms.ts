// Where a few neighbouring cells go into each result, as the channels of a pixel do, arithmetic on slices is quicker than
// a loop over each result's cells. A term is the slice that has one of those cells for every result.
import { indicesOf } from "../../core/boxes.js";
import { at, omit, pick, product, range } from "../../core/lists.js";
import { baseOf, type Node } from "./nodes.js";
import { operandsOf, reachOf, takesBuffer } from "./operands.js";
import { ops } from "./ops.js";
import { boxTransform } from "./transform.js";
import { transformOfNode, view } from "./views.js";

const mostTerms = 16;
/**
 * With fewer results than this, planning the slices would take longer than the loop. The loop is slowest if each
 * result's cells lie side by side.
 */
const leastResults = { ofAdjacentCells: 2 ** 12, otherwise: 2 ** 18 };

/** Whether one read can serve all the slices of an operand along some axes. */
function isReadAtOnce(operand: Node, axes: readonly number[]): boolean {
  const transform = transformOfNode(operand);
  const leaf = baseOf(operand);
  const spans = leaf.shape.map(() => 0);
  for (const axis of axes) {
    const leafAxis = at(transform.axes, axis);
    const span = Math.abs(at(transform.steps, axis)) * (at(operand.shape, axis) - 1);
    if (span > 0) spans[leafAxis] = at(spans, leafAxis) + span;
  }
  return spans.every((span, axis) => span < reachOf(leaf, axis));
}

/** Whether some axes of an operand run along the axis of its leaf that is fastest in memory. */
function areAdjacent(operand: Node, axes: readonly number[]): boolean {
  const leaf = baseOf(operand);
  const order = leaf.kind === "source" ? leaf.source.cellOrder : range(leaf.shape.length);
  const fastest = order.findLast((axis) => leaf.shape[axis] !== 1);
  return pick(transformOfNode(operand).axes, axes).some((axis) => axis === fastest);
}

/** Whether the cells of a node along some axes are best taken as terms. */
export function hasFewTerms(node: Node, axes: readonly number[]): boolean {
  const termCount = product(pick(node.shape, axes));
  const resultCount = product(omit(node.shape, axes));
  if (termCount < 2 || termCount > mostTerms || resultCount < leastResults.ofAdjacentCells) return false;
  const operands = operandsOf([node]);
  const isWorthIt =
    resultCount >= leastResults.otherwise || operands.some((operand) => areAdjacent(operand, axes));
  return isWorthIt && operands.every((operand) => !takesBuffer(operand) || isReadAtOnce(operand, axes));
}

/** The terms of a node along some axes, in row-major order. They keep those axes, with length 1. */
export function termsOf(node: Node, axes: readonly number[]): Node[] {
  const counts = node.shape.map((length, axis) => (axes.includes(axis) ? length : 1));
  const shape = node.shape.map((length, axis) => (axes.includes(axis) ? 1 : length));
  return Array.from(indicesOf(counts), (start) => view(node, boxTransform({ start, shape })));
}

/**
 * The terms in rising order, cell by cell, by Batcher's odd-even merge. A NaN in any term spreads to all. Only the
 * comparisons that lead to the ranks which are used get computed.
 */
export function sortTerms(given: readonly Node[]): Node[] {
  const terms = [...given];
  for (let run = 1; run < terms.length; run *= 2) {
    for (let gap = run; gap >= 1; gap /= 2) {
      for (let low = 0; low + gap < terms.length; low++) {
        const high = low + gap;
        const isInOneMerge = Math.floor(low / (2 * run)) === Math.floor(high / (2 * run));
        // A merge first compares its two runs, and then each odd group of `gap` terms with the next.
        const isPair = Math.floor(low / gap) % 2 === (gap === run ? 0 : 1);
        if (!isInOneMerge || !isPair) continue;
        const pair = pick(terms, [low, high]);
        terms[low] = ops.minimum(...pair);
        terms[high] = ops.maximum(...pair);
      }
    }
  }
  return terms;
}
