// Finds the sliding windows among the axes of a reduction. In `slidingWindowView(x, 30)`, the last axis and the first
// both step along the one axis of `x`, so the windows overlap, and each cell of `x` need be computed only once.
import { at, range } from "../../../core/lists.js";
import { hasFewTerms } from "../../expr/few-terms.js";
import { baseOf, type Node } from "../../expr/nodes.js";
import { operandsOf, withOperands } from "../../expr/operands.js";
import { reduce, type ReducerName } from "../../expr/reductions.js";
import { makeTransform, noAxis } from "../../expr/transform.js";
import { sliceAxis, transformOfNode, view } from "../../expr/views.js";
import { slideReduction, widestWindow } from "../../routines/sliding-window.js";

/** A window axis of a node, and the axis along which the windows start, each `step` cells after the one before. */
interface Windows {
  readonly axis: number;
  readonly startAxis: number;
  readonly step: number;
}

/** Sliding pays if each cell lies in at least this many windows. */
const leastOverlap = 3;

/** The reducers whose results can be reduced again, so that a box can be taken an axis at a time. */
const separableReducers = new Set<ReducerName>(["sum", "prod", "min", "max"]);
const spreadReducers = new Set<ReducerName>(["deviations", "nanDeviations"]);

/** Whether a step to the next window moves an operand as far as `step` cells within a window do. */
function slidesWith(operand: Node, { axis, startAxis, step }: Windows): boolean {
  const { axes, steps } = transformOfNode(operand);
  return axes[axis] === axes[startAxis] && steps[startAxis] === step * at(steps, axis);
}

/** One operand that is not a constant, if the node has any. Finding all would slow each reduction in a long loop. */
function someOperandOf(node: Node): Node {
  let found = node;
  while (found.kind === "map")
    found = found.inputs.findLast((input) => baseOf(input).kind !== "constant") ?? at(found.inputs, 0);
  return found;
}

function findWindows(node: Node, reducedAxes: readonly number[]): Windows | undefined {
  const { axes, steps } = transformOfNode(someOperandOf(node));
  const candidates = reducedAxes.flatMap((axis) =>
    range(axes.length)
      .filter((startAxis) => startAxis !== axis && axes[axis] !== noAxis && axes[startAxis] === axes[axis])
      .map((startAxis) => ({ axis, startAxis, step: at(steps, startAxis) / at(steps, axis) })),
  );
  return candidates.find((windows) => {
    const { axis, startAxis, step } = windows;
    const width = at(node.shape, axis);
    return (
      Number.isInteger(step) &&
      step > 0 &&
      width <= widestWindow &&
      Math.min(width / step, at(node.shape, startAxis)) >= leastOverlap &&
      operandsOf([node]).every((operand) => slidesWith(operand, windows))
    );
  });
}

/** The cells of all the windows, each just once, along the axis on which the windows start. */
function withoutOverlap(node: Node, { axis, startAxis, step }: Windows): Node {
  const length = (at(node.shape, startAxis) - 1) * step + at(node.shape, axis);
  const shape = node.shape.with(startAxis, length).with(axis, 1);
  return withOperands(node, shape, (operand) => {
    const { origin, axes, steps } = transformOfNode(operand);
    return view(baseOf(operand), makeTransform(shape, origin, axes, steps.with(startAxis, at(steps, axis))));
  });
}

/**
 * A reduction of a node that has cells, made by sliding along those of its axes that are windows. It is undefined if
 * none is, or if the windows are so small that plain arithmetic is quicker.
 */
export function reduceBySliding(name: ReducerName, node: Node, axes: readonly number[]): Node | undefined {
  const longReduced = axes.filter((axis) => node.shape[axis] !== 1);
  const canSlide = separableReducers.has(name) || (spreadReducers.has(name) && longReduced.length === 1);
  const windows = canSlide && node.shape.length > 1 ? findWindows(node, longReduced) : undefined;
  if (!windows || hasFewTerms(node, axes)) return undefined;
  const { axis, startAxis, step } = windows;
  // The other axes go first, since any windows among them would overlap in the blocks of the routine.
  const others = longReduced.filter((other) => other !== axis && other !== startAxis);
  let cells = withoutOverlap(node, windows);
  if (others.length > 0) cells = reduceBySliding(name, cells, others) ?? reduce(name, cells, others);
  const atEveryCell = slideReduction(name, cells, startAxis, at(node.shape, axis));
  const slid = sliceAxis(atEveryCell, startAxis, 0, at(node.shape, startAxis), step);
  return axes.includes(startAxis) ? reduce(name, slid, [startAxis]) : slid;
}
