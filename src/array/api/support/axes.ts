// Checks of axes, ranks and broadcasting.
import type { Shape } from "../../../core/boxes.js";
import { show, TilewiseError } from "../../../core/errors.js";
import { at, isList, largest, range } from "../../../core/lists.js";
import { checkInteger, isAbsent } from "../../../core/options.js";
import { formatShape } from "../../../core/sizes.js";
import { unlessEqual } from "../../deferred/length-conflicts.js";
import type { Node } from "../../expr/nodes.js";
import { broadcast } from "../../expr/views.js";

/** An axis from 0, given one that may count from the end. */
export function checkAxis(operation: string, value: unknown, rank: number): number {
  const axis = checkInteger(operation, "an axis", value);
  if (axis >= -rank && axis < rank) return axis < 0 ? axis + rank : axis;
  throw new TilewiseError(
    "INVALID_AXIS",
    operation,
    `axis ${axis} is out of bounds for an array with ${rank} ${rank === 1 ? "axis" : "axes"}`,
    { received: axis },
  );
}

/** Distinct axes in the order given. Nothing, or null, means all. */
export function checkAxes(operation: string, value: unknown, rank: number): number[] {
  if (isAbsent(value)) return range(rank);
  const axes = Array.from(isList(value) ? value.slice(0, rank + 1) : [value], (axis) =>
    checkAxis(operation, axis, rank),
  );
  if (new Set(axes).size === axes.length) return axes;
  throw new TilewiseError("INVALID_AXIS", operation, `an axis is repeated in ${show(value)}`, {
    received: value,
  });
}

export const checkSortedAxes = (operation: string, value: unknown, rank: number): number[] =>
  checkAxes(operation, value, rank).sort((first, second) => first - second);

/** The shape that some shapes broadcast to. */
export function commonShape(operation: string, shapes: readonly Shape[]): number[] {
  const rank = largest(shapes.map((shape) => shape.length));
  const groups = range(rank).map((axis) => [
    ...new Set(
      shapes.map((shape) => shape[axis - rank + shape.length] ?? 1).filter((length) => length !== 1),
    ),
  ]);
  const axis = groups.findIndex((lengths) => lengths.length > 1);
  if (axis < 0) return groups.map(([length = 1]) => length);
  const problem = `shapes ${shapes.map(formatShape).join(" and ")} cannot be broadcast together: axis ${axis - rank} has lengths ${at(groups, axis).slice(0, 2).join(" and ")}`;
  throw unlessEqual(groups, shapeError(operation, problem, shapes));
}

/** Refuses an array with too few or too many axes. */
export function checkRank(
  operation: string,
  role: string,
  { shape }: { shape: Shape },
  least: number,
  most = Infinity,
): void {
  if (shape.length >= least && shape.length <= most) return;
  let wanted = `${least} to ${most}`;
  if (most === least) wanted = `${least}`;
  if (most === Infinity) wanted = `at least ${least}`;
  const noun = (most === Infinity ? least : most) === 1 ? "axis" : "axes";
  throw shapeError(
    operation,
    `${role} must have ${wanted} ${noun}, and its shape is ${formatShape(shape)}`,
    shape,
  );
}

export const shapeError = (operation: string, problem: string, received: unknown): TilewiseError =>
  new TilewiseError("SHAPE_MISMATCH", operation, problem, { received });

/** A view of a node in a shape that it must broadcast to. */
export function broadcastChecked(operation: string, node: Node, shape: Shape): Node {
  const added = shape.length - node.shape.length;
  if (added >= 0 && node.shape.every((length, axis) => length === 1 || length === shape[axis + added]))
    return broadcast(node, shape);
  const groups = node.shape.map((length, axis) =>
    length === 1 ? [] : [length, shape[axis + added] ?? length],
  );
  throw unlessEqual(
    groups,
    shapeError(operation, `shape ${formatShape(node.shape)} cannot be broadcast to ${formatShape(shape)}`, [
      node.shape,
      shape,
    ]),
  );
}
