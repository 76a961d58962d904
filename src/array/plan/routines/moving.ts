// The stages that only move cells.
import {
  type Box,
  boxFrom,
  cellsIn,
  intersect,
  ravelIndex,
  stopOf,
  unravelIndex,
} from "../../../core/boxes.js";
import { itemSize } from "../../../core/dtypes.js";
import { at, getOrInsert, lookUp, maxBy, pick, product, range } from "../../../core/lists.js";
import type { Steps } from "../../../core/steps.js";
import type { Input } from "../../../graph/task.js";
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
import type { MergedNode, MosaicNode, Node, SelectNode } from "../../expr/nodes.js";
import { blockCells, segmentsOf } from "../../expr/routines.js";
import { Grid, mostTasks } from "../grids.js";
import type { StageHost } from "../host.js";
import { extentOf, grow } from "../pieces.js";
import type { PipelinePlan } from "../pipeline-plan.js";
import { fitBlocks, leastShare } from "../regions.js";
import { bytesIn, planOperand, probe, RoutinePlan } from "../routine-plan.js";
import { addUpload, cellsOf, isInMemory, uploading } from "../uploads.js";

/** Cuts that follow the largest parts' own, since those read best. */
function mosaicCuts({ shape, inputs, starts }: MosaicNode, host: StageHost): Cuts {
  const natural = new Map<number, Cuts>();
  const cutsOf = (part: number): Cuts =>
    getOrInsert(natural, part, () => probe(host, at(inputs, part)).division.regions);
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

/** One input of a mosaic: its box in the mosaic, and the box of the blocks that it touches. */
interface MosaicPart {
  readonly input: Node;
  readonly operand: number;
  readonly box: Box;
  readonly touched: Box;
}

/** Makes the task for a block of a mosaic, from the parts that have cells in it. */
type Assembler = (block: Box, parts: readonly MosaicPart[]) => Input;

function* assembleOnWorkers(
  node: MosaicNode,
  cuts: Cuts,
  parts: readonly MosaicPart[],
  host: StageHost,
): Steps<Assembler> {
  const pipelines: PipelinePlan[] = [];
  for (const { input, box, touched } of parts) {
    const regions = cuts.map((positions, axis) => [
      0,
      ...positions
        .slice(at(touched.start, axis) + 1, stopOf(touched, axis))
        .map((position) => position - at(box.start, axis)),
      at(box.shape, axis),
    ]);
    pipelines.push(planOperand(host, [input], regions));
    yield;
  }
  const plan = new RoutinePlan(
    host,
    "assemble",
    pipelines,
    { itemSize: itemSize(node.dtype), starts: node.starts },
    { name: "concat" },
  );
  return (block, inside) =>
    plan.task({
      argument: block,
      reads: inside.map(({ operand, box }) => ({ operand, box: boxFrom(box.start, intersect(box, block)) })),
      memory: { scratch: 0, output: bytesIn(block, node) },
    });
}

/** Parts that are all in memory are uploaded straight into their places, and so need no pipeline or task each. */
function assembleFromMemory(node: MosaicNode, parts: readonly MosaicPart[], host: StageHost): Assembler {
  const cells = parts.map(({ input, box }) => cellsOf(input, box.start));
  const stage = host.add({ operation: uploading("concat"), pipelines: [], taskCount: 0 });
  return (block, inside) => {
    stage.taskCount++;
    return addUpload(stage.operation, {
      box: block,
      itemSize: itemSize(node.dtype),
      parts: inside.map(({ operand, box }) => ({ box: intersect(box, block), cells: at(cells, operand) })),
    });
  };
}

export function* planMosaic(node: MosaicNode, host: StageHost): Steps<Grid> {
  const cuts = mosaicCuts(node, host);
  const parts = node.inputs.map((input, operand): MosaicPart => {
    const box = { start: at(node.starts, operand), shape: input.shape };
    return { input, operand, box, touched: partsTouching(cuts, box) };
  });
  const assemble = node.inputs.every(isInMemory)
    ? assembleFromMemory(node, parts, host)
    : yield* assembleOnWorkers(node, cuts, parts, host);

  // Looking through every part for every block would take quadratic time.
  const axis =
    maxBy(range(cuts.length), (own) => new Set(parts.map(({ touched }) => touched.start[own])).size) ?? 0;
  const rows = new Map<number, MosaicPart[]>();
  for (const part of parts) {
    for (let row = at(part.touched.start, axis); row < stopOf(part.touched, axis); row++)
      getOrInsert(rows, row, () => []).push(part);
  }
  return new Grid(cuts, (index) => {
    const block = boxAt(cuts, index);
    const inside = lookUp(rows, at(index, axis)).filter(({ box }) => hasCells(intersect(box, block)));
    return assemble(block, inside);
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
    return [...Array.from(boxesOf(own), ({ start }) => ravelIndex(start, lengths)), product(lengths)];
  });
  return new Grid(cuts, (index) => {
    const box = boxAt(
      regions,
      groups.flatMap((axes, axis) => unravelIndex(at(index, axis), pick(countsOf(regions), axes))),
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
    const box = boxAt(segments, unravelIndex(segment, countsOf(segments)));
    return plan.task({
      argument: cellsIn(block),
      reads: [{ operand: 0, box }],
      memory: { scratch: bytesIn(box, node) + cellsIn(box), output: bytesIn(block, node) },
    });
  });
}
