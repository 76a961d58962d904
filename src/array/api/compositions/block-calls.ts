// Makes the node that calls a user's function on each block of some arrays.
import { type Shape, wholeBox } from "../../../core/boxes.js";
import type { AnyFunction } from "../../../core/calls.js";
import { checkDType, type DataOf, type DType } from "../../../core/dtypes.js";
import { invalid, TilewiseError } from "../../../core/errors.js";
import {
  type AxisGrid,
  axisOfSeries,
  axisOfSizes,
  type Grid,
  partCount,
  stopOfAxis,
  wholeAxis,
} from "../../../core/grid.js";
import { at, isList, largest, maxBy, omit, range } from "../../../core/lists.js";
import { checkShape, mostAxes, type NdArray, type StridedArray } from "../../../core/ndarrays.js";
import { checkInteger } from "../../../core/options.js";
import { formatShape } from "../../../core/sizes.js";
import { checkUserFunction, taskOptionNames, type TaskOptions } from "../../../delayed/delayed.js";
import { checkListable } from "../../chunk-grids.js";
import { unlessEqual } from "../../deferred/length-conflicts.js";
import { type BlockMapping, type CallStyle, operandBoxFor } from "../../expr/block-mapping.js";
import { foreignCells } from "../../expr/casts.js";
import { emptyNode } from "../../expr/constants.js";
import { hasCells, type Node } from "../../expr/nodes.js";
import { boxTransform } from "../../expr/transform.js";
import { view } from "../../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../../lazy-array.js";
import { checkIntegers } from "../support/arguments.js";
import { checkAxes, checkSortedAxes, shapeError } from "../support/axes.js";

export interface MapBlocksOptions<D extends DType = DType> extends TaskOptions {
  /** The dtype of the blocks that the function returns. Default: the first array's. */
  readonly dtype?: D | undefined;
  /** The shape of each returned block; on an axis where that varies, the list of their lengths. */
  readonly chunks?: readonly (number | readonly number[])[] | undefined;
  /** Axes that the function removes. It gets each of them whole. */
  readonly dropAxis?: number | readonly number[] | undefined;
  /** Axes of the result that the function adds. */
  readonly newAxis?: number | readonly number[] | undefined;
}

/** What a user's function may return as a block. */
export type ReturnedBlock<D extends DType> =
  DataOf<D> | StridedArray<DataOf<D>> | Promise<DataOf<D> | StridedArray<DataOf<D>>>;

/** The ndarrays that a user's function gets, one for each array. */
export type BlocksOf<Arrays extends readonly LazyArray[]> = {
  -readonly [Place in keyof Arrays]: NdArray<DataOf<Arrays[Place]["dtype"]>>;
};

/** The chunks of the arrays together, and of each as the function will see it. Axes pair up from the last. */
function alignChunks(
  operation: string,
  arrays: readonly LazyArray[],
  whole: readonly number[],
): { common: Grid; each: Grid[] } {
  const rank = largest(arrays.map(({ ndim }) => ndim));
  const on = (array: LazyArray, axis: number): AxisGrid | undefined => {
    const chunks = chunkGridOf(array)[axis - rank + array.ndim];
    return chunks && whole.includes(axis) ? wholeAxis(stopOfAxis(chunks)) : chunks;
  };
  const common = range(rank).map(
    (axis) =>
      maxBy(
        arrays.flatMap((array) => [on(array, axis)].filter((chunks) => chunks !== undefined)),
        // The operand with the most chunks leads. The half breaks a tie against one that is broadcast.
        (chunks) => partCount(chunks) + (stopOfAxis(chunks) === 1 ? 0 : 0.5),
      ) as AxisGrid,
  );
  const each = arrays.map((array) =>
    array.shape.map((length, own) => {
      const axis = own + rank - array.ndim;
      const chunks = on(array, axis) as AxisGrid;
      const leading = at(common, axis);
      if (length === stopOfAxis(leading)) return leading;
      if (length === 1 || partCount(chunks) === partCount(leading)) return chunks;
      const shapes = arrays.map(({ shape }) => formatShape(shape)).join(" and ");
      throw unlessEqual(
        [[length, stopOfAxis(leading)]],
        new TilewiseError(
          "SHAPE_MISMATCH",
          operation,
          `shapes ${shapes} differ on axis ${axis}, and so do their numbers of chunks`,
          { received: arrays.map(({ shape }) => shape) },
        ),
      );
    }),
  );
  return { common, each };
}

/** The chunks of the result on one axis, where the function changes the lengths of its blocks. */
function declaredChunks(operation: string, declared: unknown, usual: AxisGrid, axis: number): AxisGrid {
  const count = partCount(usual);
  if (!isList(declared))
    return axisOfSeries([{ size: checkInteger(operation, "each length in chunks", declared, 0), count }]);
  if (declared.length === count)
    return axisOfSizes(
      Array.from(declared, (length) => checkInteger(operation, "each length in chunks", length, 0)),
    );
  const problem = `chunks lists ${declared.length} blocks on axis ${axis}, where there are ${count}`;
  throw unlessEqual([[count, declared.length]], shapeError(operation, problem, declared));
}

/** For each axis of the result, the axis of the operands that it comes from, or undefined if it is new. */
function sourcesOfAxes(
  operation: string,
  remaining: readonly number[],
  newAxis: unknown,
  chunks: readonly unknown[] | undefined,
): (number | undefined)[] {
  const sources: (number | undefined)[] = [...remaining];
  // The axes that `chunks` has to spare are new, and come first.
  const spare = range(Math.max(0, (chunks?.length ?? 0) - remaining.length));
  const added = checkIntegers(operation, "newAxis", newAxis ?? spare);
  for (const axis of checkSortedAxes(operation, added, remaining.length + added.length))
    sources.splice(axis, 0, undefined);
  if (!chunks || chunks.length === sources.length) return sources;
  const problem = `chunks has ${chunks.length} entries, but the result has ${sources.length} axes`;
  const remedy = "Name the axes that go in dropAxis.";
  throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: chunks, remedy });
}

export const mappingOptionNames = ["dtype", "chunks", "dropAxis", "newAxis", ...taskOptionNames] as const;

/**
 * The array that a user's function makes of the blocks of some arrays.
 * @param operands Nodes to take the place of the arrays' own, where a halo needs them padded.
 */
export function mapOverBlocks(
  operation: string,
  callee: unknown,
  arrays: readonly LazyArray[],
  { dtype, chunks, dropAxis = [], newAxis, ...taskOptions }: MapBlocksOptions,
  style: CallStyle = { kind: "blocks" },
  operands: readonly Node[] = arrays.map(nodeOf),
): LazyArray {
  if (typeof callee !== "function") throw invalid(operation, "the first argument", "a function", callee);
  if (chunks !== undefined && !(isList(chunks) && chunks.length <= mostAxes))
    throw invalid(operation, "chunks", "the shape of each returned block", chunks);
  const rank = largest(arrays.map(({ ndim }) => ndim));
  const dropped = checkAxes(operation, dropAxis, rank);
  const { common, each } = alignChunks(operation, arrays, dropped);

  const sources = sourcesOfAxes(operation, omit(range(rank), dropped), newAxis, chunks);
  const trims = style.kind === "overlap" && style.trims;
  if (chunks && trims && !sources.includes(undefined))
    throw new TilewiseError("INVALID_ARGUMENT", operation, "chunks needs trim: false, or a new axis");
  const chunkGrid = sources.map((source, axis): AxisGrid => {
    const usual: AxisGrid = source === undefined ? wholeAxis(1) : at(common, source);
    // Trimming a halo leaves the block's own length.
    const keepsLength = !chunks || (trims && source !== undefined);
    return keepsLength ? usual : declaredChunks(operation, chunks[axis], usual, axis);
  });

  const resultDType = checkDType(operation, dtype ?? at(arrays, 0).dtype);
  const mapping: BlockMapping = {
    task: checkUserFunction(operation, callee as AnyFunction, callee.name, taskOptions),
    grid: checkListable(operation, common),
    operandGrids: each.map((own) => checkListable(operation, own)),
    resultGrid: checkListable(operation, chunkGrid),
    resultAxes: range(rank).map((axis) => (sources.includes(axis) ? sources.indexOf(axis) : undefined)),
    resultDType,
    style,
  };
  return new LazyArray(
    mapBlocksNode(mapping, checkShape(operation, chunkGrid.map(stopOfAxis)), operands),
    chunkGrid,
  );
}

/** The node of a mapping, over just the parts of the operands that its blocks need. */
function mapBlocksNode(mapping: BlockMapping, shape: Shape, operands: readonly Node[]): Node {
  const { resultDType } = mapping;
  if (!hasCells({ shape })) return emptyNode(resultDType, shape);
  const inputs = operands.map((operand, place) => {
    const needed = operandBoxFor(mapping, place, wholeBox(shape));
    return hasCells(needed) ? view(operand, boxTransform(needed)) : emptyNode(operand.dtype, needed.shape);
  });
  return foreignCells(resultDType, (dtype) => ({
    kind: "mapBlocks",
    shape,
    dtype,
    inputs,
    mapping,
    origin: shape.map(() => 0),
  }));
}
