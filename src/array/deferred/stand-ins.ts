// Learns what a call will give, before the lengths that depend on the data are known, by making it on stand-ins.
//
// Each unknown length is a variable, and starts with a value of its own, its marker. A check that needs lengths to be
// equal says which (length-conflicts.ts), so a refusal binds variables, and the call is made again until it passes:
//
//   matmul([null, null], [3, 5])   is tried as [1009, 1010] by [3, 5], which binds 1010 to 3,
//                                  and then as [1009, 3] by [3, 5], which gives [1009, 5].
//
// A refusal that binds nothing may be of an index or a window that needs more cells, so larger markers come next.
// The variables that stay free are then set to 0, to 1 and to the most that fits. A length of the result is known if
// none of that moves it. The extremes are what expose a clamp, such as that of the slice "5000:5002".
import type { Shape } from "../../core/boxes.js";
import { TilewiseError } from "../../core/errors.js";
import { evenAxis, type Grid } from "../../core/grid.js";
import { at, largest, lookUp, product, range } from "../../core/lists.js";
import { emptyNode } from "../expr/constants.js";
import { type Node, unknownLength } from "../expr/nodes.js";
import { LazyArray } from "../lazy-array.js";
import { groupsOfError, type LengthGroups } from "./length-conflicts.js";

/** Makes the call, with an array from `standIn` in place of each of its inputs. */
type Attempt<Result> = (standIn: (input: Node, chunkGrid: Grid) => LazyArray) => Result;

/** A value for each variable, and those values that are still markers. Variables bound to each other share one. */
interface Assignment {
  readonly values: readonly number[];
  readonly markers: ReadonlySet<number>;
  /** Whether the axes of unknown length have many chunks, rather than one. Their number is unknown too. */
  readonly isFinelyChunked: boolean;
}

/** An assignment that the call accepts, and what it gives for that. */
interface Solution<Result> {
  readonly assignment: Assignment;
  readonly result: Result;
}

/** The first marker of each try. The first is unlikely to be a real length; the last suits very many axes. */
const firstMarkers = [1009, 2 ** 17 + 1, 2 ** 26 + 1, 2 ** 44 + 1, 3];
/** Up to this length, a finely chunked axis has a chunk for each cell, so that their number is a marker too. */
const mostStandInChunks = 2 ** 12;
/** The large length to try where the largest overflows the result. */
const moderateLength = 2 ** 26;

/** The assignment in which each group's lengths are equal, or undefined if no marker can give way. */
function bind(assignment: Assignment, groups: LengthGroups): Assignment | undefined {
  const markers = new Set(assignment.markers);
  const replacements = new Map<number, number>();
  const current = (length: number): number => {
    const replacement = replacements.get(length);
    return replacement === undefined ? length : current(replacement);
  };
  for (const group of groups) {
    const lengths = group.map(current);
    const target = lengths.find((length) => !markers.has(length)) ?? lengths[0] ?? 0;
    for (const length of lengths)
      if (length !== target && markers.delete(length)) replacements.set(length, target);
  }
  return replacements.size === 0
    ? undefined
    : { ...assignment, values: assignment.values.map(current), markers };
}

/** Writes `null` for each marker in the shapes that an error cites, as the arrays themselves do. */
function withoutMarkers(thrown: unknown, markers: ReadonlySet<number>): unknown {
  if (!(thrown instanceof TilewiseError)) return thrown;
  const hide = (text: string): string =>
    text.replace(/(?<=\[|, )\d+(?=[,\]])/g, (length) => (markers.has(Number(length)) ? "null" : length));
  const hideIn = (value: unknown): unknown => {
    if (Array.isArray(value)) return value.map(hideIn);
    return markers.has(value as number) ? null : value;
  };
  return Object.assign(
    thrown,
    { message: hide(thrown.message), stack: hide(thrown.stack ?? "") },
    thrown.received !== undefined && { received: hideIn(thrown.received) },
  );
}

/** Tries one call on stand-ins for its inputs. */
export class StandIns<Result> {
  readonly #attempt: Attempt<Result>;
  /** For each distinct input, the variable of each of its axes that has one. */
  readonly #variables = new Map<Node, (number | undefined)[]>();
  /** For each variable, the axis that it is the length of. */
  readonly #axes: number[] = [];
  #firstRefusal: { readonly thrown: unknown } | undefined;

  constructor(inputs: readonly Node[], attempt: Attempt<Result>) {
    this.#attempt = attempt;
    for (const input of new Set(inputs)) {
      const variables = input.shape.map((length, axis) =>
        length === unknownLength ? this.#addVariable(axis) : undefined,
      );
      this.#variables.set(input, variables);
    }
  }

  #addVariable(axis: number): number {
    this.#axes.push(axis);
    return this.#axes.length - 1;
  }

  /**
   * The call's results for lengths that it accepts. The first is for ordinary ones, and the others show what can vary.
   * If it accepts none, its first refusal is thrown.
   */
  *results(): Generator<Result, void> {
    for (const first of firstMarkers) {
      const solutions = [this.#solve(first, false), this.#solve(first + this.#axes.length, true)].filter(
        (solution) => solution !== undefined,
      );
      if (solutions.length === 0) continue;
      for (const { result } of solutions) yield result;
      for (const axis of new Set(this.#axes)) yield* this.#atExtremes(at(solutions, 0).assignment, axis);
      return;
    }
    throw this.#firstRefusal?.thrown;
  }

  /** Makes the call, binding variables for as long as its refusals say how. */
  #solve(firstMarker: number, isFinelyChunked: boolean): Solution<Result> | undefined {
    const values = range(this.#axes.length).map((variable) => firstMarker + variable);
    let assignment: Assignment = { values, markers: new Set(values), isFinelyChunked };
    for (;;) {
      try {
        return { assignment, result: this.#call(assignment) };
      } catch (thrown) {
        const bound = bind(assignment, groupsOfError(thrown));
        if (!bound) {
          this.#firstRefusal ??= { thrown: withoutMarkers(thrown, assignment.markers) };
          return undefined;
        }
        assignment = bound;
      }
    }
  }

  /** The results with the free variables of one axis at their least and their most. */
  *#atExtremes(assignment: Assignment, axis: number): Generator<Result, void> {
    const { values, markers } = assignment;
    const moving = new Set(
      values.filter((value, variable) => markers.has(value) && this.#axes[variable] === axis),
    );
    if (moving.size === 0) return;
    const valuesAt = (length: number): number[] =>
      values.map((value) => (moving.has(value) ? length : value));
    const resultAt = (length: number): Result | undefined => {
      try {
        return this.#call({ ...assignment, values: valuesAt(length) });
      } catch {
        return undefined; // What the call refuses says nothing of what it gives.
      }
    };
    const thinnest = valuesAt(1);
    const otherCells = [...this.#variables.keys()].map((input) =>
      product(this.#shapeOf(input, thinnest).filter((length) => length > 0)),
    );
    const most = Math.floor(Number.MAX_SAFE_INTEGER / largest(otherCells, 1));
    for (const lengths of [[0], [1], [most, moderateLength]]) {
      const result = lengths.reduce<Result | undefined>(
        (found, length) => found ?? resultAt(length),
        undefined,
      );
      if (result !== undefined) yield result;
    }
  }

  #shapeOf(input: Node, values: readonly number[]): Shape {
    return lookUp(this.#variables, input).map((variable, axis) =>
      variable === undefined ? at(input.shape, axis) : at(values, variable),
    );
  }

  #call({ values, isFinelyChunked }: Assignment): Result {
    return this.#attempt((input, chunkGrid) => {
      const shape = this.#shapeOf(input, values);
      const chunks = shape.map((length, axis) =>
        input.shape[axis] === unknownLength
          ? evenAxis(length, isFinelyChunked ? Math.ceil(length / mostStandInChunks) : length)
          : at(chunkGrid, axis),
      );
      return new LazyArray(emptyNode(input.dtype, shape), chunks);
    });
  }
}
