// The rule for each kind of node.
import { type Box, boxFrom } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, product, sum } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { blank, hasCells, keep, view } from "../expr/build.js";
import { coverOf } from "../expr/cover.js";
import { partAt } from "../expr/cuts.js";
import { operandWindow } from "../expr/mapping.js";
import {
  type BlocksNode,
  type GroupedNode,
  type MapNode,
  type Node,
  type ReduceNode,
  type ViewNode,
  withInputs,
} from "../expr/nodes.js";
import { boxTransform, compose, identity, type Transform } from "../expr/transform.js";
import {
  throughGather,
  throughMerge,
  throughMosaic,
  throughProduct,
  throughScan,
  throughSearch,
  throughSort,
} from "./routine-rules.js";
import {
  type Rule,
  stopOfStretch,
  type Stretch,
  stretchesOf,
  viewOfStretches,
  wholeStretch,
  widenedCover,
  withShape,
} from "./rule.js";

const leaf: Rule<Node> = {
  cover: () => undefined,
  viewsOfInputs: () => [],
  rebuild: (node, transform) => view(node, transform),
};

const throughView: Rule<ViewNode> = {
  cover: () => undefined,
  viewsOfInputs: (node, transform) => [compose(node.transform, transform)],
  rebuild: (_node, _transform, inputs) => at(inputs, 0),
};

// Every view that passes through a map is another copy of it in the program.
const mostCopies = 16;
const mostRepeats = 4;

const throughMap: Rule<MapNode> = {
  cover(node, wanted) {
    const [only] = wanted;
    if (wanted.length === 1 && only?.steps.every((step, axis) => step !== 0 || only.shape[axis] === 1))
      return undefined;
    const cover = coverOf(wanted);
    const cells = product(cover.shape);
    const evaluated = sum(wanted.map(({ shape }) => product(shape)));
    const isRepeated = evaluated > mostRepeats * cells;
    // A single value is computed once per run of cells anyway.
    const isSmallAndBroadcast = cells > 1 && cells * itemSize(node.dtype) <= 8 * MiB && evaluated >= 2 ** 20;
    return wanted.length > mostCopies || (isRepeated && (wanted.length > mostRepeats || isSmallAndBroadcast))
      ? cover
      : undefined;
  },
  viewsOfInputs: (node, transform) => node.inputs.map(() => transform),
  rebuild: withShape,
};

/** The view of a fold's input: all of the folded axes, and of the others what is wanted. */
const foldedView = ({ shape }: Node, axes: readonly number[], wanted: readonly Stretch[]): Transform =>
  viewOfStretches(
    wanted.map((stretch, axis) => (axes.includes(axis) ? wholeStretch(at(shape, axis)) : stretch)),
  );

const throughKeptAxes: Rule<ReduceNode> = {
  cover: (_node, wanted) => coverOf(wanted),
  viewsOfInputs: (node, cover) =>
    node.inputs.map((input) => foldedView(input, node.axes, stretchesOf(cover))),
  rebuild: withShape,
};

const throughGroups: Rule<GroupedNode> = {
  cover: (node, wanted) =>
    widenedCover(wanted, (stretch, axis) => (axis === 0 ? wholeStretch(at(node.shape, 0)) : stretch)),
  viewsOfInputs: ({ inputs, axes }, cover) =>
    inputs.map((input, place) =>
      place === inputs.length - 1
        ? identity(input.shape)
        : foldedView(input, axes, stretchesOf(cover).slice(1)),
    ),
  rebuild: withShape,
};

/** A user's function gets whole blocks, so a view only spares it those that it does not touch. */
const throughBlocks: Rule<BlocksNode> = {
  cover: ({ mapping, origin }, wanted) =>
    widenedCover(wanted, (stretch, axis) => {
      const [cuts, offset] = [at(mapping.resultCuts, axis), at(origin, axis)];
      const start = at(cuts, partAt(cuts, offset + stretch.start));
      return {
        start: start - offset,
        length: at(cuts, partAt(cuts, offset + stopOfStretch(stretch) - 1) + 1) - start,
        step: 1,
      };
    }),
  viewsOfInputs: (node, cover) =>
    node.inputs.map((_, operand) => {
      const needed = operandWindow(node.mapping, operand, windowOf(node, cover));
      const held = operandWindow(node.mapping, operand, { start: node.origin, shape: node.shape });
      return hasCells(needed) ? boxTransform(boxFrom(held.start, needed)) : undefined;
    }),
  rebuild(node, cover, inputs) {
    const [window, unused] = [windowOf(node, cover), [...inputs]];
    const operands = node.inputs.map(({ dtype }, operand) => {
      const needed = operandWindow(node.mapping, operand, window);
      return hasCells(needed) ? (unused.shift() as Node) : blank(dtype, needed.shape);
    });
    return { ...node, shape: window.shape, origin: window.start, inputs: operands };
  },
};

const windowOf = ({ origin }: BlocksNode, cover: Transform): Box => ({
  start: origin.map((position, axis) => position + at(cover.origin, axis)),
  shape: cover.shape,
});

/** For nodes whose blocks are fixed. Only the blocks that a view touches are computed even so. */
const barrier: Rule<Node> = {
  cover: (node) => identity(node.shape),
  viewsOfInputs: (node) => node.inputs.map((input) => identity(input.shape)),
  rebuild: (node, _transform, inputs) => withInputs(node, inputs),
};

export const rules: { readonly [N in Node as N["kind"]]: Rule<N> } = {
  constant: leaf,
  positions: leaf,
  stored: leaf,
  memory: leaf,
  view: throughView,
  map: throughMap,
  reduce: throughKeptAxes,
  delayed: leaf,
  persisted: leaf,
  planned: leaf,
  blocks: throughBlocks,
  grouped: throughGroups,
  mosaic: throughMosaic,
  merged: throughMerge,
  scan: throughScan,
  sort: throughSort,
  search: throughSearch,
  gather: throughGather,
  product: throughProduct,
  select: barrier,
  deferred: barrier,
  kept: barrier,
  write: barrier,
};

/** What stands for a cover once it is rebuilt: something that is computed just once. */
export const computedOnce = (node: Node): Node => (node.kind === "map" ? keep(node) : node);
