// A view that keeps its base's axes and steps forward is a strided range on each axis, as a plain slice is. Rewrite
// rules work on views of this form.
import { boundingBox, wholeBox } from "../../core/boxes.js";
import { at } from "../../core/lists.js";
import { baseBox, boxTransform, makeTransform, noAxis, type Transform } from "./transform.js";

/** `length` cells of one axis, taken every `step` from `start` on. */
export interface StridedRange {
  readonly start: number;
  readonly length: number;
  readonly step: number;
}

export const wholeRange = (length: number): StridedRange => ({ start: 0, length, step: 1 });

export const rangeBetween = (start: number, stop: number): StridedRange => ({
  start,
  length: stop - start,
  step: 1,
});

/** The position just past a range's last cell. */
export const stopOfRange = ({ start, length, step }: StridedRange): number => start + (length - 1) * step + 1;

/** How many cells of a range lie before a position. */
export const cellsBefore = ({ start, length, step }: StridedRange, position: number): number =>
  Math.min(length, Math.max(0, Math.ceil((position - start) / step)));

/** The ranges of a view that keeps its base's axes and steps forward. */
export const rangesOfView = ({ shape, origin, steps }: Transform): StridedRange[] =>
  shape.map((length, axis) => ({ start: at(origin, axis), length, step: at(steps, axis) || 1 }));

export const viewOfRanges = (ranges: readonly StridedRange[]): Transform =>
  boxTransform(
    { start: ranges.map(({ start }) => start), shape: ranges.map(({ length }) => length) },
    ranges.map(({ step }) => step),
  );

function greatestCommonDivisor(first: number, second: number): number {
  return second === 0 ? Math.abs(first) : greatestCommonDivisor(second, first % second);
}

/**
 * The smallest strided ranges of a base that hold all the cells of several views of it. For `x[0:5:2]` and
 * `x[10:5:-4]`, which show positions 0, 2, 4 and 10, 6, that is 6 cells from position 0 with step 2.
 * @param allowsStep May refuse a step above 1 on an axis.
 */
export function boundingRanges(
  views: readonly Transform[],
  allowsStep: (axis: number, step: number) => boolean = () => true,
): StridedRange[] {
  const box = views.map((view) => baseBox(view, wholeBox(view.shape))).reduce(boundingBox);
  return box.start.map((start, baseAxis) => {
    let common = 0;
    for (const { origin, axes, steps } of views) {
      common = greatestCommonDivisor(common, at(origin, baseAxis) - start);
      for (const [axis, step] of steps.entries())
        if (axes[axis] === baseAxis) common = greatestCommonDivisor(common, step);
    }
    const step = common > 1 && allowsStep(baseAxis, common) ? common : 1;
    return { start, length: (at(box.shape, baseAxis) - 1) / step + 1, step };
  });
}

/** The same view, taken of some ranges that hold all its cells instead of the whole base. */
export function relativeTo(ranges: readonly StridedRange[], view: Transform): Transform {
  return makeTransform(
    view.shape,
    ranges.map(({ start, step }, baseAxis) => (at(view.origin, baseAxis) - start) / step),
    view.axes,
    view.axes.map((baseAxis, axis) =>
      baseAxis === noAxis ? 0 : at(view.steps, axis) / at(ranges, baseAxis).step,
    ),
  );
}
