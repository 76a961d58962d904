// Makes up calls that are nearly right: the manual's signatures, filled mostly with plausible values and now and then
// with wrong or extreme ones. Every text is a name in the working folder, so no call can reach another place.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { inspect } from "node:util";

import * as tw from "tilewise";

import { detached } from "./cells.js";
import type { Dice } from "./expressions.js";
import { checkout, freshPath } from "./scripts.js";

export const key = "sEcReT-KeY-0123456789-abcdefghij";
export const password = "sEcReT-password";

/** Whether anything in the text is a secret, as text or as a list of its bytes. */
export const holdsSecret = (text: string) => /sEcReT|115,\s+69,\s+99,\s+82|73 45 63 52/.test(text);

interface Signature {
  positional: string[];
  options: string[];
}

const manual = ["functions", "reference"]
  .map((page) => readFileSync(join(checkout, "docs", `${page}.md`), "utf8"))
  .join("\n");
const runOptions =
  "scheduler workers memoryLimit signal retries progress optimize spillDirectory onReport trace";

/** What the generated pages do not spell out. */
const ownSignatures: Record<string, Signature[]> = {
  canCast: [{ positional: ["type", "to"], options: [] }],
  with: [{ positional: ["indices", "other"], options: [] }],
};

/** The signatures that the generated pages give for a function or a method. */
export function signaturesOf(name: string): Signature[] {
  if (Object.hasOwn(ownSignatures, name)) return ownSignatures[name];
  const written = [...manual.matchAll(new RegExp(`\`${name}\\(([^\`]*)\\)\``, "g"))];
  const names = (text = "") => text.replace("...RunOptions", runOptions).match(/\w+/g) ?? [];
  const signatures = written.map(([, parameters]) => {
    const [positional, options] = parameters.split("{");
    return { positional: names(positional), options: names(options) };
  });
  return signatures.length > 0 ? signatures : [{ positional: [], options: ["dtype", "correction", "fill"] }];
}

const cycle: unknown[] = [];
cycle.push(cycle, cycle);
const loop: any = {};
loop.self = loop;
const nested = (depth: number, wrap) => Array.from({ length: depth }).reduce(wrap, 1);

export const grid = tw.arange(6).reshape(2, 3);
const square = tw.asarray([
  [0n, 1n],
  [1n, 0n],
]);
export const masked = grid.slice(grid.gt(1));
/** Far too large to compute, in chunks far too many to list. */
export const huge = tw.ones([2 ** 26, 2 ** 26], { chunks: 1 });
export const arrays = [
  grid,
  grid,
  masked,
  grid.slice(tw.asarray([true, true])),
  tw.arange(3n),
  tw.asarray([true, false]),
  tw.zeros([0, 3], { dtype: "uint8" }),
  tw.asarray(BigUint64Array.of(0n, 2n ** 64n - 1n)),
  tw.asarray([NaN, Infinity, -0], { dtype: "float32" }),
  tw.asarray([new Date(0), new Date(NaN)]),
  tw.ones([], { dtype: "timedelta64[as]" }),
  tw.ones(Array.from({ length: 64 }, () => 1)),
  huge,
];

/** What a library that clones deeply makes of a lazy array. */
const clonedArray = Object.assign(Object.create(tw.LazyArray.prototype), grid, {
  [inspect.custom]: () => "a clone",
});

const wrong: unknown[] = [
  ...[undefined, null, true, false, Symbol("s"), () => 1, Promise.resolve(1), /x/, new Error("e")],
  ...[
    NaN,
    Infinity,
    -Infinity,
    -0,
    -1,
    0,
    1,
    1.5,
    65,
    5e-324,
    1e308,
    2 ** 31,
    2 ** 32,
    2 ** 53 - 1,
    -(2 ** 53),
  ],
  ...[
    0n,
    3n,
    -1n,
    2n ** 53n,
    2n ** 63n,
    -(2n ** 63n),
    10n ** 400n,
    tw.float(NaN),
    new Date(NaN),
    new Date(8.64e15),
  ],
  ...[
    "",
    " ",
    "0",
    "auto",
    ":",
    "...",
    "int8",
    "__proto__",
    "constructor",
    "a\0b",
    "\ud800",
    "x".repeat(100_000),
  ],
  ...[
    [],
    [[]],
    [null],
    [1, [2]],
    ["a"],
    [2 ** 53 - 1],
    [-1, -1],
    [0.5],
    new Array(3),
    new Array(2 ** 32 - 1),
  ],
  ...[
    {},
    Object.create(null),
    { length: 2 ** 32 },
    { 0: -1 },
    { toString: null },
    JSON.parse('{"__proto__": 1}'),
  ],
  ...[cycle, loop, nested(5000, (inner) => [inner]), nested(60, (inner) => [inner, inner])],
  ...[new Map([[1, 2]]), new Set([1]), new WeakMap(), Object(1), new Proxy({}, {}), AbortSignal.abort()],
  ...[new Uint8Array(0), new BigInt64Array(2), new DataView(new ArrayBuffer(8)), new SharedArrayBuffer(8)],
  ...[detached(), detached().buffer, { data: detached(), shape: [6], stride: [1], offset: 0 }],
  { data: new Int8Array(1), shape: [2 ** 50], stride: [0], offset: 0 },
  { data: [1], shape: [2], stride: [-1], offset: NaN },
  ...[tw.delayed(1), tw.LazyArray, tw.sum, clonedArray, ...arrays],
  ...[
    { key },
    [{ key }],
    [[{ key }]],
    [["key", key]],
    new Map([["key", key]]),
    Buffer.from(key),
    [Buffer.from(key)],
  ],
  ...[{ storageOptions: { "vfs.s3.aws_secret_access_key": password } }, Object.assign([], { key })],
  Object.assign(() => 1, { key }),
  Object.assign(new Date(0), { key }),
];

const schema = {
  dimensions: [{ name: "d", dtype: "int32", domain: [0, 5], tile: 2, filters: ["zstd"] }],
  attributes: [
    {
      name: "a",
      dtype: "int8",
      valuesPerCell: 1,
      nullable: false,
      fill: 0,
      filters: [{ name: "positiveDelta", window: 8 }],
      enumeration: { name: "e", dtype: "string", values: ["p", "q"], ordered: true },
    },
  ],
  ...{ sparse: false, cellOrder: "row-major", tileOrder: "col-major", capacity: 2, allowsDuplicates: false },
  ...{ offsetsFilters: "(gzip, 1)", currentDomain: [[0, 3]] },
};

/** An array that calls read and write, and may ruin. */
export const stored = freshPath();
await grid.toTileDB(stored);

const same = (value) => value;
const dtypes = ["float64", "float64", "float32", "int8", "uint64", "bool", "datetime64[D]"];

/** Values that suit parameters and options of these names. A function of the dice gives a new one each time. */
const plausibleByNames: Record<string, unknown[] | ((dice: Dice) => unknown)> = {
  "x y other condition values labels weights bins repeats prepend append sorter": [
    ...arrays,
    ...arrays.map(() => square),
    2,
    [0, 1],
  ],
  arrays: [[grid], [grid, grid], [masked, masked], [huge], grid],
  data: [Float64Array.of(1, 2, 3, 4, 5, 6), { "": new Float64Array(2) }, [[1], [2]], masked],
  blocks: [[[grid], [grid]]],
  "axis axis1 axis2 source destination dropAxis newAxis k offset shift decimals": [0, 0, 1, -1],
  "shape shapes repetitions windowShape size factors tile maxShape": [[2, 3], [2, 3], [6], [1, 1], [], 2],
  indices: [square, 0, ":", "1:, ::-1", [0, 1], { start: 1 }, grid.gt(1), null],
  axes: [[1, 0], 1],
  chunks: [1, -1, "auto", "1KiB", [1, 2], [[1, 1], 3]],
  "dtype to type kind items": dtypes,
  "uri from": (dice) => dice.pick([stored, stored, freshPath(), pathToFileURL(stored)]),
  target: (dice) => dice.pick([stored, freshPath(), freshPath()]),
  "file trace spillDirectory module python": () => freshPath(),
  "task transform chunk aggregate combine progress onReport": [same],
  reduction: [tw.sum],
  value: [1, tw.delayed(Float64Array.of(1, 2, 3, 4, 5, 6))],
  subscripts: ["ij", "ij,ij", "...->..."],
  schema: [schema],
  range: [[0, 1]],
  ranges: [
    [],
    [
      [0, 0],
      [0, 1],
    ],
  ],
  entries: [{ units: "m", sizes: Int8Array.of(1) }],
  mode: ["constant", "reflect", "linear_ramp", "median", "r", "w", "fragments", "commits"],
  "scheduler ifExists method side indexing extent boundary":
    "sync replace update lower right ij written periodic".split(" "),
  "filters name attribute exportName": ["zstd", ""],
  key: [key],
  "storageOptions storage_options": [{ "vfs.s3.aws_secret_access_key": password }, { key }],
  memoryLimit: ["64MiB", 1],
  "keepdims endpoint descending stable invert right density trim trimExcess includeInitial": [true, false],
  "rowvar bias sparse equalNan copy pure local optimize compute": [true, false],
  q: [0.5, [0, 1]],
};
const plausible = new Map(
  Object.entries(plausibleByNames).flatMap(([names, values]) =>
    names.split(" ").map((name) => [name, values]),
  ),
);

/** The value with one of its parts, at any depth, replaced by a wrong one. */
function spoiled(dice: Dice, value: any): unknown {
  const isContainer = Array.isArray(value) || value?.constructor === Object;
  const names = isContainer ? Object.keys(value) : [];
  if (names.length === 0 || dice.below(4) === 0) return dice.pick(wrong);
  const name = dice.pick(names);
  return Object.assign(Array.isArray(value) ? [...value] : { ...value }, {
    [name]: spoiled(dice, value[name]),
  });
}

/** The arguments of one call, of which about one is wrong. */
export function argumentsFor(dice: Dice, signatures: Signature[]): unknown[] {
  const { positional, options } = dice.pick(signatures);
  const chosen = options.length === 0 ? [] : Array.from({ length: dice.below(4) }, () => dice.pick(options));
  // Where an option is required, it is the first.
  const named = dice.below(2) === 0 ? [...options.slice(0, 1), ...chosen] : chosen;
  const valueFor = (name: string) => {
    const choices = plausible.get(name) ?? [1, 2, 3];
    const value = Array.isArray(choices) ? dice.pick(choices) : choices(dice);
    return dice.below(positional.length + named.length + 1) === 0 ? spoiled(dice, value) : value;
  };
  const given = positional.map(valueFor);
  if (named.length > 0) given.push(Object.fromEntries(named.map((name) => [name, valueFor(name)])));
  const change = dice.below(12);
  if (change === 0) return given.slice(0, dice.below(given.length));
  return change <= 2 ? [...given, dice.pick(wrong)] : given;
}
