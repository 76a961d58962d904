// A cover is the smallest evenly stepped box of a source that holds several views of it, so that what
// they show can be computed once.
import { boundingBox, wholeBox } from "../../core/boxes.js";
import { at } from "../../core/lists.js";
import { boxTransform, makeTransform, noAxis, sourceBox, type Transform } from "./transform.js";

function greatestCommonDivisor(first: number, second: number): number {
  return second === 0 ? Math.abs(first) : greatestCommonDivisor(second, first % second);
}

/** `allows` may refuse a step above 1 on an axis. */
export function coverOf(
  views: readonly Transform[],
  allows: (axis: number, step: number) => boolean = () => true,
): Transform {
  const hull = views.map((view) => sourceBox(view, wholeBox(view.shape))).reduce(boundingBox);
  const steps = hull.start.map((first, source) => {
    let step = 0;
    for (const view of views) {
      step = greatestCommonDivisor(step, at(view.origin, source) - first);
      for (const [axis, moved] of view.axes.entries())
        if (moved === source) step = greatestCommonDivisor(step, at(view.steps, axis));
    }
    return step > 1 && allows(source, step) ? step : 1;
  });
  return boxTransform(
    { start: hull.start, shape: hull.shape.map((length, axis) => (length - 1) / at(steps, axis) + 1) },
    steps,
  );
}

/** The same view, taken of the cover instead of the source. */
export function relativeTo(cover: Transform, view: Transform): Transform {
  const stepOf = (source: number): number => at(cover.steps, source) || 1;
  return makeTransform(
    view.shape,
    view.origin.map((position, source) => (position - at(cover.origin, source)) / stepOf(source)),
    view.axes,
    view.axes.map((source, axis) => (source === noAxis ? 0 : at(view.steps, axis) / stepOf(source))),
  );
}
