// Slices, flips, transposes, broadcasts and new axes are all one thing: a transform from the positions of a view to the
// positions of its base, in which each axis of the view steps along at most one axis of the base.
//
// For a base of shape [100, 50], NumPy's `x[10:20:2, ::-1].T` is
//   { shape: [50, 5], origin: [10, 49], axes: [1, 0], steps: [-1, 2] }
// so cell [3, 1] of the view is cell [10 + 2 * 1, 49 - 1 * 3] = [12, 46] of the base.
import { type Box, type Shape, wholeBox } from "../../core/boxes.js";
import { at, pick, range, sameItems } from "../../core/lists.js";

export interface Transform {
  readonly shape: Shape;
  /** The position in the base of the view's first cell. */
  readonly origin: readonly number[];
  /** For each axis of the view, the axis of the base that it steps along, or `noAxis`. */
  readonly axes: readonly number[];
  readonly steps: readonly number[];
}

/** Stands for the base axis of a view's axis that has none. Along such an axis the view repeats itself. */
export const noAxis = -1;

/** A transform in normal form: axes that cannot move get `noAxis`, so that equal views have equal transforms. */
export function makeTransform(
  shape: Shape,
  origin: readonly number[],
  axes: readonly number[],
  steps: readonly number[],
): Transform {
  const moves = (axis: number): boolean => at(shape, axis) > 1 && axes[axis] !== noAxis && steps[axis] !== 0;
  return {
    shape,
    origin,
    axes: axes.map((baseAxis, axis) => (moves(axis) ? baseAxis : noAxis)),
    steps: steps.map((step, axis) => (moves(axis) ? step : 0)),
  };
}

/** A view that keeps the base's axes, and takes every `steps`-th cell from the box's start. */
export function boxTransform({ start, shape }: Box, steps = shape.map(() => 1)): Transform {
  return makeTransform(shape, start, range(shape.length), steps);
}

export const identity = (shape: Shape): Transform => boxTransform(wholeBox(shape));

/** A view from the base's first cell, whose axes are the given axes of the base. */
export function axesTransform(shape: Shape, baseRank: number, axes: readonly number[]): Transform {
  const steps = axes.map(() => 1);
  return makeTransform(shape, new Array<number>(baseRank).fill(0), axes, steps);
}

/** Text that is equal for equal transforms. */
export function keyOfTransform({ shape, origin, axes, steps }: Transform): string {
  return `${shape.join()};${origin.join()};${axes.join()};${steps.join()}`;
}

/** Whether a view is a plain box of its base, with the same axes and steps of 1. */
export function isBox({ shape, origin, axes, steps }: Transform): boolean {
  return (
    shape.length === origin.length &&
    shape.every((length, axis) => length <= 1 || (axes[axis] === axis && steps[axis] === 1))
  );
}

export function isIdentity(transform: Transform, baseShape: Shape): boolean {
  const { shape, origin } = transform;
  return sameItems(shape, baseShape) && isBox(transform) && origin.every((position) => position === 0);
}

/** The axes whose length is not 1. */
export const longAxes = (shape: Shape): number[] => range(shape.length).filter((axis) => shape[axis] !== 1);

/** Whether a view differs from its base only in axes of length 1. */
export function onlyChangesUnitAxes({ shape, origin, axes, steps }: Transform, baseShape: Shape): boolean {
  const own = longAxes(shape);
  const ofBase = longAxes(baseShape);
  return (
    sameItems(pick(axes, own), ofBase) &&
    sameItems(pick(shape, own), pick(baseShape, ofBase)) &&
    own.every((axis) => steps[axis] === 1) &&
    origin.every((position) => position === 0)
  );
}

/** The position in the base of a position in the view. */
function basePosition({ origin, axes, steps }: Transform, position: readonly number[]): number[] {
  const result = [...origin];
  for (const [axis, baseAxis] of axes.entries()) {
    if (baseAxis !== noAxis) result[baseAxis] = at(result, baseAxis) + at(steps, axis) * at(position, axis);
  }
  return result;
}

/** The one transform that does what `outer` does to a view made by `inner`. */
export function compose(inner: Transform, outer: Transform): Transform {
  return makeTransform(
    outer.shape,
    basePosition(inner, outer.origin),
    outer.axes.map((middle) => inner.axes[middle] ?? noAxis),
    outer.axes.map((middle, axis) => (inner.steps[middle] ?? 0) * at(outer.steps, axis)),
  );
}

/**
 * The bounding box, in the base, of the cells that a box of some views shows. The views differ only in their origins.
 * Planning spends much of its time here, so the loops are plain.
 */
export function baseBoxOfViews(
  { axes, steps }: Transform,
  origins: readonly (readonly number[])[],
  box: Box,
): Box {
  const start: number[] = [];
  const shape: number[] = [];
  for (let baseAxis = 0; baseAxis < (origins[0] as readonly number[]).length; baseAxis++) {
    let low = Number.MAX_SAFE_INTEGER;
    let high = 0;
    for (const origin of origins) {
      low = Math.min(low, origin[baseAxis] as number);
      high = Math.max(high, origin[baseAxis] as number);
    }
    for (let axis = 0; axis < axes.length; axis++) {
      if (axes[axis] !== baseAxis) continue;
      const step = steps[axis] as number;
      const first = step * (box.start[axis] as number);
      const last = first + step * ((box.shape[axis] as number) - 1);
      low += step < 0 ? last : first;
      high += step < 0 ? first : last;
    }
    start.push(low);
    shape.push(Math.max(0, high + 1 - low));
  }
  return { start, shape };
}

/** The bounding box, in the base, of the cells that a box of the view shows. */
export const baseBox = (transform: Transform, box: Box): Box =>
  baseBoxOfViews(transform, [transform.origin], box);

/** The strides of a view over a base that has the given strides. */
export function viewStrides({ axes, steps }: Transform, strides: readonly number[]): number[] {
  return axes.map((baseAxis, axis) => (baseAxis === noAxis ? 0 : at(steps, axis) * at(strides, baseAxis)));
}

/** The axes of a view from slowest to fastest, given that order for its base. Broadcast axes are slowest. */
export function viewOrder({ axes, steps }: Transform, baseOrder: readonly number[]): number[] {
  const place = (axis: number): number => baseOrder.indexOf(at(axes, axis));
  const stride = (axis: number): number => Math.abs(at(steps, axis));
  return range(axes.length).sort(
    (first, second) => place(first) - place(second) || stride(second) - stride(first),
  );
}
