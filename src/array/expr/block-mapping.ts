// The geometry of mapBlocks and its kin: which box of each operand goes into each call of a user's function.
import { boundingBox, type Box, boxBetween, stopOf } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { boxAt, type Grid, partAt, partCount, stopOfAxis } from "../../core/grid.js";
import { at } from "../../core/lists.js";
import type { UserFunction } from "../../scheduler/serialization/callables.js";

/** The cells that a function sees beyond each end of its block, on one axis. */
export interface Halo {
  readonly before: number;
  readonly after: number;
  /** Whether the operands have been padded by as much. If not, the halo stops at their edges. */
  readonly isPadded: boolean;
}

/** How a user's function is called for each block of some operands. Its grids include any empty chunks. */
export interface BlockMapping {
  readonly task: UserFunction;
  /** The blocks of the operands, broadcast together. */
  readonly grid: Grid;
  readonly operandGrids: readonly Grid[];
  readonly resultGrid: Grid;
  /** For each axis of `grid`, the axis of the result that it becomes, or undefined if it is dropped. */
  readonly resultAxes: readonly (number | undefined)[];
  readonly resultDType: DType;
  readonly style: CallStyle;
}

export type CallStyle =
  /** The function is called for each block, and gets `details` along with the block's place. */
  | { readonly kind: "blocks"; readonly details?: object }
  /**
   * The function is called for each block with its halo. If `trims`, it returns the halo too, which is then cut off.
   */
  | { readonly kind: "overlap"; readonly halos: readonly Halo[]; readonly trims: boolean }
  /** The function is called for each lane along the last axis. */
  | { readonly kind: "lanes" };

/** The index in `grid` of the block that gives the cell at a position of the result. */
export function blockIndexAt(
  { resultAxes, resultGrid }: BlockMapping,
  position: readonly number[],
): number[] {
  return resultAxes.map((axis) =>
    axis === undefined ? 0 : partAt(at(resultGrid, axis), at(position, axis)),
  );
}

/** The box of an operand that the function gets for one block. An axis that has a single part is broadcast. */
export function operandBox(mapping: BlockMapping, operand: number, index: readonly number[]): Box {
  const { operandGrids, style } = mapping;
  const grid = at(operandGrids, operand);
  const ownIndex = grid.map((parts, axis) =>
    partCount(parts) === 1 ? 0 : at(index, index.length - grid.length + axis),
  );
  const block = boxAt(grid, ownIndex);
  if (style.kind !== "overlap") return block;
  // In a padded operand every cell has moved on by `before`, so the halo starts where the block used to.
  const start = style.halos.map(({ before, isPadded }, axis) =>
    Math.max(0, at(block.start, axis) - (isPadded ? 0 : before)),
  );
  const stop = style.halos.map(({ before, after, isPadded }, axis) =>
    isPadded
      ? stopOf(block, axis) + before + after
      : Math.min(stopOf(block, axis) + after, stopOfAxis(at(grid, axis))),
  );
  return boxBetween(start, stop);
}

/** The box of an operand that all the blocks in a box of the result need together. */
export function operandBoxFor(mapping: BlockMapping, operand: number, result: Box): Box {
  const last = result.start.map((_, axis) => stopOf(result, axis) - 1);
  return boundingBox(
    operandBox(mapping, operand, blockIndexAt(mapping, result.start)),
    operandBox(mapping, operand, blockIndexAt(mapping, last)),
  );
}
