// Makes view nodes. Here and in the rest of this folder, the callers have checked the user's arguments.
import type { Shape } from "../../core/boxes.js";
import { at, range, sameItems } from "../../core/lists.js";
import { baseOf, type Node } from "./nodes.js";
import { viewOfRanges, wholeRange } from "./strided-ranges.js";
import { axesTransform, compose, identity, isIdentity, noAxis, type Transform } from "./transform.js";

/** A view of a node. A view of a view is one view of the base, and a view that changes nothing is the base itself. */
export function view(node: Node, transform: Transform): Node {
  const base = baseOf(node);
  const whole = node.kind === "view" ? compose(node.transform, transform) : transform;
  if (isIdentity(whole, base.shape)) return base;
  return { kind: "view", shape: whole.shape, dtype: node.dtype, inputs: [base], transform: whole };
}

/** The transform by which a node shows its `baseOf`. */
export const transformOfNode = (node: Node): Transform =>
  node.kind === "view" ? node.transform : identity(node.shape);

export function broadcast(node: Node, shape: Shape): Node {
  if (sameItems(node.shape, shape)) return node;
  const added = shape.length - node.shape.length;
  const axes = shape.map((_, axis) =>
    axis >= added && node.shape[axis - added] !== 1 ? axis - added : noAxis,
  );
  return view(node, axesTransform(shape, node.shape.length, axes));
}

/** A view whose axes are the given ones of `node`. `noAxis` adds an axis of length 1. */
export function pickAxes(node: Node, axes: readonly number[]): Node {
  const shape = axes.map((axis) => node.shape[axis] ?? 1);
  return view(node, axesTransform(shape, node.shape.length, axes));
}

/** A view of `length` cells along one axis, taken every `step` from `start` on. */
export function sliceAxis(node: Node, axis: number, start: number, length: number, step = 1): Node {
  return view(node, viewOfRanges(node.shape.map(wholeRange).with(axis, { start, length, step })));
}

export function flipAxis(node: Node, axis: number): Node {
  const length = at(node.shape, axis);
  return sliceAxis(node, axis, Math.max(0, length - 1), length, -1);
}

export const moveAxis = (node: Node, from: number, to: number): Node =>
  pickAxes(node, range(node.shape.length).toSpliced(from, 1).toSpliced(to, 0, from));
