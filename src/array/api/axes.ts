import type { Shape } from "../../core/boxes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { isList, largest, range } from "../../core/lists.js";
import { checkInteger } from "../../core/options.js";
import { formatShape } from "../../core/sizes.js";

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
  if (value === undefined || value === null) return range(rank);
  const axes = Array.from(isList(value) ? value.slice(0, rank + 1) : [value], (axis) =>
    checkAxis(operation, axis, rank),
  );
  if (new Set(axes).size === axes.length) return axes;
  throw new TilewiseError("INVALID_AXIS", operation, `an axis is repeated in ${show(value)}`, {
    received: value,
  });
}

export function broadcastShapes(operation: string, shapes: readonly Shape[]): number[] {
  const rank = largest(shapes.map((shape) => shape.length));
  return range(rank).map((axis) => {
    const [length = 1, other] = new Set(
      shapes.map((shape) => shape[axis - rank + shape.length] ?? 1).filter((item) => item !== 1),
    );
    if (other === undefined) return length;
    const problem = `shapes ${shapes.map(formatShape).join(" and ")} cannot be broadcast together: axis ${axis - rank} has lengths ${length} and ${other}`;
    throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shapes });
  });
}
