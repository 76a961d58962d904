// Random programs that both tilewise and NumPy can run. Their values are small integers and their steps
// exact, so that the two must agree to the bit until the last step.
import fc from "fast-check";
import * as tw from "tilewise";

import { cells, lazy, plainDTypes } from "./cells.js";
import { store } from "./stored.js";

/** Hands out the choices that fast-check drew, so that a failing program shrinks. */
export class Dice {
  #rolls: number[];
  #next = 0;

  constructor(rolls: number[]) {
    this.#rolls = rolls;
  }

  below(limit: number) {
    return (this.#rolls[this.#next++] ?? 0) % Math.max(1, limit);
  }

  between(low: number, high: number) {
    return low + this.below(high - low + 1);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  shuffled(length: number) {
    const left = Array.from({ length }, (_, index) => index);
    return Array.from({ length }, () => left.splice(this.below(left.length), 1)[0]);
  }

  /** Uneven chunks, some of them empty. */
  chunks(shape: readonly number[]) {
    return shape.map((length) => {
      const cuts = [0, ...Array.from({ length: this.below(4) }, () => this.below(length + 1)), length].sort(
        (a, b) => a - b,
      );
      return cuts.slice(1).map((cut, index) => cut - cuts[index]);
    });
  }
}

export const dice = fc
  .array(fc.noBias(fc.nat(10 ** 6)), { minLength: 600, maxLength: 600 })
  .map((rolls) => new Dice(rolls));

/** A lazy array, and the name of the same value in the Python program. */
export interface Term {
  array: any;
  /** The same array, before the lengths that depend on its data were found. */
  unmeasured?: any;
  name: string;
}

export class Program {
  readonly dice: Dice;
  readonly terms: Term[] = [];
  readonly lines: string[] = [];
  readonly values = {};
  /** How many calls were tried, and how many of those gave arrays. */
  readonly calls = { tried: 0, added: 0 };
  /** Whether the operands of calls mostly have lengths that depend on their data. */
  readonly hidesLengths: boolean;

  constructor(given: Dice, hidesLengths = false) {
    this.dice = given;
    this.hidesLengths = hidesLengths;
  }

  /** The same cells, with some lengths unknown if the program hides them. */
  operand(array) {
    if (!this.hidesLengths) return array;
    return array.shape.reduce((hidden, length, axis) => {
      const everyCell = tw.ones(length, { dtype: "bool" });
      if (this.dice.below(3) === 0) return hidden;
      // A mask with no cells leaves nothing to find out.
      if (length === 0) return tw.repeat(hidden, everyCell.astype("int8"), axis);
      return hidden.slice(...Array.from({ length: axis }, () => ":"), everyCell);
    }, array);
  }

  define(array, expression: string): Term {
    const term = { array, name: `t${this.terms.length}` };
    this.lines.push(`${term.name} = np.asarray(${expression})`);
    this.terms.push(term);
    return term;
  }

  /** Adds each array that a call gives, unless the call is refused. */
  async addCall(call: { build: () => any; code: string } | false | undefined) {
    this.calls.tried++;
    if (!call) return;
    try {
      const made = call.build();
      const isOne = made instanceof tw.LazyArray;
      for (const [place, array] of (isOne ? [made] : Object.values<any>(made).slice(0, 4)).entries())
        this.define(
          await array.computeChunkSizes(),
          isOne ? call.code : `${call.code}[${place}]`,
        ).unmeasured = array;
      this.calls.added++;
    } catch (error) {
      if (
        !(error instanceof tw.TilewiseError) ||
        error.code === "INTERNAL" ||
        /computeChunkSizes/.test(error.message)
      )
        throw error;
    }
  }

  /** Mostly one of the latest, so that programs grow deep. */
  someTerm(): Term {
    return this.terms.at(-1 - this.dice.below(this.dice.pick([1, 2, this.terms.length]))) ?? this.terms[0];
  }

  async addSource(shape: number[], shortestTile = 1) {
    const { dice } = this;
    const [dtype, phase] = [dice.pick(plainDTypes), dice.below(97)];
    const length = shape.reduce((total, item) => total * item, 1);
    const values = cells(
      dtype,
      new Int8Array(length).map(
        (_, index) => (((index + phase) * 7919) % 1009) % (dtype === "bool" ? 2 : 13),
      ),
      shape,
    );
    const name = `source${this.terms.length}`;
    this.values[name] = values;
    const chunks = dice.chunks(shape);
    if (length === 0 || shape.length === 0 || dice.below(3) === 0)
      return this.define(lazy(values, { chunks }), name);
    const uri = await store(values, {
      tile: shape.map((item) =>
        dice.between(Math.min(item, shortestTile), Math.ceil(item / dice.pick([1, 4])) + shortestTile),
      ),
      origin: shape.map(() => dice.between(-5, 5)),
      cellOrder: dice.pick(["row-major", "col-major"]),
      tileOrder: dice.pick(["row-major", "col-major"]),
    });
    return this.define(await tw.fromTileDB(uri, { chunks }), name);
  }

  /** Another term, cut to a shape that broadcasts against `shape`. */
  partnerFor(shape: readonly number[]): Term | undefined {
    const { array, name } = this.dice.pick(this.terms);
    if (array.size === 0) return undefined;
    const extra = array.ndim - shape.length;
    const index = array.shape.map((length, axis) => {
      if (axis < extra) return "-1";
      const wanted = shape[axis - extra];
      const start = this.dice.below(length - wanted + 1);
      return length >= wanted ? `${start}:${start + wanted}` : "-1:";
    });
    return index.length === 0
      ? { array, name }
      : { array: array.slice(index.join()), name: `${name}[${index.join()}]` };
  }
}

export type Step = (program: Program, term: Term) => unknown;

export const snake = (name: string) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
export const tuple = (items: readonly unknown[]) => `(${items.map((item) => `${String(item)},`).join("")})`;

export function someAxes({ dice }: Program, rank: number, isSingle = false) {
  if (rank === 0 || dice.below(4) === 0) return null;
  return isSingle ? dice.between(-rank, rank - 1) : dice.shuffled(rank).slice(0, dice.between(1, rank));
}

export function reduce(program: Program, { array, name }: Term, operation: string) {
  if (array.size === 0 && /m(in|ax)/.test(operation)) return;
  const [axis, keepdims] = [
    someAxes(program, array.ndim, operation.includes("arg")),
    program.dice.below(2) === 0,
  ];
  const text = Array.isArray(axis) ? tuple(axis) : (axis ?? "None");
  // tilewise adds in float64, which NumPy does only when told to.
  const isWidened = array.dtype === "float32" && /sum|mean|var|std/.test(operation);
  const call = `np.${operation}(${name}${isWidened ? ".astype('float64')" : ""}, axis=${text}, keepdims=${keepdims ? "True" : "False"})`;
  program.define(tw[operation](array, { axis, keepdims }), isWidened ? `${call}.astype('float32')` : call);
}

export const steps: Record<string, Step> = {
  slice(program, { array, name }) {
    const { dice } = program;
    const bound = (length) => (dice.below(2) === 0 ? "" : String(dice.between(-length - 2, length + 2)));
    const index = array.shape.slice(0, dice.between(1, 4)).flatMap((length) => {
      const choice = dice.below(8);
      if (choice === 0 && length > 0) return String(dice.between(-length, length - 1));
      if (choice === 1) return array.ndim < 4 ? ["None", ":"] : ":";
      if (choice === 2) return `${bound(length)}:${bound(length)}:${dice.pick([1, 2, -1, -3])}`;
      return dice.pick(["1:", ":-1", "::-1", "::2", "2::3", ":"]);
    });
    const text =
      [
        ...(dice.below(5) === 0 && index.every((item) => !/^-?\d+$/.test(item)) ? ["..."] : []),
        ...index,
      ].join() || "None";
    program.define(array.slice(text), `${name}[${text}]`);
  },
  transpose(program, { array, name }) {
    const axes = program.dice.shuffled(array.ndim);
    program.define(array.transpose(axes), `${name}.transpose(${tuple(axes)})`);
  },
  rechunk(program, { array, name }) {
    program.define(array.rechunk(program.dice.chunks(array.shape)), name);
  },
  cast(program, { array, name }) {
    const dtype = program.dice.pick(plainDTypes);
    program.define(array.mod(100).astype(dtype), `(${name} % 100).astype("${dtype}")`);
  },
  scalar(program, { array, name }) {
    const [operation, value] = [
      program.dice.pick(["add", "multiply", "floorDivide", "greater", "maximum"]),
      program.dice.pick([2, 3, 1.5]),
    ];
    program.define(tw[operation](array, value), `np.${snake(operation)}(${name}, ${value})`);
  },
  binary(program, { array, name }) {
    const other = program.partnerFor(array.shape);
    const operation = program.dice.pick(["add", "add", "minimum", "lessEqual", "logicalXor"]);
    if (other)
      program.define(tw[operation](array, other.array), `np.${snake(operation)}(${name}, ${other.name})`);
  },
  difference(program, { array, name }) {
    if (array.ndim === 0 || array.dtype === "bool" || array.dtype === "uint64") return;
    const [first, second] = program.dice.pick([
      ["1:", ":-1"],
      ["..., 2:", "..., :-2"],
      ["::-1", ":"],
    ]);
    program.define(array.slice(first).sub(array.slice(second)), `${name}[${first}] - ${name}[${second}]`);
  },
  where(program, { array, name }) {
    const other = program.partnerFor(array.shape);
    if (other)
      program.define(
        tw.where(array.gt(4), other.array, array),
        `np.where(${name} > 4, ${other.name}, ${name})`,
      );
  },
  reduce(program, term) {
    reduce(program, term, program.dice.pick(["sum", "sum", "max", "min", "argmax", "argmin", "any", "all"]));
  },
};
