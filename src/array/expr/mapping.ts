// How a user's function is laid over its operands.
import { boundingBox, type Box, boxBetween, stopOf } from "../../core/boxes.js";
import type { DType } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import type { UserFunction } from "../../scheduler/serialization/callables.js";
import { boxAt, type Cuts, partAt } from "./cuts.js";

/** The cells that a function sees beyond each end of its block, on one axis. */
export interface Halo {
  readonly before: number;
  readonly after: number;
  /** Whether the operands have been padded by as much. If not, the halo stops at their edges. */
  readonly isPadded: boolean;
}

/** Its cuts keep the parts that have no cells. */
export interface Mapping {
  readonly task: UserFunction;
  /** The blocks of the operands together. */
  readonly cuts: Cuts;
  readonly operandCuts: readonly Cuts[];
  readonly resultCuts: Cuts;
  /** For each axis of `cuts`, the axis of the result that it becomes, unless it is dropped. */
  readonly resultAxes: readonly (number | undefined)[];
  readonly resultDType: DType;
  readonly style: CallStyle;
}

export type CallStyle =
  /** Once for each block, with `details` beside its place. */
  | { readonly kind: "blocks"; readonly details?: object }
  /** The same with a halo, which `trims` says is still there in what the function returns. */
  | { readonly kind: "overlap"; readonly halos: readonly Halo[]; readonly trims: boolean }
  /** Once for each lane along the last axis. */
  | { readonly kind: "lanes" };

/** The block of the operands that gives the cell at a position of the result. */
export function blockIndexAt({ resultAxes, resultCuts }: Mapping, position: readonly number[]): number[] {
  return resultAxes.map((axis) =>
    axis === undefined ? 0 : partAt(at(resultCuts, axis), at(position, axis)),
  );
}

/** What the function gets of an operand. Where that has a single part, the part serves every block. */
export function operandBox({ operandCuts, style }: Mapping, operand: number, index: readonly number[]): Box {
  const cuts = at(operandCuts, operand);
  const core = boxAt(
    cuts,
    cuts.map((positions, axis) =>
      positions.length === 2 ? 0 : at(index, index.length - cuts.length + axis),
    ),
  );
  if (style.kind !== "overlap") return core;
  return boxBetween(
    style.halos.map(({ before, isPadded }, axis) =>
      Math.max(0, at(core.start, axis) - (isPadded ? 0 : before)),
    ),
    style.halos.map(({ before, after, isPadded }, axis) =>
      isPadded
        ? stopOf(core, axis) + before + after
        : Math.min(stopOf(core, axis) + after, at(cuts, axis).at(-1) ?? 0),
    ),
  );
}

/** What the blocks of a box of the result need of an operand. */
export function operandWindow(mapping: Mapping, operand: number, result: Box): Box {
  const last = result.start.map((_, axis) => stopOf(result, axis) - 1);
  return boundingBox(
    operandBox(mapping, operand, blockIndexAt(mapping, result.start)),
    operandBox(mapping, operand, blockIndexAt(mapping, last)),
  );
}
