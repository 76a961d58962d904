// Makes up the arguments of one call, for tilewise and for NumPy at once.
import * as tw from "tilewise";

import { cells, lazy } from "./cells.js";
import { type Dice, type Program, snake, someAxes, type Term, tuple } from "./expressions.js";
import { store } from "./stored.js";

/** A call in both languages. It may give an array, or a list or an object of them. */
export interface Call {
  build: () => any;
  code: string;
}

/** An argument that is written differently in each language. */
export class Both {
  constructor(
    readonly ours: any,
    readonly theirs: string,
  ) {}
}

function inPython(value): string {
  if (value instanceof Both) return value.theirs;
  if (value === null || value === undefined) return "None";
  if (typeof value === "boolean") return value ? "True" : "False";
  if (typeof value === "number" && !Number.isFinite(value)) return `float("${value}")`;
  if (Array.isArray(value)) return tuple(value.map(inPython));
  if (typeof value !== "object") return JSON.stringify(value);
  return Object.entries(value)
    .filter(([, item]) => item !== undefined)
    .map(([name, item]) => `${snake(name)}=${inPython(item)}`)
    .join();
}

function inJavaScript(value) {
  if (value instanceof Both) return value.ours;
  if (Array.isArray(value)) return value.map(inJavaScript);
  if (value === null || typeof value !== "object") return value;
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, inJavaScript(item)]));
}

export const call = (name: string, ...given): Call => ({
  build: () => tw[name](...inJavaScript(given)),
  code: `reference.${snake(name)}(${given.map(inPython).filter(Boolean).join()})`,
});

export const sizeOf = (shape: readonly number[]) => shape.reduce((total, length) => total * length, 1);

export class Caller {
  readonly dice: Dice;
  readonly x: Both;
  readonly shape: number[];
  readonly dtype: string;
  readonly rank: number;
  readonly size: number;

  constructor(
    readonly program: Program,
    { array, unmeasured, name }: Term,
  ) {
    this.dice = program.dice;
    this.x = new Both(unmeasured ?? program.operand(array), name);
    this.shape = [...array.shape];
    this.dtype = array.dtype;
    this.rank = array.ndim;
    this.size = array.size;
  }

  flag = () => this.dice.below(2) === 0;
  axis = () => this.dice.below(this.rank);
  signedAxis = () => this.dice.between(-this.rank, this.rank - 1);
  axes = (isSingle = false) => someAxes(this.program, this.rank, isSingle);
  maybe = (value) => (this.flag() ? value : undefined);
  list = (length: number, make: (index: number) => any) => Array.from({ length }, (_, index) => make(index));
  someShape = (most = 2) =>
    this.list(this.dice.between(0, most), () => this.dice.pick([0, 1, 2, 3, 3, 4, 5]));

  /** An array of scattered whole numbers from `low` to `high`. */
  numbers(shape: number[], low: number, high: number, dtype = "int64"): Both {
    let state = this.dice.below(10 ** 6) + 1;
    const next = () => low + ((state = (state * 48271) % 2147483647) % (high - low + 1));
    return this.given(cells(dtype, new Float64Array(sizeOf(shape)).map(next), shape));
  }

  given(values): Both {
    const name = `given${Object.keys(this.program.values).length}`;
    this.program.values[name] = values;
    return new Both(this.program.operand(lazy(values, { chunks: this.dice.chunks(values.shape) })), name);
  }

  /** Another operand, mostly of the same dtype. */
  other = (shape = this.shape) =>
    this.numbers(
      shape,
      0,
      5,
      this.dtype.includes("time") || this.flag()
        ? this.dtype
        : this.dice.pick(["int8", "uint16", "int64", "float32", "float64"]),
    );

  /** Positions along an axis, lazy or as a list. */
  positions(shape: number[], length: number): Both {
    const places = this.numbers(
      shape,
      -length,
      Math.max(0, length - 1),
      length < 100 ? this.dice.pick(["int8", "int64"]) : "int32",
    );
    return shape.length === 1 && this.flag()
      ? new Both(Array.from(this.program.values[places.theirs].data, Number), places.theirs)
      : places;
  }

  /** An index with arrays in it, or with `isBasic` one without. */
  index(isBasic = false): { ours: any[]; theirs: string } {
    const { dice, shape } = this;
    const text = (piece: string) => new Both(piece, piece);
    const picked = this.someShape();
    const items: Both[] = [];
    let hasMask = false;
    for (let axis = 0; axis < shape.length; axis++) {
      const choice = dice.below(isBasic ? 4 : 9);
      const hasArray = items.some(({ ours }) => typeof ours !== "string");
      if (choice === 0 && shape[axis] > 0)
        items.push(text(String(dice.between(-shape[axis], shape[axis] - 1))));
      else if (choice === 1) items.push(text("None"), text(":"));
      else if (choice < 4 || hasMask || shape[axis] === 0)
        items.push(text(dice.pick([":", "1:", "::-1", "::2", "-2::-3", "1:3"])));
      else if (choice < 7 || hasArray)
        items.push(
          this.positions(
            picked.map((length) => dice.pick([length, length, 1])).slice(dice.below(2)),
            shape[axis],
          ),
        );
      else {
        const mask = this.numbers(shape.slice(axis, axis + dice.between(0, 3)), 0, 1, "bool");
        items.push(mask);
        axis += mask.ours.ndim - 1;
        hasMask = true;
      }
      if (dice.below(6) === 0) break;
    }
    if (items.length === 0 || dice.below(4) === 0) items.push(text("..."));
    return {
      ours: items.map(({ ours }) => ours),
      theirs: `np.s_[${items.map(({ theirs }) => `${theirs},`).join("")}]`,
    };
  }
}

/** A source of the test's own values, in memory or stored. */
export async function addValues(program: Program, values): Promise<Term> {
  const { dice } = program;
  program.values["values"] = values;
  const chunks = dice.chunks(values.shape);
  if (values.data.length === 0 || values.shape.length === 0 || dice.below(6) > 0)
    return program.define(lazy(values, { chunks }), "values");
  const uri = await store(values, { tile: values.shape.map((length) => dice.between(1, length)) });
  return program.define(await tw.fromTileDB(uri, { chunks }), "values");
}
