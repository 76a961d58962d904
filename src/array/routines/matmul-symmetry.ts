// Recognises the product of a matrix and its own transpose, as in a covariance. Only half of that need be computed.
import { at, omit, pick, range, sameItems } from "../../core/lists.js";
import { keyOfOperation } from "../expr/interner.js";
import { baseOf, type Node } from "../expr/nodes.js";
import { keyOfTransform } from "../expr/transform.js";
import { pickAxes, transformOfNode } from "../expr/views.js";
import type { MatmulNode } from "./matmul.js";

/** Whether the right operand has the cells of the left, with its columns in place of the rows. */
export function multipliesOwnTranspose({
  inputs,
  parameters: { batchRank, depthRank },
}: MatmulNode): boolean {
  const left = at(inputs, 0);
  const right = at(inputs, 1);
  const axes = range(right.shape.length);
  const depthAxes = axes.slice(batchRank, batchRank + depthRank);
  const asLeft = [...omit(axes, depthAxes), ...depthAxes];
  if (!sameItems(left.shape, pick(right.shape, asLeft))) return false;

  const matched = new Map<Node, Node>();
  function mirrors(own: Node, other: Node): boolean {
    if (matched.get(own) === other) return true;
    matched.set(own, other);
    if (own.kind === "map" && other.kind === "map")
      return (
        own.dtype === other.dtype &&
        keyOfOperation(own.operation) === keyOfOperation(other.operation) &&
        own.inputs.every((input, index) => mirrors(input, at(other.inputs, index)))
      );
    return (
      baseOf(own) === baseOf(other) &&
      keyOfTransform(transformOfNode(own)) === keyOfTransform(transformOfNode(pickAxes(other, asLeft)))
    );
  }
  return mirrors(left, right);
}
