// Reads and checks the arguments that many array functions have.
import type { Shape } from "../../../core/boxes.js";
import { type DType, holdsBigInts, isInteger, isTime } from "../../../core/dtypes.js";
import { invalid, TilewiseError } from "../../../core/errors.js";
import { fitsHeap } from "../../../core/heap.js";
import { at, isList, isPlainObject, range } from "../../../core/lists.js";
import { isRecord, mostAxes } from "../../../core/ndarrays.js";
import { checkInteger, checkOptions, isAbsent } from "../../../core/options.js";
import type { Node } from "../../expr/nodes.js";
import { type LazyArray, nodeOf } from "../../lazy-array.js";
import { ravelNode } from "../../routines/reshape.js";
import { checkAxis } from "./axes.js";
import { chunked, ofDType } from "./results.js";
import { cellsInMemory, integersNode, toLazyArray, toNode } from "./to-array.js";

export type Axes = number | readonly number[];

export interface AxisOptions<Axis = number> {
  readonly axis?: Axis | null | undefined;
}

export type ShapeLike = number | readonly number[];

export interface CastOptions {
  /** Accepted as in the standard. It has no effect, since lazy arrays never change. */
  readonly copy?: boolean | undefined;
}

export interface ReshapeOptions {
  readonly copy?: boolean | null | undefined;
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

/** The most arrays that one call gives. */
const mostArrays = 2 ** 21;
/** About how much heap a lazy array takes, and how much more for each of its axes. */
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

/** The array and the axis to work along. Without an axis, that is the array flattened. */
export function alongOrFlat<D extends DType>(
  operation: string,
  x: LazyArray<D>,
  axis: unknown,
): [LazyArray<D>, number] {
  const array = toLazyArray(operation, x);
  if (isAbsent(axis))
    return [array.ndim === 1 ? array : ofDType(array.dtype, chunked(ravelNode(nodeOf(array)))), 0];
  return [array, checkAxis(operation, axis, array.ndim)];
}

/** The cells of an argument in memory that must be whole numbers. Undefined if it is lazy, or of a dtype that has none. */
export function integersInMemory(
  operation: string,
  role: string,
  given: unknown,
): { numbers: Float64Array; shape: Shape } | undefined {
  const inMemory = cellsInMemory(operation, given);
  if (!inMemory || inMemory.dtype === "bool" || isTime(inMemory.dtype)) return undefined;
  const parameter = `each of ${role}`;
  // Narrower integers are all safe.
  if (!isInteger(inMemory.dtype) || holdsBigInts(inMemory.dtype))
    for (const number of inMemory.numbers) checkInteger(operation, parameter, number);
  return inMemory;
}

/** An int64 node of an argument that must hold whole numbers. */
export function toIntegers(operation: string, role: string, given: unknown): Node {
  const known = integersInMemory(operation, role, given);
  if (known) return integersNode(known.numbers, known.shape);
  const { dtype } = cellsInMemory(operation, given) ?? (given as LazyArray);
  if (isInteger(dtype)) return toNode(operation, given, "int64");
  throw new TilewiseError("DTYPE_MISMATCH", operation, `${role} must be integers, not ${dtype}`, {
    received: dtype,
    remedy: 'Convert them with astype("int64").',
  });
}
