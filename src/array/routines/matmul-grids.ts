// Chooses the blocks of a matrix product, and the panels of its operands. For two large square matrices, a block and a
// panel are both about 1024 x 1024.
import { balancedShape } from "../../core/boxes.js";
import {
  axisWithin,
  type Grid,
  longestParts,
  regularGrid,
  regularSize,
  wholeAxis,
  wholeGrid,
} from "../../core/grid.js";
import { at, omit, pick, product, range } from "../../core/lists.js";
import type { Node } from "../expr/nodes.js";
import { noAxis } from "../expr/transform.js";
import type { PlanContext } from "../plan/context.js";
import { wholeTiles } from "../plan/pieces.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
import { mergeParts, partShape } from "../plan/regular-grids.js";
import type { MatmulNode } from "./matmul.js";
import { multipliesOwnTranspose } from "./matmul-symmetry.js";
import { dryPlan, planOperands } from "./routine.js";

/** The most cells in a block or a panel. Multiplying two such panels takes about ten times as long as reading them. */
const panelCells = 2 ** 20;
/**
 * A panel is as deep as a tile of the larger operand, within these bounds, before the rows and columns get the rest.
 */
const panelDepth = { least: 256, most: 4096 };
/** A product with up to this many rows or columns does too little arithmetic on each cell to hide the cost of reading it. */
const widestNarrow = 16;

/** Parts are whole tiles, unless a tile has more than this many times the cells that are wanted. */
const toleratedOversize = 2;

export const cellsPerPart = (grid: Grid): number => product(longestParts(grid));

/** One operand of a product: which of its axes are which, and how its cells lie. */
class Factor {
  readonly node: Node;
  readonly batchAxes: readonly number[];
  readonly depthAxes: readonly number[];
  /** The axes of the rows of the left operand, or of the columns of the right one. */
  readonly freeAxes: readonly number[];
  /**
   * Whether its cells lie side by side along the depth. They are read as they lie, and BLAS is told which way that is.
   */
  readonly isDepthFastest: boolean;

  /** The regions in which the operand is best read by itself. */
  readonly regions: Grid;
  readonly #context: PlanContext;
  readonly #tiles: Grid;

  constructor({ inputs, parameters }: MatmulNode, side: "left" | "right", context: PlanContext) {
    const { batchRank, depthRank } = parameters;
    this.node = at(inputs, side === "left" ? 0 : 1);
    const { shape } = this.node;
    const firstDepthAxis = side === "left" ? shape.length - depthRank : batchRank;
    this.batchAxes = range(batchRank);
    this.depthAxes = range(depthRank).map((axis) => firstDepthAxis + axis);
    this.freeAxes = omit(range(shape.length), [...this.batchAxes, ...this.depthAxes]);

    const { work, regions, description } = dryPlan(context, this.node);
    const fastestAxis = description.order.findLast((axis) => at(shape, axis) > 1) ?? noAxis;
    this.isDepthFastest = this.depthAxes.includes(fastestAxis);
    this.regions = regions;
    this.#context = context;
    this.#tiles = wholeTiles(work);
  }

  cellsOn(axes: readonly number[]): number {
    return product(pick(this.node.shape, axes));
  }

  get tileDepth(): number {
    return product(pick(partShape(this.#tiles, this.node.shape), this.depthAxes));
  }

  /** A grid over some axes, whose parts have about `wantedCells` cells. */
  divide(axes: readonly number[], wantedCells: number): Grid {
    const cells = Math.max(1, wantedCells);
    const lengths = pick(this.node.shape, axes);
    const tiles = pick(this.#tiles, axes);
    const takesWholeTiles = product(partShape(tiles, lengths)) <= toleratedOversize * cells;
    const units = takesWholeTiles ? tiles : regularGrid(lengths.map(() => 1));
    const sizes = balancedShape(lengths, units.map(regularSize), cells);
    return units.map((unit, axis) => {
      const length = at(lengths, axis);
      if (sizes[axis] === length) return wholeAxis(length);
      return axisWithin(mergeParts(unit, Math.ceil(at(sizes, axis) / regularSize(unit))), 0, length);
    });
  }

  /** The pipeline that loads the operand's panels, which are the parts of the grid. */
  plan(grid: Grid): PipelinePlan {
    const matrixAxes = this.isDepthFastest
      ? [...this.freeAxes, ...this.depthAxes]
      : [...this.depthAxes, ...this.freeAxes];
    return planOperands(this.#context, [this.node], grid, [...this.batchAxes, ...matrixAxes]);
  }
}

/** The two operands, and a grid over each group of the product's axes. */
export interface MatmulGrids extends Readonly<Record<"batch" | "rows" | "columns" | "depth", Grid>> {
  readonly left: Factor;
  readonly right: Factor;
  /** Whether the right operand is the transpose of the left. The columns then have the grid of the rows. */
  readonly isSymmetric: boolean;
}

/**
 * The grids for a product with a vector, or a matrix that is nearly as narrow. Its time goes on reading the large
 * operand, so that is taken as it lies. It is undefined if the other operand is too wide for that.
 */
function narrowGrids(left: Factor, right: Factor, larger: Factor): MatmulGrids | undefined {
  const smaller = larger === left ? right : left;
  const width = smaller.cellsOn(smaller.freeAxes);
  const batch = pick(larger.regions, larger.batchAxes);
  const depth = pick(larger.regions, larger.depthAxes);
  const long = pick(larger.regions, larger.freeAxes);
  const mostCells = cellsPerPart(batch) * width * Math.max(cellsPerPart(depth), cellsPerPart(long));
  if (width > widestNarrow || mostCells > panelCells || cellsPerPart(larger.regions) > panelCells)
    return undefined;
  const short = wholeGrid(pick(smaller.node.shape, smaller.freeAxes));
  const free = larger === left ? { rows: long, columns: short } : { rows: short, columns: long };
  return { left, right, batch, depth, ...free, isSymmetric: false };
}

export function chooseMatmulGrids(node: MatmulNode, context: PlanContext): MatmulGrids {
  const left = new Factor(node, "left", context);
  const right = new Factor(node, "right", context);
  const larger = product(left.node.shape) >= product(right.node.shape) ? left : right;
  const narrow = narrowGrids(left, right, larger);
  if (narrow) return narrow;
  const isSymmetric = left.freeAxes.length > 0 && multipliesOwnTranspose(node);
  const wantedDepth = Math.max(panelDepth.least, Math.min(larger.tileDepth, panelDepth.most));
  const longestSide = panelCells / Math.min(left.cellsOn(left.depthAxes), wantedDepth);

  // A block is square, unless there are too few columns for that.
  const wantedRows = Math.max(Math.sqrt(panelCells), panelCells / right.cellsOn(right.freeAxes));
  const rows = left.divide(left.freeAxes, Math.min(longestSide, wantedRows));
  const columns = isSymmetric
    ? rows
    : right.divide(right.freeAxes, Math.min(longestSide, panelCells / cellsPerPart(rows)));
  const longerSide = Math.max(cellsPerPart(rows), cellsPerPart(columns));
  const depth = larger.divide(larger.depthAxes, panelCells / longerSide);
  const cellsPerMatrix = Math.max(
    cellsPerPart(rows) * cellsPerPart(columns),
    longerSide * cellsPerPart(depth),
  );
  const batch = larger.divide(larger.batchAxes, panelCells / cellsPerMatrix);
  return { left, right, batch, rows, columns, depth, isSymmetric };
}
