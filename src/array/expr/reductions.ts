// Makes reduce nodes.
import { type NumberDType, storageOf } from "../../core/dtypes.js";
import { constantLike, positions } from "./constants.js";
import type { Node, ReduceNode } from "./nodes.js";
import { ops } from "./ops.js";

/** The reducers of native/kernels/loops/reducers.cc. `label` is what plans and reports call each. */
const reducers = {
  sum: { label: "sum", findsPosition: false },
  prod: { label: "prod", findsPosition: false },
  min: { label: "min", findsPosition: false },
  max: { label: "max", findsPosition: false },
  argmin: { label: "argmin", findsPosition: true },
  argmax: { label: "argmax", findsPosition: true },
  /** The sum of the squared deviations from the mean. */
  deviations: { label: "var", findsPosition: false },
  nanDeviations: { label: "nanvar", findsPosition: false },
} as const;

export type ReducerName = keyof typeof reducers;

/** A native reducer, for cells that are stored as `type`. */
export interface Reducer {
  readonly name: ReducerName;
  readonly type: NumberDType;
}

export const labelOfReducer = ({ name }: Reducer): string => reducers[name].label;

/** The name by which the addon knows a kernel or a reducer. */
export const nativeName = ({ name, type }: { readonly name: string; readonly type: NumberDType }): string =>
  `${name}:${type}`;

/** What a reducer that finds a position gives for a skipped cell. Among equal values, any other position wins. */
export const noPosition = 2n ** 63n - 1n;

/**
 * A reduction of a node that has cells. The reduced axes stay, with length 1.
 * @param isSkipped For a reducer that finds a position, the cells whose position counts as `noPosition`.
 */
export function reduce(name: ReducerName, node: Node, axes: readonly number[], isSkipped?: Node): ReduceNode {
  const { findsPosition } = reducers[name];
  const inputs = [node];
  if (findsPosition) {
    const places = positions(node.shape, axes);
    inputs.push(isSkipped ? ops.where(isSkipped, constantLike(places, noPosition), places) : places);
  }
  return {
    kind: "reduce",
    shape: node.shape.map((length, axis) => (axes.includes(axis) ? 1 : length)),
    dtype: findsPosition ? "int64" : node.dtype,
    inputs,
    reducer: { name, type: storageOf(node.dtype) },
    axes,
  };
}
