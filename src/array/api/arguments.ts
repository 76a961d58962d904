// What most array functions do first and last.
import type { DType } from "../../core/dtypes.js";
import { invalid, TaskError, TilewiseError } from "../../core/errors.js";
import { type AxisGrid, longestPart, wholeAxis } from "../../core/grid.js";
import { fitsHeap } from "../../core/heap.js";
import { at, isList, isPlainObject, omit, range } from "../../core/lists.js";
import { checkShape, isRecord, mostAxes } from "../../core/ndarrays.js";
import { checkFlag, checkInteger, checkOptions, isAbsent } from "../../core/options.js";
import { checkChunks } from "../chunk-choice.js";
import type { Node } from "../expr/nodes.js";
import { noAxis } from "../expr/transform.js";
import { pickAxes } from "../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import { ravelNode } from "../routines/reshape.js";
import { toLazyArray } from "./asarray.js";
import { checkAxis } from "./axes.js";

export type Axes = number | readonly number[];

export interface AxisOptions<Axis = number> {
  readonly axis?: Axis | null | undefined;
}

/** Reads a function's later arguments: those that NumPy takes by position or by name, and then the options. */
export function readArguments<const Positional extends string, const Named extends string = never>(
  operation: string,
  given: readonly unknown[],
  positional: readonly Positional[],
  named: readonly Named[] = [],
): Partial<Record<Positional | Named, unknown>> {
  const last = given.at(-1);
  const hasOptions = given.length > positional.length || isRecord(last);
  const values = hasOptions ? given.slice(0, -1) : given;
  if (values.length > positional.length)
    throw new TilewiseError("INVALID_ARGUMENT", operation, "it was given too many arguments");
  const options = checkOptions(
    operation,
    (hasOptions ? last : undefined) as Record<string, unknown> | undefined,
    [...named, ...positional],
  );
  const byPosition = values.flatMap((value, place) =>
    value === undefined ? [] : [[at(positional, place), value] as const],
  );
  const twice = byPosition.find(([name]) => options[name] !== undefined);
  if (twice) throw new TilewiseError("INVALID_ARGUMENT", operation, `${twice[0]} was given twice`);
  return { ...options, ...Object.fromEntries(byPosition) } as Partial<Record<Positional | Named, unknown>>;
}

/** A list of one or more arrays. */
export function checkArrays(operation: string, given: unknown): LazyArray[] {
  if (!isList(given) || given.length === 0)
    throw invalid(operation, "the arrays", "a list of one or more", given);
  return Array.from(given, (array) => toLazyArray(operation, array));
}

/** The most arrays that one call gives, and about how much heap each takes, and each of its axes. */
const mostArrays = 2 ** 21;
const arrayBytes = 1000;
const axisBytes = 150;

/** Refuses to make more lazy arrays at once than the heap holds. */
export function checkArrayCount(operation: string, count: number, rank: number, remedy: string): void {
  if (count <= mostArrays && fitsHeap(count * (arrayBytes + rank * axisBytes))) return;
  throw new TilewiseError(
    "TOO_LARGE",
    operation,
    `it would make ${count} arrays, too many for JavaScript's heap`,
    {
      received: count,
      remedy,
    },
  );
}

/** One number, or a list with one for each of some axes, as a list of what `check` makes of them. */
export function oneOrMore<T>(
  operation: string,
  parameter: string,
  given: unknown,
  check: (operation: string, parameter: string, value: unknown) => T,
): T[] {
  if (!isList(given)) return [check(operation, parameter, given)];
  if (given.length > mostAxes) throw invalid(operation, parameter, `at most ${mostAxes} numbers`, given);
  return Array.from(given, (item) => check(operation, `each of ${parameter}`, item));
}

/** One whole number, or a list of them. */
export const checkIntegers = (
  operation: string,
  parameter: string,
  given: unknown,
  least = -Infinity,
): number[] =>
  oneOrMore(operation, parameter, given, (_, role, value) => checkInteger(operation, role, value, least));

/** A value for each axis, from one for all, a list of them, or an object whose keys are axes. */
export function perAxis(operation: string, parameter: string, given: unknown, rank: number): unknown[] {
  if (isList(given)) {
    if (given.length !== rank)
      throw invalid(operation, parameter, `one value, or one for each of ${rank} axes`, given);
    return Array.from(given);
  }
  if (!isPlainObject(given)) return range(rank).map(() => given);
  const values = new Map(
    Object.entries(given).map(([axis, value]) => [
      checkAxis(operation, /^-?\d+$/.test(axis) ? Number(axis) : axis, rank),
      value,
    ]),
  );
  return range(rank).map((axis) => values.get(axis));
}

/** An array with the given chunks on some axes, and automatic ones on the others. */
export function chunked<D extends DType = never>(
  node: Node,
  chunksOn: (axis: number) => AxisGrid | undefined = () => undefined,
): LazyArray<D> {
  const given = checkShape("tilewise", node.shape).map((_, axis) => chunksOn(axis));
  const choices = given.map((chunks) => (chunks ? Math.max(1, longestPart(chunks)) : "auto"));
  const automatic = given.includes(undefined) ? checkChunks("tilewise", choices, node.shape, node.dtype) : [];
  return new LazyArray(
    node,
    given.map((chunks, axis) => chunks ?? at(automatic, axis)),
  );
}

/** An array with the chunks of `model`, on each axis that is as long as the one that `sourceOf` pairs it with. */
export function derived<D extends DType = never>(
  node: Node,
  model: LazyArray,
  sourceOf: (axis: number) => number | undefined = (axis) => axis,
): LazyArray<D> {
  return chunked(node, (axis) => {
    const source = sourceOf(axis) ?? noAxis;
    return model.shape[source] === node.shape[axis] ? chunkGridOf(model)[source] : undefined;
  });
}

/** The array and the axis to work along. Without an axis, that is the array flattened. */
export function alongOrFlat(operation: string, x: unknown, axis: unknown): [LazyArray, number] {
  const array = toLazyArray(operation, x);
  if (isAbsent(axis)) return [array.ndim === 1 ? array : chunked(ravelNode(nodeOf(array))), 0];
  return [array, checkAxis(operation, axis, array.ndim)];
}

/** The array of a reduction, whose node still has the reduced axes. */
export function reducedArray<D extends DType = never>(
  operation: string,
  node: Node,
  model: LazyArray,
  axes: readonly number[],
  keepdims: unknown,
): LazyArray<D> {
  const kept = omit(range(model.ndim), checkFlag(operation, "keepdims", keepdims, false) ? [] : axes);
  return new LazyArray(
    pickAxes(node, kept),
    kept.map((axis): AxisGrid => (axes.includes(axis) ? wholeAxis(1) : at(chunkGridOf(model), axis))),
  );
}

/** Runs a user's function while a graph is being built. */
export function asUserCode<T>(operation: string, call: () => T): T {
  try {
    return call();
  } catch (error) {
    throw error instanceof TilewiseError ? error : new TaskError(operation, error);
  }
}
