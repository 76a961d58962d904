// Makes the nodes that put cells in other places.
import { type Box, denseStrides, type Shape, wholeBox } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { at, largest, pick, product, range, sameItems } from "../../core/lists.js";
import { blank, broadcast, hasCells, pickAxes, view } from "./build.js";
import type { Node } from "./nodes.js";
import { boxTransform, makeTransform, noAxis } from "./transform.js";

export interface Part {
  readonly node: Node;
  readonly start: readonly number[];
}

/** Joining one array after another should not copy the first each time, but each join lists all its parts. */
const mostFlattened = 1024;

/** The parts must fill the shape. */
export function mosaic(dtype: DType, shape: Shape, given: readonly Part[]): Node {
  const parts = given
    .filter(({ node }) => hasCells(node))
    .flatMap(({ node, start }): Part[] =>
      node.kind === "mosaic" && node.inputs.length <= mostFlattened
        ? node.inputs.map((input, index) => ({
            node: input,
            start: start.map((position, axis) => position + at(at(node.starts, index), axis)),
          }))
        : [{ node, start }],
    );
  if (parts.length <= 1) return parts[0]?.node ?? blank(dtype, shape);
  return {
    kind: "mosaic",
    shape,
    dtype,
    inputs: parts.map(({ node }) => node),
    starts: parts.map(({ start }) => start),
  };
}

/** Nodes of one dtype, one after another along an axis. */
export function join(nodes: readonly Node[], axis: number): Node {
  const { dtype, shape } = at(nodes, 0);
  let length = 0;
  const parts = nodes.map((node) => {
    const start = shape.map(() => 0).with(axis, length);
    length += at(node.shape, axis);
    return { node, start };
  });
  return mosaic(dtype, shape.with(axis, length), parts);
}

/** `node` with one box replaced by `inner`. */
export function overlay(node: Node, inner: Part): Node {
  const parts = [inner];
  let rest = wholeBox(node.shape);
  for (const [axis, start] of inner.start.entries()) {
    const length = at(inner.node.shape, axis);
    const between = (from: number, to: number): Box => ({
      start: rest.start.with(axis, from),
      shape: rest.shape.with(axis, to - from),
    });
    for (const box of [between(0, start), between(start + length, at(node.shape, axis))])
      parts.push({ node: view(node, boxTransform(box)), start: box.start });
    rest = between(start, start + length);
  }
  return mosaic(node.dtype, node.shape, parts);
}

/** The shortest runs of axes, from two shapes of equal size, that have equal sizes. Axes of length 1 are left out. */
export function pairAxes(first: Shape, second: Shape): [number[], number[]][] {
  const long = (shape: Shape): number[] => range(shape.length).filter((axis) => shape[axis] !== 1);
  const [left, right] = [long(first), long(second)];
  const pairs: [number[], number[]][] = [];
  while (left.length > 0) {
    const [from, to] = [left.splice(0, 1), right.splice(0, 1)];
    for (let gap; (gap = product(pick(first, from)) - product(pick(second, to))) !== 0;)
      (gap < 0 ? from : to).push(at((gap < 0 ? left : right).splice(0, 1), 0));
    pairs.push([from, to]);
  }
  return pairs;
}

/** The same cells in row-major order. Splitting an axis is a view; merging is too, if the cells step evenly. */
export function reshaped(node: Node, shape: Shape): Node {
  if (sameItems(node.shape, shape)) return node;
  if (!hasCells(node)) return blank(node.dtype, shape);
  const pairs = pairAxes(node.shape, shape);
  const merged = merge(
    pickAxes(
      node,
      pairs.flatMap(([from]) => from),
    ),
    pairs.map(([from]) => from.length),
  );
  const [axes, steps] = [shape.map(() => noAxis), shape.map(() => 0)];
  for (const [source, [, to]] of pairs.entries()) {
    for (const [place, stride] of denseStrides(pick(shape, to)).entries()) {
      axes[at(to, place)] = source;
      steps[at(to, place)] = stride;
    }
  }
  return view(
    merged,
    makeTransform(
      shape,
      pairs.map(() => 0),
      axes,
      steps,
    ),
  );
}

export const raveled = (node: Node): Node => reshaped(node, [product(node.shape)]);

/** The axes of its input that each axis of a merged node stands for. */
export function mergedAxes(counts: readonly number[]): number[][] {
  let next = 0;
  return counts.map((count) => range(count).map(() => next++));
}

function merge(node: Node, counts: readonly number[]): Node {
  if (counts.every((count) => count === 1)) return node;
  const groups = mergedAxes(counts);
  const shape = groups.map((group) => product(pick(node.shape, group)));
  if (node.kind === "view") {
    const { origin, axes, steps } = node.transform;
    const carriesOn = (axis: number): boolean =>
      axes[axis] === axes[axis - 1] && steps[axis - 1] === at(steps, axis) * at(node.shape, axis);
    if (groups.every((group) => group.slice(1).every(carriesOn))) {
      const lasts = groups.map((group) => largest(group));
      return view(node.inputs[0], makeTransform(shape, origin, pick(axes, lasts), pick(steps, lasts)));
    }
  }
  return { kind: "merged", shape, dtype: node.dtype, inputs: [node], counts };
}

/** Each cell `count` times in a row along an axis, or with `isWhole` the whole axis that many times. */
export function repeated(node: Node, axis: number, count: number, isWhole = false): Node {
  const place = isWhole ? axis : axis + 1;
  const spaced = pickAxes(node, range(node.shape.length).toSpliced(place, 0, noAxis));
  return reshaped(
    broadcast(spaced, spaced.shape.with(place, count)),
    node.shape.with(axis, at(node.shape, axis) * count),
  );
}
