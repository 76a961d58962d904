// The stages that only move cells.
import { boxFrom, cellsIn, flatten, intersect, stopOf, unflatten } from "../../../core/boxes.js";
import { itemSize } from "../../../core/dtypes.js";
import { at, best, lookUp, pick, product, range, remember } from "../../../core/lists.js";
import { mergedAxes } from "../../expr/arranging.js";
import { hasCells } from "../../expr/build.js";
import {
  boxAt,
  boxesOf,
  countsOf,
  type Cuts,
  longestParts,
  partAt,
  partsOf,
  partsTouching,
  regroup,
  type Ruler,
  rulersFor,
  tooManyBlocks,
  withoutEmptyParts,
} from "../../expr/cuts.js";
import type { MergedNode, MosaicNode, SelectNode } from "../../expr/nodes.js";
import { blockCells, segmentsOf } from "../../expr/routines.js";
import { Grid, mostTasks } from "../grids.js";
import type { StageHost } from "../host.js";
import { extentOf, grow } from "../pieces.js";
import { fitBlocks, leastShare } from "../regions.js";
import { bytesIn, planOperand, probe, RoutinePlan } from "../routine-plan.js";

/** Cuts that follow the largest parts' own, since those read best. */
function mosaicCuts({ shape, inputs, starts }: MosaicNode, host: StageHost): Cuts {
  const natural = new Map<number, Cuts>();
  const cutsOf = (part: number): Cuts =>
    remember(natural, part, () => probe(host, at(inputs, part)).division.regions);
  const cellsOf = (part: number): number => product(at(inputs, part).shape);
  const bySize = range(inputs.length).sort((first, second) => cellsOf(second) - cellsOf(first));
  const usual = rulersFor(longestParts(cutsOf(at(bySize, 0))));
  const extent = grow(
    usual,
    shape,
    range(shape.length).reverse(),
    (rulers) => product(extentOf(rulers, shape)) <= Math.max(blockCells, leastShare(product(shape))),
  );

  return shape.map((length, axis) => {
    const startOf = (part: number): number => at(at(starts, part), axis);
    const positions = [0];
    for (const part of bySize.toSorted((first, second) => startOf(first) - startOf(second))) {
      if (startOf(part) < (positions.at(-1) ?? 0)) continue;
      const span = at(at(inputs, part).shape, axis);
      const own = span <= at(usual, axis).period ? [0, span] : at(cutsOf(part), axis);
      for (const position of own) positions.push(startOf(part) + position);
    }
    return regroup([...new Set([...positions, length])], at(extent, axis).period);
  });
}

export function planMosaic(node: MosaicNode, host: StageHost): Grid {
  const cuts = mosaicCuts(node, host);
  const parts = node.inputs.map((input, operand) => {
    const box = { start: at(node.starts, operand), shape: input.shape };
    return { input, operand, box, touched: partsTouching(cuts, box) };
  });
  const pipelines = parts.map(({ input, box, touched }) => {
    const regions = cuts.map((positions, axis) => [
      0,
      ...positions
        .slice(at(touched.start, axis) + 1, stopOf(touched, axis))
        .map((position) => position - at(box.start, axis)),
      at(box.shape, axis),
    ]);
    return planOperand(host, [input], regions);
  });
  const plan = new RoutinePlan(
    host,
    "assemble",
    pipelines,
    { itemSize: itemSize(node.dtype), starts: node.starts },
    { name: "concat" },
  );

  // Looking through every part for every block would take quadratic time.
  const axis =
    best(range(cuts.length), (own) => new Set(parts.map(({ touched }) => touched.start[own])).size) ?? 0;
  const rows = new Map<number, typeof parts>();
  for (const part of parts) {
    for (let row = at(part.touched.start, axis); row < stopOf(part.touched, axis); row++)
      remember(rows, row, () => []).push(part);
  }
  return new Grid(cuts, (index) => {
    const block = boxAt(cuts, index);
    const reads = lookUp(rows, at(index, axis))
      .map(({ operand, box }) => ({ operand, box: boxFrom(box.start, intersect(box, block)) }))
      .filter(({ box }) => hasCells(box));
    return plan.task({ argument: block, reads, memory: { scratch: 0, output: bytesIn(block, node) } });
  });
}

/** Blocks of the input that are each one stretch of every merged axis are blocks of the result as they stand. */
export function planMerge({ inputs: [input], counts, dtype }: MergedNode, host: StageHost): Grid {
  const { shape } = input;
  const groups = mergedAxes(counts);
  const mustBeWhole = (rulers: readonly Ruler[]): number[] =>
    groups.flatMap((axes) =>
      axes.filter((_, place) => product(pick(extentOf(rulers, shape), axes.slice(0, place))) > 1),
    );
  const pipeline = planOperand(host, [input], (work) =>
    fitBlocks(work, (blockCells * 8) / itemSize(dtype), mustBeWhole(work.pieces), (rulers) =>
      mustBeWhole(rulers).every((axis) => partsOf(at(rulers, axis), at(shape, axis)) === 1),
    ),
  );
  const plan = new RoutinePlan(host, "evaluate", [pipeline], undefined, { name: "reshape" });
  const { regions } = pipeline.division;
  const cuts = groups.map((axes) => {
    const [own, lengths] = [pick(regions, axes), pick(shape, axes)];
    if (product(countsOf(own)) > mostTasks()) throw tooManyBlocks(mostTasks());
    return [...Array.from(boxesOf(own), ({ start }) => flatten(start, lengths)), product(lengths)];
  });
  return new Grid(cuts, (index) => {
    const box = boxAt(
      regions,
      groups.flatMap((axes, axis) => unflatten(at(index, axis), pick(countsOf(regions), axes))),
    );
    return plan.task({
      argument: undefined,
      reads: [{ operand: 0, box }],
      memory: { scratch: 0, output: bytesIn(box, input) },
    });
  });
}

export function planSelect(node: SelectNode, host: StageHost): Grid {
  const { inputs, offsets } = node;
  const segments = segmentsOf(inputs[0].shape);
  const plan = new RoutinePlan(host, "select", [planOperand(host, inputs, segments)], itemSize(node.dtype));
  const cuts = withoutEmptyParts([offsets]);
  return new Grid(cuts, (index) => {
    const block = boxAt(cuts, index);
    const segment = partAt(offsets, at(block.start, 0));
    const box = boxAt(segments, unflatten(segment, countsOf(segments)));
    return plan.task({
      argument: cellsIn(block),
      reads: [{ operand: 0, box }],
      memory: { scratch: bytesIn(box, node) + cellsIn(box), output: bytesIn(block, node) },
    });
  });
}
