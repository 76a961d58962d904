// Grouped folds. A task holds the states of all groups if it can. If not, it holds a slab of them, and a round
// first surveys the labels, so that each slab reads only the pieces that it has cells in.
import { type Box, ravelIndex, type Shape, wholeBox } from "../../../core/boxes.js";
import { itemSize } from "../../../core/dtypes.js";
import { at, getOrInsert, inGroups, product, sum } from "../../../core/lists.js";
import { MiB } from "../../../core/sizes.js";
import type { Output } from "../../../graph/task.js";
import {
  boxAt,
  boxesOf,
  countsOf,
  cutAxis,
  cutBox,
  type Cuts,
  lengthsBetween,
  longestParts,
  partAt,
  type Ruler,
} from "../../expr/cuts.js";
import type { GroupedNode } from "../../expr/nodes.js";
import { blockCells } from "../../expr/routines.js";
import { combining, nameOfReducer } from "../combining.js";
import { Grid } from "../grids.js";
import type { Planning, StageHost } from "../host.js";
import { extentOf } from "../pieces.js";
import { PipelinePlan } from "../pipeline-plan.js";
import { divide, sinkBytes } from "../regions.js";
import { planOperand, RoutinePlan, surveying } from "../routine-plan.js";

const slabBytes = 16 * MiB;
/** What a slab's task reads, so that merging its state is small beside that. */
const cellsPerSlabTask = 16 * blockCells;

/** For each slab, the regions along the folded axes that have cells in it. */
function* surveySlabs(
  { inputs, axes }: GroupedNode,
  host: StageHost,
  regions: Cuts,
  slabs: readonly number[],
): Planning<Box[][]> {
  const cuts = regions.map((positions, axis) => (axes.includes(axis) ? positions : [0, 1]));
  const boxes = [...boxesOf(cuts)];
  if (slabs.length === 2) return [boxes];
  const found = (yield boxes.map(
    surveying(host, planOperand(host, inputs.slice(-1), cuts), [slabs]),
  )) as Box[][];
  const touched = lengthsBetween(slabs).map((): Box[] => []);
  for (const [place, box] of boxes.entries())
    for (const { start } of at(found, place)) at(touched, partAt(slabs, at(start, 0))).push(box);
  return touched;
}

/** The sinks have the same labels, axes and shape. */
export function* planGroups(sinks: readonly GroupedNode[], host: StageHost): Planning<Grid[]> {
  const first = at(sinks, 0);
  const [{ axes }, groups, { shape }] = [first, at(first.shape, 0), at(first.inputs, 0)];
  const groupBytes = (extent: Shape): number => sum(sinks.map((sink) => sinkBytes(sink, extent))) / groups;
  const slabFor = (pieces: readonly Ruler[]): number =>
    Math.max(1, Math.floor(slabBytes / groupBytes(extentOf(pieces, shape))));
  const pipeline = new PipelinePlan(
    {
      outputs: sinks.map(({ inputs, reducer }) => ({
        values: inputs.slice(0, -1),
        reducer,
        isGrouped: true,
      })),
      regions: (work) =>
        slabFor(work.pieces) >= groups
          ? divide(work, sinks, host.run)
          : { regions: cutBox(work.pieces, wholeBox(shape)) },
      targetOrder: undefined,
      mayShareReads: true,
    },
    host,
  );
  const [{ regions }, { pieces, order }] = [pipeline.division, pipeline.description];
  const slabs = cutAxis({ first: undefined, period: slabFor(pieces) }, 0, groups);
  const touched = yield* surveySlabs(first, host, regions, slabs);
  const regionsEach = slabs.length === 2 ? 1 : Math.ceil(cellsPerSlabTask / product(longestParts(regions)));

  const reductions = sinks.map(({ reducer, dtype }) => ({
    reducer,
    itemSize: itemSize(dtype),
    order: [0, ...order.map((axis) => axis + 1)],
  }));
  const name = `grouped ${[...new Set(sinks.map(({ reducer }) => nameOfReducer(reducer)))].join("+")}`;
  const plan = new RoutinePlan(host, "foldGroups", [pipeline], { reductions, axes }, { name });
  const cuts = [slabs, ...regions.map((positions, axis) => (axes.includes(axis) ? [0, 1] : positions))];
  const tasks = new Map<number, Output[]>();
  const partialsAt = (index: readonly number[]): Output[] =>
    getOrInsert(tasks, ravelIndex(index, countsOf(cuts)), () => {
      const block = boxAt(cuts, index);
      const side = (region: Box, field: keyof Box): number[] =>
        region[field].map((value, axis) => (axes.includes(axis) ? value : at(block[field], axis + 1)));
      const reads = at(touched, at(index, 0)).map((region) => ({
        operand: 0,
        box: { start: side(region, "start"), shape: side(region, "shape") },
      }));
      const batches = reads.length > 0 ? inGroups(reads, regionsEach) : [[]];
      const bytes = at(block.shape, 0) * groupBytes(block.shape.slice(1));
      return batches.map((batch) =>
        plan.task({
          argument: { block, isFinal: batches.length === 1 },
          reads: batch,
          outputCount: sinks.length,
          memory: { scratch: bytes, output: bytes },
        }),
      );
    });
  return reductions.map(combining).map(
    (combine, place) =>
      new Grid(cuts, (index) =>
        combine(
          partialsAt(index).map(({ task }) => ({ task, index: place })),
          boxAt(cuts, index).shape,
        ),
      ),
  );
}
