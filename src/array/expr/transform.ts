// Slices, flips, transposes, broadcasts and new axes are all one thing: a map from the positions of a view
// to the positions of its source, in which each axis of the view steps along at most one axis of the source.
import { type Box, boxBetween, type Shape } from "../../core/boxes.js";
import { at, range, sameItems } from "../../core/lists.js";

export interface Transform {
  readonly shape: Shape;
  /** The source position of the view's first cell. */
  readonly origin: readonly number[];
  /** For each axis of the view, the source axis that it steps along, or `noAxis`. */
  readonly axes: readonly number[];
  readonly steps: readonly number[];
}

/** Along an axis with no source axis, the view repeats itself. */
export const noAxis = -1;

/** Axes that cannot move get `noAxis`, so that equal views have equal transforms. */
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
    axes: axes.map((source, axis) => (moves(axis) ? source : noAxis)),
    steps: steps.map((step, axis) => (moves(axis) ? step : 0)),
  };
}

/** A view that keeps the source's axes, and takes every `steps`-th cell from the box's start. */
export function boxTransform({ start, shape }: Box, steps = shape.map(() => 1)): Transform {
  return makeTransform(shape, start, range(shape.length), steps);
}

export const identity = (shape: Shape): Transform => boxTransform({ start: shape.map(() => 0), shape });

/** A view from the source's first cell, whose axes are the given source axes. */
export function axesTransform(shape: Shape, sourceRank: number, axes: readonly number[]): Transform {
  return makeTransform(
    shape,
    new Array<number>(sourceRank).fill(0),
    axes,
    axes.map(() => 1),
  );
}

export function keyOfTransform({ shape, origin, axes, steps }: Transform): string {
  return `${shape.join()};${origin.join()};${axes.join()};${steps.join()}`;
}

export function isIdentity({ shape, origin, axes, steps }: Transform, sourceShape: Shape): boolean {
  return (
    sameItems(shape, sourceShape) &&
    shape.every(
      (length, axis) => origin[axis] === 0 && (length <= 1 || (axes[axis] === axis && steps[axis] === 1)),
    )
  );
}

/** The source position of a position in the view. */
export function sourcePosition({ origin, axes, steps }: Transform, position: readonly number[]): number[] {
  const result = [...origin];
  for (const [axis, source] of axes.entries()) {
    if (source !== noAxis) result[source] = at(result, source) + at(steps, axis) * at(position, axis);
  }
  return result;
}

/** The one transform that does what `outer` does to a view made by `inner`. */
export function compose(inner: Transform, outer: Transform): Transform {
  return makeTransform(
    outer.shape,
    sourcePosition(inner, outer.origin),
    outer.axes.map((middle) => inner.axes[middle] ?? noAxis),
    outer.axes.map((middle, axis) => (inner.steps[middle] ?? 0) * at(outer.steps, axis)),
  );
}

/** The smallest box of the source that holds what a box of the view shows. */
export function sourceBox(transform: Transform, box: Box): Box {
  const start = sourcePosition(transform, box.start);
  const stop = start.map((position) => position + 1);
  for (const [axis, source] of transform.axes.entries()) {
    if (source === noAxis) continue;
    const reach = at(transform.steps, axis) * (at(box.shape, axis) - 1);
    if (reach < 0) start[source] = at(start, source) + reach;
    else stop[source] = at(stop, source) + reach;
  }
  return boxBetween(start, stop);
}

/** The strides of a view over a source with the given strides. */
export function viewStrides({ axes, steps }: Transform, strides: readonly number[]): number[] {
  return axes.map((source, axis) => (source === noAxis ? 0 : at(steps, axis) * at(strides, source)));
}
