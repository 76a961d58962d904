// The operands of a program are the leaves, and the views of leaves, at which its maps stop. Views of one leaf that lie
// close together are served by one read: `x[1:] - x[:-1]` has two operands, and one read.
import type { Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { regularSize } from "../../core/grid.js";
import { at, lookUp, product, topologicalOrder } from "../../core/lists.js";
import { KiB } from "../../core/sizes.js";
import { baseOf, type Node } from "./nodes.js";
import { transformOfNode } from "./views.js";

/** The most reads that one program makes, since each takes a buffer. */
export const mostReads = 16;
/** Two views of an array without tiles share a read if their origins are at most this far apart on each axis. */
const nearCells = 8;
/** An array in memory of up to this size is too small for its buffer to count. */
const negligibleBytes = KiB;

export const inputsWithinProgram = (node: Node): readonly Node[] => (node.kind === "map" ? node.inputs : []);

export function operandsOf(values: readonly Node[]): Node[] {
  return topologicalOrder(values, inputsWithinProgram).filter((node) => node.kind !== "map");
}

/** The same maps in another shape, over other operands. */
export function withOperands(value: Node, shape: Shape, replace: (operand: Node) => Node): Node {
  const rebuilt = new Map<Node, Node>();
  for (const node of topologicalOrder([value], inputsWithinProgram)) {
    const inputs = inputsWithinProgram(node).map((input) => lookUp(rebuilt, input));
    rebuilt.set(node, node.kind === "map" ? { ...node, shape, inputs } : replace(node));
  }
  return lookUp(rebuilt, value);
}

/** How far apart along an axis of a leaf the origins of two views may be, if one read is to serve both. */
export const reachOf = (leaf: Node, axis: number): number =>
  leaf.kind === "source" ? regularSize(at(leaf.source.tiles, axis)) : nearCells;

/** Whether an operand's cells come from somewhere, rather than from its program. */
export function isRead(operand: Node): boolean {
  const { kind } = baseOf(operand);
  return kind !== "constant" && kind !== "positions";
}

/** Whether reading an operand takes a buffer of a size that matters. */
export function takesBuffer(operand: Node): boolean {
  const { kind, shape, dtype } = baseOf(operand);
  return isRead(operand) && (kind !== "memory" || product(shape) * itemSize(dtype) > negligibleBytes);
}

/**
 * Text that is equal only for operands that one read can serve.
 * @param idOf Gives equal numbers for equal nodes.
 */
export function readKeyOf(operand: Node, idOf: (node: Node) => number): string {
  const leaf = baseOf(operand);
  const { origin, axes, steps } = transformOfNode(operand);
  const neighbourhood = origin.map((position, axis) => Math.floor(position / reachOf(leaf, axis)));
  return `${idOf(leaf)};${axes.join()};${steps.join()};${neighbourhood.join()}`;
}

/** A key for each of the reads that some operands take a buffer for. */
export const readKeysOf = (operands: readonly Node[], idOf: (node: Node) => number): Set<string> =>
  new Set(operands.filter(takesBuffer).map((operand) => readKeyOf(operand, idOf)));
