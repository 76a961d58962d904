// Diagonals of matrices. The main one has the number 0, and those above it count up.
import type { Shape } from "../../../core/boxes.js";
import { at, omit, pick, range } from "../../../core/lists.js";
import { checkReach } from "../../../core/options.js";
import { constant, positions } from "../../expr/constants.js";
import type { Node } from "../../expr/nodes.js";
import { ops } from "../../expr/ops.js";
import { pickAxes, sliceAxis } from "../../expr/views.js";
import type { LazyArray } from "../../lazy-array.js";
import { checkAxes, checkRank } from "../support/axes.js";
import { chunked } from "../support/results.js";
import { toNode } from "../support/to-array.js";
import { diagonalOf } from "./contraction.js";

/** The number of the diagonal of the last two axes that each cell lies on. */
export const diagonalNumbers = (shape: Shape): Node =>
  ops.subtract(positions(shape, [shape.length - 1]), positions(shape, [shape.length - 2]));

export const isOnDiagonal = (shape: Shape, offset: number): Node =>
  ops.equal(diagonalNumbers(shape), constant("diag", offset, "int64", shape));

export interface DiagonalOptions {
  /** Which diagonal: 0 is the main one, and those above it count up. */
  readonly offset?: number | bigint | undefined;
  readonly axis1?: number | undefined;
  readonly axis2?: number | undefined;
}

/** The cells on a diagonal of two axes, as a new last axis. */
export function diagonalFrom(
  operation: string,
  x: unknown,
  { offset = 0, axis1 = 0, axis2 = 1 }: Partial<Record<keyof DiagonalOptions, unknown>>,
): LazyArray {
  const node = toNode(operation, x);
  checkRank(operation, "the array", node, 2);
  const axes = checkAxes(operation, [axis1, axis2], node.shape.length);
  const diagonalNumber = checkReach(operation, "the offset", offset);
  const skipped = pick(node.shape, axes).map((length, place) =>
    Math.min(length, Math.max(0, place === 0 ? -diagonalNumber : diagonalNumber)),
  );
  const length = Math.max(
    0,
    Math.min(...axes.map((axis, place) => at(node.shape, axis) - at(skipped, place))),
  );
  const square = axes.reduce((cut, axis, place) => sliceAxis(cut, axis, at(skipped, place), length), node);
  const others = omit(range(node.shape.length), axes);
  return chunked(
    diagonalOf({ node: pickAxes(square, [...others, ...axes]), labels: [...others, "diagonal", "diagonal"] })
      .node,
  );
}
