// What a rule must say for views to be pushed through a node. push-views.ts applies the rules.
import { at } from "../../core/lists.js";
import { type Node, withInputs } from "../expr/nodes.js";
import { type StridedRange, wholeRange } from "../expr/strided-ranges.js";

/**
 * How views pass through a node that is computed just once, however many views are wanted of it. The node is cut down
 * to one strided range on each axis, and the wanted views are then taken of that. Every method is pure.
 */
export interface ViewRule<N extends Node = Node> {
  /** The ranges of the node to compute, given the smallest that hold all the wanted cells. By default, just those. */
  widen?(node: N, wanted: readonly StridedRange[]): readonly StridedRange[];
  /** For each input, the ranges of it that those of the node need, or undefined if they need none. */
  rangesOfInputs(node: N, ranges: readonly StridedRange[]): readonly (readonly StridedRange[] | undefined)[];
  /**
   * The node cut down to the ranges, given the inputs that it needs, cut down too. By default only its shape changes.
   */
  rebuild?(node: N, ranges: readonly StridedRange[], inputs: readonly Node[]): Node;
}

export const shapeOfRanges = (ranges: readonly StridedRange[]): number[] =>
  ranges.map(({ length }) => length);

export const wholeRanges = ({ shape }: Node): StridedRange[] => shape.map(wholeRange);

/** Ranges for a node, which are `batch` on its leading axes and whole on the rest. */
export const withWholeRest = (batch: readonly StridedRange[], node: Node): StridedRange[] => [
  ...batch,
  ...wholeRanges(node).slice(batch.length),
];

/** The ranges of a reduction's input: all of the reduced axes, and of the others what is wanted. */
export const withWholeAxes = (
  { shape }: Node,
  axes: readonly number[],
  wanted: readonly StridedRange[],
): StridedRange[] => wanted.map((cells, axis) => (axes.includes(axis) ? wholeRange(at(shape, axis)) : cells));

/** The rule for a node that no view passes. Even so, only those of its blocks that a view touches are computed. */
export const barrier: ViewRule = {
  widen: wholeRanges,
  rangesOfInputs: (node) => node.inputs.map(wholeRanges),
  rebuild: (node, _ranges, inputs) => withInputs(node, inputs),
};
