// Matrix products, which stand behind matmul, einsum and their kin. The left input's axes are batch, rows and depth,
// and the right's are batch, depth and columns; each of those may be several axes, or none.
//
// A task makes one block of the result. It goes along the depth a pair of panels at a time, and has BLAS add their
// product to the block. matmul-grids.ts chooses the blocks and the panels.
import { addonWith, bundledLibrary } from "../../core/addon.js";
import type { Memory } from "../../core/addon-types.js";
import {
  type Box,
  boxOnAxes,
  cellsIn,
  joinBoxes,
  ravelIndex,
  type Shape,
  wholeBox,
} from "../../core/boxes.js";
import { type DType, isInteger, itemSize } from "../../core/dtypes.js";
import { boxesOf, evenAxis, partCounts, stopOfAxis } from "../../core/grid.js";
import { copyBox, denseLayout } from "../../core/layouts.js";
import { at, inGroups, largest, product, range } from "../../core/lists.js";
import { accumulatorDType } from "../../core/promotion.js";
import { withoutPausing } from "../../core/steps.js";
import type { Input, TaskResult } from "../../graph/task.js";
import { castBits } from "../expr/casts.js";
import { emptyNode } from "../expr/constants.js";
import { type BlockStore, hasCells, type Node, plannedNode, type RoutineNode } from "../expr/nodes.js";
import { reduce } from "../expr/reductions.js";
import { wholeRange } from "../expr/strided-ranges.js";
import { pickAxes } from "../expr/views.js";
import { BlockArray, otherOutput } from "../plan/block-array.js";
import type { PlanContext, Planning } from "../plan/context.js";
import { fewestTasks, leastTaskBytes, wantedTasks } from "../plan/regions.js";
import { bytesIn } from "../plan/stage.js";
import type { ViewRule } from "../rewrite/view-rule.js";
import { type Borrowed, resultOf, type StageTask } from "../run/stage-task.js";
import { cellsPerPart, chooseMatmulGrids, type MatmulGrids } from "./matmul-grids.js";
import { type Routine, routineNode, routineStage } from "./routine.js";

/** `count` products of dense matrices. A transposed matrix lies in memory as its transpose. */
interface Products extends Readonly<Record<"count" | "rows" | "columns" | "depth", number>> {
  readonly isLeftTransposed: boolean;
  readonly isRightTransposed: boolean;
  /** Whether to add to the result, rather than overwrite it. */
  readonly adds: boolean;
  /** Whether the right matrix is the transpose of the left, so that the upper triangle of the result is enough. */
  readonly isSymmetric: boolean;
}

type Panel = Pick<Borrowed, "memory" | "offset">;

/** native/routines/matmul.cc */
interface Native {
  loadBlas(path: string): void;
  multiplyMatrices(type: string, products: Products, left: Panel, right: Panel, result: Memory): void;
  /** Copies the upper triangle of each of `count` square matrices to the lower. */
  mirrorTriangles(count: number, side: number, itemSize: number, matrices: Memory): void;
}

interface Contraction {
  readonly batchRank: number;
  readonly depthRank: number;
}

export type MatmulNode = RoutineNode<Contraction>;

/** Adding up partial products is overhead, so each spans a depth of this many times the shorter side of its block, or more. */
const depthPerPartial = { perSide: 8, least: 64 };

/** BLAS may round otherwise for memory that is aligned otherwise, so a panel starts on a multiple of this many cells. */
const panelAlignment = 16;

/** The product of two nodes of float32, float64 or int64. */
export function matmulNodes(left: Node, right: Node, batchRank: number, depthRank: number): Node {
  const shape = [
    ...left.shape.slice(0, left.shape.length - depthRank),
    ...right.shape.slice(batchRank + depthRank),
  ];
  if (!hasCells(left) || !hasCells(right)) return emptyNode(left.dtype, shape);
  return routineNode(matmulRoutine, { shape, dtype: left.dtype }, [left, right], { batchRank, depthRank });
}

/** A view passes to the batch, the rows and the columns, and the depth stays whole. */
const views: ViewRule<MatmulNode> = {
  rangesOfInputs({ inputs, parameters: { batchRank, depthRank } }, ranges) {
    const leftShape = at(inputs, 0).shape;
    const firstColumnAxis = leftShape.length - depthRank;
    const depth = leftShape.slice(firstColumnAxis).map(wholeRange);
    return [
      [...ranges.slice(0, firstColumnAxis), ...depth],
      [...ranges.slice(0, batchRank), ...depth, ...ranges.slice(firstColumnAxis)],
    ];
  },
};

interface MatmulDetails extends Pick<Products, "isLeftTransposed" | "isRightTransposed"> {
  readonly dtype: DType;
  readonly batchRank: number;
  readonly rowRank: number;
}

interface MatmulArgument {
  /** The shape of the task's block. */
  readonly shape: Shape;
  /**
   * Where the block lies, if the product is symmetric. One on the diagonal reads only left panels, and one above it
   * has its transpose as a second result.
   */
  readonly place: "diagonal" | "above" | undefined;
}

/** The task's reads are pairs of a left and a right panel. */
async function multiplyPanels(
  task: StageTask,
  { dtype, batchRank, rowRank, ...transposes }: MatmulDetails,
  { shape, place }: MatmulArgument,
): Promise<TaskResult[]> {
  const native = addonWith<Native>();
  // Integers have a loop of our own.
  if (!isInteger(dtype)) native.loadBlas(bundledLibrary("libopenblas"));
  const count = product(shape.slice(0, batchRank));
  const rows = product(shape.slice(batchRank, batchRank + rowRank));
  const columns = product(shape.slice(batchRank + rowRank));
  const block = task.blocks.allocate(product(shape) * itemSize(dtype));
  const isSymmetric = place === "diagonal";
  const panelOf = ({ memory, offset }: Borrowed): Panel => ({ memory, offset });
  for (let read = 0; read < task.reads.length; read += isSymmetric ? 1 : 2) {
    const left = await task.borrow(read, panelAlignment);
    const right = isSymmetric ? left : await task.borrow(read + 1, panelAlignment);
    const depth = cellsIn(task.boxOf(read)) / count / rows;
    const products = { count, rows, columns, depth, ...transposes, adds: read > 0, isSymmetric };
    native.multiplyMatrices(dtype, products, panelOf(left), panelOf(right), block.id);
    left.giveBack();
    right.giveBack();
  }
  if (isSymmetric) native.mirrorTriangles(count, rows, itemSize(dtype), block.id);
  if (place !== "above") return [resultOf(block)];
  const transpose = task.blocks.allocate(block.bytes);
  const box = wholeBox([count, rows, columns]);
  copyBox(box, itemSize(dtype), denseLayout(transpose.id, box, [0, 2, 1]), denseLayout(block.id, box));
  return [resultOf(block), resultOf(transpose)];
}

/** A new stage, as a function that plans the blocks of the product over some panels, which are boxes on the depth axes. */
function blockPlanner(
  node: MatmulNode,
  context: PlanContext,
  { left, right, batch, rows, columns, depth, isSymmetric }: MatmulGrids,
): (panels: readonly Box[]) => BlockArray {
  const stage = routineStage(context, matmulRoutine, multiplyPanels, {
    name: "matmul",
    pipelines: [left.plan([...batch, ...rows, ...depth]), right.plan([...batch, ...depth, ...columns])],
    details: {
      dtype: node.dtype,
      batchRank: batch.length,
      rowRank: rows.length,
      isLeftTransposed: !left.isDepthFastest,
      isRightTransposed: right.isDepthFastest,
    },
  });
  // These are the axes of each operand, in a block's box joined to a panel's.
  const resultAxes = range(node.shape.length);
  const depthAxes = range(depth.length).map((axis) => resultAxes.length + axis);
  const operandAxes = [
    [...resultAxes.slice(0, batch.length + rows.length), ...depthAxes],
    resultAxes.toSpliced(batch.length, rows.length, ...depthAxes),
  ];
  const addTask = (block: Box, panels: readonly Box[], place?: MatmulArgument["place"]): Input => {
    const sides = place === "diagonal" ? operandAxes.slice(0, 1) : operandAxes;
    const reads = panels.flatMap((panel) => {
      const joined = joinBoxes(block, panel);
      return sides.map((axes, pipeline) => ({ pipeline, box: boxOnAxes(joined, axes) }));
    });
    const outputCount = place === "above" ? 2 : 1;
    const panelBytes = largest(reads.map(({ box }) => bytesIn(box, node)));
    const memory = { scratch: sides.length * panelBytes, output: outputCount * bytesIn(block, node) };
    return stage.addTask({ argument: { shape: block.shape, place }, reads, outputCount, memory });
  };
  return (panels) => {
    const blocks: BlockArray = new BlockArray([...batch, ...rows, ...columns], (block, index) => {
      if (!isSymmetric) return addTask(block, panels);
      const row = index.slice(batch.length, -columns.length);
      const column = index.slice(-columns.length);
      const distance = ravelIndex(column, partCounts(rows)) - ravelIndex(row, partCounts(rows));
      if (distance >= 0) return addTask(block, panels, distance === 0 ? "diagonal" : "above");
      return otherOutput(blocks.block([...index.slice(0, batch.length), ...column, ...row]), 1);
    });
    return blocks;
  };
}

/** The sum of partial products, which lie along a first axis. It is taken in 64 bits. */
function sumOfPartials({ shape, dtype }: MatmulNode, store: BlockStore<Input>): Node {
  const total = reduce("sum", castBits(plannedNode(dtype, store), accumulatorDType(dtype)), [0]);
  return pickAxes(castBits(total, dtype), range(shape.length + 1).slice(1));
}

function* plan(node: MatmulNode, context: PlanContext): Planning<BlockArray[]> {
  const grids = chooseMatmulGrids(node, context);
  const planBlocks = blockPlanner(node, context, grids);
  const { batch, rows, columns, depth } = grids;
  const grid = [...batch, ...rows, ...columns];
  const panels = [...boxesOf(depth)];

  // A result of few blocks is divided along the depth too, if that is long.
  const shorterSide = Math.min(cellsPerPart(rows), cellsPerPart(columns));
  const leastDepth = Math.max(depthPerPartial.perSide * shorterSide, depthPerPartial.least);
  const worthwhile = product(depth.map(stopOfAxis)) / leastDepth;
  const bytes = largest(node.inputs.map((input) => bytesIn(wholeBox(input.shape), input)));
  const taskCount = Math.min(wantedTasks, Math.max(fewestTasks, bytes / leastTaskBytes));
  const shareCount = Math.floor(Math.min(taskCount / product(partCounts(grid)), worthwhile, panels.length));
  if (shareCount <= 1) return [planBlocks(panels)];

  const shares = inGroups(panels, Math.ceil(panels.length / shareCount));
  const blocks = shares.flatMap((share) => withoutPausing(planBlocks(share).allBlocks()));
  return [
    yield* context.planNode(sumOfPartials(node, { grid: [evenAxis(shares.length, 1), ...grid], blocks })),
  ];
}

export const matmulRoutine: Routine<Contraction> = { name: "matmul", views, plan, tasks: [multiplyPanels] };
