// A task makes one block of a matrix product, reading a panel of each operand at a time along the depth.
import { balancedExtent, type Box, type Shape, wholeBox } from "../../../core/boxes.js";
import { isFloat, itemSize } from "../../../core/dtypes.js";
import { at, inGroups, largest, omit, pick, product, range } from "../../../core/lists.js";
import type { Input } from "../../../graph/task.js";
import { castBits, fold, pickAxes } from "../../expr/build.js";
import {
  boxAt,
  boxesOf,
  countsOf,
  cutBox,
  type Cuts,
  longestParts,
  type Ruler,
  rulersFor,
  widen,
} from "../../expr/cuts.js";
import type { Node, ProductNode } from "../../expr/nodes.js";
import { noAxis } from "../../expr/transform.js";
import { Grid } from "../grids.js";
import type { Planning, StageHost } from "../host.js";
import { extentOf, wholeTiles } from "../pieces.js";
import type { PipelinePlan } from "../pipeline-plan.js";
import { bytesIn, planOperand, probe, RoutinePlan } from "../routine-plan.js";

/** The most cells in a block or a panel. Multiplying takes about ten times as long as reading those. */
const panelCells = 2 ** 20;
/** A product with fewer blocks than this is divided along the depth too, if that is long. */
const wantedTasks = 64;

/** Cuts some axes into parts of about `cells` cells, which are whole tiles unless those are far larger. */
function cutSide(lengths: Shape, tiles: readonly Ruler[], cells: number): Cuts {
  const fitsTiles = product(extentOf(tiles, lengths)) <= 2 * cells;
  const units = fitsTiles ? tiles : rulersFor(lengths.map(() => 1));
  const extent = balancedExtent(
    lengths,
    units.map(({ period }) => period),
    cells,
  );
  return cutBox(
    units.map((unit, axis) =>
      extent[axis] === lengths[axis]
        ? { first: undefined, period: at(lengths, axis) }
        : widen(unit, Math.ceil(at(extent, axis) / unit.period)),
    ),
    wholeBox(lengths),
  );
}

/** One operand: which of its axes are which, and how its cells lie. */
class Factor {
  readonly node: Node;
  readonly batch: readonly number[];
  readonly depth: readonly number[];
  /** Its rows, or its columns. */
  readonly free: readonly number[];
  readonly tiles: readonly Ruler[];
  /** Whether its cells lie along the depth. They are read as they lie, and BLAS is told. */
  readonly runsDeep: boolean;

  constructor({ inputs, batchRank, depthRank }: ProductNode, place: number, host: StageHost) {
    this.node = at(inputs, place);
    const { shape, dtype } = this.node;
    const { feeds, description } = probe(host, this.node);
    this.batch = range(batchRank);
    this.depth = range(depthRank).map((axis) => axis + (place === 0 ? shape.length - depthRank : batchRank));
    this.free = omit(range(shape.length), [...this.batch, ...this.depth]);
    this.tiles = wholeTiles(feeds, shape, itemSize(dtype));
    this.runsDeep = this.depth.includes(description.order.findLast((axis) => at(shape, axis) > 1) ?? noAxis);
  }

  cells(axes: readonly number[]): number {
    return product(pick(this.node.shape, axes));
  }

  cut(axes: readonly number[], cells: number): Cuts {
    return cutSide(pick(this.node.shape, axes), pick(this.tiles, axes), Math.max(1, cells));
  }

  get tileDepth(): number {
    return product(pick(extentOf(this.tiles, this.node.shape), this.depth));
  }

  plan(host: StageHost, cuts: Cuts): PipelinePlan {
    const [slow, fast] = this.runsDeep ? [this.free, this.depth] : [this.depth, this.free];
    return planOperand(host, [this.node], cuts, [...this.batch, ...slow, ...fast]);
  }
}

const cellsOfPart = (cuts: Cuts): number => product(longestParts(cuts));

function chooseCuts(left: Factor, right: Factor): Record<"batch" | "rows" | "columns" | "depth", Cuts> {
  const larger = product(left.node.shape) >= product(right.node.shape) ? left : right;
  const leastDepth = Math.min(left.cells(left.depth), Math.max(256, Math.min(larger.tileDepth, 4096)));
  const longest = panelCells / leastDepth;
  const rows = left.cut(
    left.free,
    Math.min(longest, Math.max(Math.sqrt(panelCells), panelCells / right.cells(right.free))),
  );
  const columns = right.cut(right.free, Math.min(longest, panelCells / cellsOfPart(rows)));
  const widest = Math.max(cellsOfPart(rows), cellsOfPart(columns));
  const depth = larger.cut(larger.depth, panelCells / widest);
  const each = Math.max(cellsOfPart(rows) * cellsOfPart(columns), widest * cellsOfPart(depth));
  return { batch: larger.cut(larger.batch, panelCells / each), rows, columns, depth };
}

export function* planProduct(node: ProductNode, host: StageHost): Planning<Grid> {
  const [left, right] = [new Factor(node, 0, host), new Factor(node, 1, host)];
  const { batch, rows, columns, depth } = chooseCuts(left, right);
  const pipelines = [
    left.plan(host, [...batch, ...rows, ...depth]),
    right.plan(host, [...batch, ...depth, ...columns]),
  ];
  const ranks = { batch: batch.length, rows: rows.length };
  const details = { type: node.dtype, ranks, isLeftTurned: !left.runsDeep, isRightTurned: right.runsDeep };
  const plan = new RoutinePlan(host, "multiply", pipelines, details, { name: "matmul" });

  const cuts = [...batch, ...rows, ...columns];
  const rowsEnd = batch.length + rows.length;
  const blockOver = (block: Box, panels: readonly Box[]): Input => {
    const reads = panels.flatMap((panel) => {
      const side = (operand: number, field: keyof Box): number[] =>
        operand === 0
          ? [...block[field].slice(0, rowsEnd), ...panel[field]]
          : block[field].toSpliced(batch.length, rows.length, ...panel[field]);
      return range(2).map((operand) => ({
        operand,
        box: { start: side(operand, "start"), shape: side(operand, "shape") },
      }));
    });
    const scratch = 2 * largest(reads.map(({ box }) => bytesIn(box, node)));
    return plan.task({ argument: block.shape, reads, memory: { scratch, output: bytesIn(block, node) } });
  };

  const panels = [...boxesOf(depth)];
  // Adding up partial products is waste, unless each has taken in much more than it gives out.
  const worthwhile = left.cells(left.depth) / (8 * Math.max(cellsOfPart(rows), cellsOfPart(columns)));
  const shares = Math.floor(Math.min(wantedTasks / product(countsOf(cuts)), worthwhile, panels.length));
  if (shares <= 1) return new Grid(cuts, (index) => blockOver(boxAt(cuts, index), panels));

  const groups = inGroups(panels, Math.ceil(panels.length / shares));
  const blocks = groups.flatMap((group) => Array.from(boxesOf(cuts), (block) => blockOver(block, group)));
  const store = { cuts: [range(groups.length + 1), ...cuts], blocks };
  const partials: Node = {
    kind: "planned",
    shape: [groups.length, ...node.shape],
    dtype: node.dtype,
    inputs: [],
    store,
  };
  const total = fold("sum", castBits(partials, isFloat(node.dtype) ? "float64" : "int64"), [0]);
  return yield* host.planInstead(
    pickAxes(
      castBits(total, node.dtype),
      node.shape.map((_, axis) => axis + 1),
    ),
  );
}
