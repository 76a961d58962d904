// What an error about shapes says of the lengths that would have been accepted. With that, the lengths of stand-ins
// for arrays of unknown length are solved for rather than guessed: see stand-ins.ts.
import type { Shape } from "../../core/boxes.js";
import type { TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";

/** Groups of lengths, each of which should have been all the same. */
export type LengthGroups = readonly (readonly number[])[];

const groupsByError = new WeakMap<object, LengthGroups>();

/** Notes that an error would not have arisen if the lengths in each group were equal. */
export function unlessEqual(groups: LengthGroups, error: TilewiseError): TilewiseError {
  groupsByError.set(error, groups);
  return error;
}

/** Notes that an error would not have arisen if some shapes were equal. No lengths can mend different ranks. */
export function unlessSameShapes(shapes: readonly Shape[], error: TilewiseError): TilewiseError {
  const first = at(shapes, 0);
  if (shapes.some((shape) => shape.length !== first.length)) return error;
  return unlessEqual(
    first.map((_, axis) => shapes.map((shape) => at(shape, axis))),
    error,
  );
}

/** The groups that were noted for something thrown, if any were. */
export const groupsOfError = (thrown: unknown): LengthGroups => groupsByError.get(thrown as object) ?? [];
