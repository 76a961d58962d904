// The tasks of a gather. Each makes one block: it loads the block's positions, and then one part of the array after
// another, taking from each part the cells whose positions fall in it.
import { addonWith } from "../../core/addon.js";
import type { Memory, StridedBuffer } from "../../core/addon-types.js";
import {
  boundingBox,
  type Box,
  boxOnAxes,
  cellsIn,
  denseStrides,
  joinBoxes,
  ravelIndex,
  type Shape,
  stopOf,
  wholeBox,
} from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import {
  type AxisGrid,
  axisOfBoundaries,
  axisWithin,
  boundariesOf,
  type Grid,
  longestParts,
  partAt,
  partCounts,
  rowMajorGrid,
  stopOfAxis,
} from "../../core/grid.js";
import { at, largest, omit, pick, product, range, sum } from "../../core/lists.js";
import type { Input, TaskResult } from "../../graph/task.js";
import { materialize } from "../expr/nodes.js";
import { noAxis } from "../expr/transform.js";
import { pickAxes } from "../expr/views.js";
import { BlockArray, blockPerBox } from "../plan/block-array.js";
import { collapseAxes } from "../plan/combining.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { wholeTiles } from "../plan/pieces.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
import { fitRegions } from "../plan/regions.js";
import { partsAlong } from "../plan/regular-grids.js";
import { bytesIn } from "../plan/stage.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import type { GatherNode } from "./gather.js";
import { lookUpRows } from "./gather-rows.js";
import { indexPass, positionBytes } from "./index-pass.js";
import { planOperands, routineBlockCells, routineStage } from "./routine.js";

/** An axis along which cells are picked by int64 positions. The part in hand holds `length` cells from `start` on. */
interface Lookup {
  readonly positions: Memory;
  readonly start: number;
  readonly length: number;
  readonly stride: number;
}

/** native/routines/gather.cc */
interface Native {
  /** Copies to each cell of the target the one that the lookups name for it, if the part holds that cell. */
  gatherCells(
    shape: Shape,
    itemSize: number,
    target: StridedBuffer,
    part: StridedBuffer,
    positionStrides: readonly number[],
    lookups: readonly Lookup[],
  ): void;
}

/**
 * Up to this many positions are worth a read for each tile that they fall in, if an axis has no more than `mostTiles`.
 */
const fewPositions = 1024;
const mostTiles = 2 ** 20;
/** One block may need this many times its share of the allowed parts before the index pass stops listing them. */
const toleratedSkew = 16;

export const lookedUpAxes = (follows: readonly number[]): number[] =>
  range(follows.length).filter((axis) => follows[axis] === noAxis);

/** The task's first read gives the positions, and each of the others a part of the array. */
export async function gatherBlock(
  task: StageTask,
  { follows, itemSize: size }: { follows: readonly number[]; itemSize: number },
  box: Box,
): Promise<TaskResult[]> {
  const { shape } = box;
  const lookupShape = task.boxOf(0).shape;
  const lookupStrides = denseStrides(lookupShape).map((stride, axis) =>
    lookupShape[axis] === 1 ? 0 : stride,
  );
  const positions = await task.load(0);
  const block = task.blocks.allocate(cellsIn(box) * size);
  for (let read = 1; read < task.reads.length; read++) {
    const cells = await task.borrow(read);
    const part = task.boxOf(read);
    const strides = denseStrides(part.shape);
    const followingStrides = shape.map((_, axis) => strides[follows.indexOf(axis)] ?? 0);
    const lookups = lookedUpAxes(follows).map((axis, place): Lookup => ({
      positions: at(positions, place).id,
      start: at(part.start, axis),
      length: at(part.shape, axis),
      stride: at(strides, axis),
    }));
    const target: StridedBuffer = [block.id, 0, denseStrides(shape)];
    const source: StridedBuffer = [cells.memory, cells.offset, followingStrides];
    addonWith<Native>().gatherCells(shape, size, target, source, lookupStrides, lookups);
    cells.giveBack();
  }
  return [resultOf(block)];
}

/** Joins the boxes of one axis that lie in neighbouring parts of one region, so that one read serves them. */
function joinNeighbours(boxes: readonly Box[], parts: AxisGrid, regions: AxisGrid): Box[] {
  const joined: Box[] = [];
  for (const box of boxes) {
    const last = joined.at(-1);
    const distanceIn = (grid: AxisGrid): number =>
      last ? partAt(grid, at(box.start, 0)) - partAt(grid, stopOf(last, 0) - 1) : Infinity;
    if (last && distanceIn(parts) === 1 && distanceIn(regions) === 0)
      joined.splice(-1, 1, boundingBox(last, box));
    else joined.push(box);
  }
  return joined;
}

export class GatherPlan {
  /** The grid of the result's blocks. Along the axes that follow the array's, it is the array's own. */
  readonly grid: Grid;
  readonly #node: GatherNode;
  readonly #context: PlanContext;
  readonly #lookedUp: readonly number[];
  /** The axes of the result along which the positions do not vary. */
  readonly #constantAxes: readonly number[];
  readonly #array: PipelinePlan;
  readonly #lookups: PipelinePlan;

  /** With `takesWholeLanes`, the array's regions are whole along the axes that are looked up. */
  constructor(node: GatherNode, context: PlanContext, takesWholeLanes: boolean) {
    const { shape, inputs } = node;
    const { follows } = node.parameters;
    this.#node = node;
    this.#context = context;
    this.#lookedUp = lookedUpAxes(follows);
    this.#constantAxes = range(shape.length).filter((axis) => at(inputs, 1).shape[axis] === 1);
    this.#array = planOperands(context, inputs.slice(0, 1), (work) =>
      fitRegions(work, routineBlockCells, takesWholeLanes ? this.#lookedUp : []),
    );

    const { regions } = this.#array;
    const otherAxes = omit(range(shape.length), follows);
    const followedCells = product(omit(longestParts(regions), this.#lookedUp));
    const otherGrid = rowMajorGrid(pick(shape, otherAxes), routineBlockCells / followedCells);
    this.grid = shape.map(
      (_, axis) => regions[follows.indexOf(axis)] ?? at(otherGrid, otherAxes.indexOf(axis)),
    );
    this.#lookups = planOperands(context, inputs.slice(1), collapseAxes(this.grid, this.#constantAxes));
  }

  get blockCount(): number {
    return product(partCounts(this.grid));
  }

  /** How many places a block looks up, if the positions do not vary along the axes that follow the array's. */
  get rowsPerBlock(): number {
    return product(omit(longestParts(this.grid), this.#node.parameters.follows));
  }

  /** The blocks, where each reads its lanes whole. If the array is small and no source is read, any box is as cheap. */
  overWholeLanes(isSmall: boolean): BlockArray {
    const planBlock = this.#blockPlanner();
    const lanes = [wholeBox(pick(at(this.#node.inputs, 0).shape, this.#lookedUp))];
    const makeBlock = (box: Box): Input => planBlock(box, lanes);
    const readsSources = [this.#array, this.#lookups].some(({ work }) =>
      work.inputs.some(({ source }) => source),
    );
    return new BlockArray(
      this.grid,
      makeBlock,
      isSmall && !readsSources ? blockPerBox(makeBlock) : undefined,
    );
  }

  /**
   * The blocks, where each reads the parts that an index pass finds. Undefined if that is more than `passes` over the
   * array.
   */
  *afterIndexPass(passes: number): Planning<BlockArray | undefined> {
    const parts = pick(this.#partGrid(), this.#lookedUp);
    const blocksSharingParts = product(omit(partCounts(this.grid), this.#node.parameters.follows));
    // Even positions that are in order make each block share a part with the next.
    const partsPerBlock = product(partCounts(parts)) / blocksSharingParts;
    const allowedPerBlock = Math.max(passes * partsPerBlock, 1 + partsPerBlock);
    const { routine } = this.#node;
    const found = yield* indexPass(
      this.#context,
      routine,
      this.#lookups,
      parts,
      toleratedSkew * allowedPerBlock,
    );
    if (sum(found.map((boxes) => boxes?.length ?? Infinity)) > allowedPerBlock * found.length)
      return undefined;

    const planBlock = this.#blockPlanner();
    const counts = partCounts(this.#lookups.regions);
    return new BlockArray(this.grid, (box, index) => {
      const region = index.map((place, axis) => (this.#constantAxes.includes(axis) ? 0 : place));
      const boxes = found[ravelIndex(region, counts)] ?? [];
      const along = at(this.#array.regions, at(this.#lookedUp, 0));
      return planBlock(box, parts.length === 1 ? joinNeighbours(boxes, at(parts, 0), along) : boxes);
    });
  }

  /** How many blocks of the array each block of the result takes, if its rows are looked up directly. */
  get partsPerLane(): number {
    return product(partCounts(pick(this.#array.regions, this.#lookedUp)));
  }

  /** The blocks, where the whole array is held, and each looks its rows up in that. The positions must not vary within a row. */
  *byDirectLookUp(): Planning<BlockArray> {
    const { routine, shape, dtype, inputs, parameters } = this.#node;
    const followed = omit(range(parameters.follows.length), this.#lookedUp);
    const rowAxes = pick(parameters.follows, followed);
    const rowsLast = [...this.#lookedUp, ...followed];
    const parts = pick(this.#array.regions, this.#lookedUp);
    const array = materialize(pickAxes(at(inputs, 0), rowsLast), pick(this.#array.regions, rowsLast));
    const held = yield* this.#context.planNode(array);
    const stage = routineStage(this.#context, routine, lookUpRows, {
      name: "gather",
      pipelines: [this.#lookups],
      details: {
        boundaries: parts.map((axis) => boundariesOf(axis)),
        order: [...omit(range(shape.length), rowAxes), ...rowAxes],
        itemSize: itemSize(dtype),
      },
    });
    const lanes = wholeBox(parts.map(stopOfAxis));
    const partBytes = product(longestParts(held.grid)) * itemSize(dtype);
    return new BlockArray(this.grid, (box) => {
      const lookups = this.#lookupsFor(box);
      const bytes = bytesIn(box, this.#node);
      return stage.addTask({
        argument: box,
        reads: [{ pipeline: 0, box: lookups }],
        inputs: () => held.blocksUnder(joinBoxes(lanes, boxOnAxes(box, rowAxes))).blocks,
        memory: { scratch: this.#bytesOfLookups(lookups) + Math.max(partBytes, bytes), output: bytes },
      });
    });
  }

  /** The box of the positions that a box of the result needs. */
  #lookupsFor(box: Box): Box {
    return {
      start: box.start.map((start, axis) => (this.#constantAxes.includes(axis) ? 0 : start)),
      shape: box.shape.map((length, axis) => (this.#constantAxes.includes(axis) ? 1 : length)),
    };
  }

  #bytesOfLookups(lookups: Box): number {
    return positionBytes * this.#lookedUp.length * cellsIn(lookups);
  }

  /** The grid of the parts that the array is read in: its regions, and for few positions its tiles as well. */
  #partGrid(): Grid {
    const { work, regions } = this.#array;
    const readsSources = work.inputs.some(({ source }) => source);
    if (product(at(this.#node.inputs, 1).shape) > fewPositions || !readsSources) return regions;
    return wholeTiles(work).map((tiles, axis) => {
      const length = at(work.shape, axis);
      if (partsAlong(tiles, length) > mostTiles) return at(regions, axis);
      const boundaries = new Set([
        ...boundariesOf(at(regions, axis)),
        ...boundariesOf(axisWithin(tiles, 0, length)),
      ]);
      return axisOfBoundaries([...boundaries].sort((first, second) => first - second));
    });
  }

  /** A new stage, as a function that plans one block. `parts` are boxes over just the axes that are looked up. */
  #blockPlanner(): (box: Box, parts: readonly Box[]) => Input {
    const { routine, dtype, parameters } = this.#node;
    const { follows } = parameters;
    const stage = routineStage(this.#context, routine, gatherBlock, {
      name: "gather",
      pipelines: [this.#lookups, this.#array],
      details: { follows, itemSize: itemSize(dtype) },
    });
    return (box, parts) => {
      const lookups = this.#lookupsFor(box);
      // In a block's box joined to a part's, each axis of the array is found at this place.
      const places = follows.map((followed, axis) =>
        followed === noAxis ? box.shape.length + this.#lookedUp.indexOf(axis) : followed,
      );
      const reads = parts.map((part) => ({ pipeline: 1, box: boxOnAxes(joinBoxes(box, part), places) }));
      const partBytes = largest(reads.map((read) => bytesIn(read.box, this.#node)));
      return stage.addTask({
        argument: box,
        reads: [{ pipeline: 0, box: lookups }, ...reads],
        memory: { scratch: this.#bytesOfLookups(lookups) + partBytes, output: bytesIn(box, this.#node) },
      });
    };
  }
}
