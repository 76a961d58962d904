// How a view passes through the nodes that native routines compute.
import { at, pick, product } from "../../core/lists.js";
import { mergedAxes } from "../expr/arranging.js";
import { coverOf } from "../expr/cover.js";
import type {
  GatherNode,
  MergedNode,
  MosaicNode,
  Node,
  ProductNode,
  ScanNode,
  SearchNode,
  SortNode,
} from "../expr/nodes.js";
import { identity, type Transform } from "../expr/transform.js";
import {
  type Rule,
  stopOfStretch,
  stretchesOf,
  viewOfStretches,
  wholeStretch,
  widenedCover,
  withShape,
} from "./rule.js";

const plainCover = (_node: Node, wanted: readonly Transform[]): Transform => coverOf(wanted);

/** What a cover shows of each part of a mosaic, and where that comes in the cover. */
function partsUnder(
  { inputs, starts }: MosaicNode,
  cover: Transform,
): ({ start: number[]; view: Transform } | undefined)[] {
  const stretches = stretchesOf(cover);
  return inputs.map(({ shape }, part) => {
    const overlaps = stretches.map(({ start, length, step }, axis) => {
      const low = at(at(starts, part), axis);
      const taken = (position: number): number =>
        Math.min(length, Math.max(0, Math.ceil((position - start) / step)));
      return {
        skipped: taken(low),
        start: start + taken(low) * step - low,
        length: taken(low + at(shape, axis)) - taken(low),
        step,
      };
    });
    if (overlaps.some(({ length }) => length === 0)) return undefined;
    return { start: overlaps.map(({ skipped }) => skipped), view: viewOfStretches(overlaps) };
  });
}

export const throughMosaic: Rule<MosaicNode> = {
  cover: plainCover,
  viewsOfInputs: (node, cover) => partsUnder(node, cover).map((part) => part?.view),
  rebuild(node, cover, inputs) {
    const starts = partsUnder(node, cover).flatMap((part) => (part ? [part.start] : []));
    return inputs.length === 1 ? at(inputs, 0) : { ...node, shape: cover.shape, inputs, starts };
  },
};

/** The cells that one step along the first axis of each merged run passes. */
const strideOfRuns = ({ inputs, counts }: MergedNode): number[] =>
  mergedAxes(counts).map((axes) => product(pick(inputs[0].shape, axes.slice(1))));

export const throughMerge: Rule<MergedNode> = {
  cover: (node, wanted) =>
    widenedCover(wanted, (stretch, axis) => {
      const stride = at(strideOfRuns(node), axis);
      if (stride === 1) return stretch;
      const start = Math.floor(stretch.start / stride) * stride;
      return { start, length: Math.ceil(stopOfStretch(stretch) / stride) * stride - start, step: 1 };
    }),
  viewsOfInputs: (node, cover) => [
    viewOfStretches(
      stretchesOf(cover).flatMap(({ start, length, step }, axis) => {
        const stride = at(strideOfRuns(node), axis);
        const inner = pick(node.inputs[0].shape, at(mergedAxes(node.counts), axis).slice(1));
        return [{ start: start / stride, length: length / stride, step }, ...inner.map(wholeStretch)];
      }),
    ),
  ],
  rebuild: withShape,
};

export const throughScan: Rule<ScanNode> = {
  cover: (node, wanted) =>
    widenedCover(wanted, (stretch, axis) =>
      axis === node.axis ? wholeStretch(stopOfStretch(stretch)) : stretch,
    ),
  viewsOfInputs: (_node, cover) => [cover],
  rebuild: withShape,
};

/** All of a lane is read, but only the ranks that are wanted are put in order. */
export const throughSort: Rule<SortNode> = {
  cover: ({ shape }, wanted) =>
    widenedCover(wanted, (stretch, axis) =>
      axis === shape.length - 1
        ? { start: stretch.start, length: stopOfStretch(stretch) - stretch.start, step: 1 }
        : stretch,
    ),
  viewsOfInputs: ({ inputs }, cover) =>
    inputs.map(({ shape }) =>
      viewOfStretches(stretchesOf(cover).with(-1, wholeStretch(at(shape, shape.length - 1)))),
    ),
  rebuild: (node, { shape, origin }, inputs) => ({
    ...node,
    shape,
    inputs,
    first: node.first + at(origin, shape.length - 1),
  }),
};

export const throughSearch: Rule<SearchNode> = {
  cover: plainCover,
  viewsOfInputs: ({ inputs }, cover) => [cover, identity(inputs[1].shape)],
  rebuild: withShape,
};

export const throughGather: Rule<GatherNode> = {
  cover: plainCover,
  viewsOfInputs({ inputs, follows }, cover) {
    const stretches = stretchesOf(cover);
    return inputs.map(({ shape }, place) =>
      viewOfStretches(
        shape.map(
          (length, axis) =>
            (place === 0 ? stretches[at(follows, axis)] : length > 1 ? stretches[axis] : undefined) ??
            wholeStretch(length),
        ),
      ),
    );
  },
  rebuild: withShape,
};

export const throughProduct: Rule<ProductNode> = {
  cover: plainCover,
  viewsOfInputs({ inputs: [left], batchRank, depthRank }, cover) {
    const [stretches, rowsEnd] = [stretchesOf(cover), left.shape.length - depthRank];
    const depth = left.shape.slice(rowsEnd).map(wholeStretch);
    return [
      viewOfStretches([...stretches.slice(0, rowsEnd), ...depth]),
      viewOfStretches([...stretches.slice(0, batchRank), ...depth, ...stretches.slice(rowsEnd)]),
    ];
  },
  rebuild: withShape,
};
