import * as tw from "tilewise";
import { expect } from "vitest";

/** An array's values, as the tests and NumPy hand them to each other. */
export interface Cells {
  dtype: string;
  shape: number[];
  data: any;
}

const constructors = {
  bool: Uint8Array,
  int8: Int8Array,
  int16: Int16Array,
  int32: Int32Array,
  int64: BigInt64Array,
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  uint64: BigUint64Array,
  float32: Float32Array,
  float64: Float64Array,
};

export const plainDTypes: any[] = Object.keys(constructors);
export const constructorOf = (dtype: string) => constructors[dtype] ?? BigInt64Array;

export function cells(dtype: string, values: ArrayLike<any>, shape = [values.length]): Cells {
  const Data = constructorOf(dtype);
  const data = new Data(values.length);
  const isBig = Data.name.startsWith("Big");
  if (values instanceof Float64Array && !isBig && dtype !== "bool") {
    data.set(values);
    return { dtype, shape, data };
  }
  for (let cell = 0; cell < data.length; cell++) {
    const value = dtype === "bool" ? Boolean(values[cell]) : values[cell];
    data[cell] = isBig ? BigInt(value) : Number(value);
  }
  return { dtype, shape, data };
}

export const lazy = ({ dtype, shape, data }: Cells, options = {}): any =>
  tw.asarray(data, { dtype: dtype as any, shape, ...options });

/** A typed array whose memory has been transferred. */
export function detached() {
  const data = new Uint8Array(6);
  structuredClone(data.buffer, { transfer: [data.buffer] });
  return data;
}

/** 0 to n - 1, as int64. */
export const count = (n: number, options = {}): any => tw.arange(0, n, 1, { dtype: "int64", ...options });

/** The values at which a dtype's functions are likeliest to go wrong. */
export function edgeValues(dtype: string): any[] {
  if (dtype === "bool") return [0, 1];
  if (dtype.startsWith("float")) {
    const [tiny, huge] = dtype === "float32" ? [1e-45, 3e38] : [5e-324, 1.7e308];
    const magnitudes = [0, tiny, 1e-5, 0.1, 0.5, 1, 1.5, 2, 2.5, 3, 8, 10, 88.5, 1000, 1e10, huge, Infinity];
    return [NaN, ...magnitudes, ...magnitudes.map((value) => -value)];
  }
  if (dtype.includes("time")) return [-(2n ** 63n), -1000n, -61n, -7n, -1n, 0n, 1n, 2n, 59n, 365n, 11016n];
  const bits = BigInt(constructorOf(dtype).BYTES_PER_ELEMENT * 8);
  const top = 2n ** (dtype.startsWith("u") ? bits : bits - 1n) - 1n;
  const positive = [0n, 1n, 2n, 3n, 7n, bits - 1n, bits, 100n, top - 1n, top];
  return dtype.startsWith("u") ? positive : [...positive, -1n, -2n, -7n, -top, -top - 1n];
}

export interface Tolerance {
  /** In units of the last place. */
  ulps?: number;
  absolute?: number;
  ignoreZeroSign?: boolean;
}

function isClose(actual, expected, dtype, { ulps = 0, absolute = 0, ignoreZeroSign = false }: Tolerance) {
  if (Object.is(actual, expected)) return true;
  if (actual === expected) return ignoreZeroSign;
  if (!dtype.startsWith("float") || !Number.isFinite(actual) || !Number.isFinite(expected)) return false;
  const [epsilon, smallest] = dtype === "float32" ? [2 ** -23, 2 ** -149] : [2 ** -52, 2 ** -1074];
  return Math.abs(actual - expected) <= ulps * Math.max(Math.abs(expected) * epsilon, smallest) + absolute;
}

const bytesOf = ({ buffer, byteOffset, byteLength }) => Buffer.from(buffer, byteOffset, byteLength);

/** Compares dtype, shape and values, as declared and as computed. */
export function expectCells(array, computed, expected: Cells, tolerance: Tolerance = {}, label = "") {
  const declared = {
    dtype: array.dtype,
    shape: array.shape.map((length, axis) => length ?? computed.shape[axis]),
    data: computed.data.constructor.name,
    computed: computed.shape,
  };
  expect(declared, label).toEqual({
    dtype: expected.dtype,
    shape: expected.shape,
    data: expected.data.constructor.name,
    computed: expected.shape,
  });
  expect(
    array.chunks.map((lengths, axis) =>
      lengths.reduce((total, length) => total + (length ?? computed.shape[axis]), 0),
    ),
    label,
  ).toEqual(expected.shape);
  if (bytesOf(computed.data).equals(bytesOf(expected.data))) return;
  const wrong = expected.data.findIndex(
    (value, index) => !isClose(computed.data[index], value, expected.dtype, tolerance),
  );
  if (wrong >= 0) expect(computed.data[wrong], `${label} cell ${wrong}`).toBe(expected.data[wrong]);
}

export async function expectArray(
  array,
  expected: Cells,
  options = {},
  tolerance: Tolerance = {},
  label = "",
) {
  expectCells(array, await array.compute(options), expected, tolerance, label);
}

/** Every function that an entry point exports, by name, with those of namespaces such as `random`. */
export function functionsOf(entry: object, prefix = ""): [name: string, call: any][] {
  return Object.entries(entry).flatMap(([name, value]): [string, any][] => {
    if (typeof value === "object" && value !== null) return functionsOf(value, `${prefix}${name}.`);
    return typeof value === "function" && !/^[A-Z]/.test(name) ? [[prefix + name, value]] : [];
  });
}

/** The names of an object's methods, its own and those of its classes. */
export function methodsOf(object: object): string[] {
  const names = new Set<string>();
  for (let owner = object; owner !== Object.prototype; owner = Object.getPrototypeOf(owner)) {
    for (const [name, { value }] of Object.entries(Object.getOwnPropertyDescriptors(owner)))
      if (typeof value === "function" && name !== "constructor") names.add(name);
  }
  return [...names];
}

/** The error that a call throws or rejects with, which must be one of ours. */
export async function failure(call: () => unknown): Promise<any> {
  try {
    await call();
  } catch (error) {
    expect(error).toBeInstanceOf(tw.TilewiseError);
    return error;
  }
  throw new Error("the call succeeded");
}

/** Computes, and gives the run's report beside the value. */
export async function withReport(value, options = {}): Promise<[any, tw.Report]> {
  let report;
  const result = await tw.compute(value, { ...options, onReport: (given) => (report = given) });
  return [result, report];
}

/** The most that the planner puts in a piece of a stage whose tiles are small. */
export const pieceBytes = 2 * 2 ** 20;

/** The most tasks that any one operation of a run took. Those that only hand over arrays in memory do not count. */
export const widestOperation = ({ operations }: tw.Report) =>
  Math.max(0, ...Object.entries(operations).map(([name, { tasks }]) => (name === "asarray" ? 0 : tasks)));

/** Proves that a run over `bytes` of cells had several tasks, and at least two pieces for each on average. */
export function expectPiecesWithinTasks(report: tw.Report, bytes: number) {
  expect(widestOperation(report), "tasks").toBeGreaterThan(2);
  expect(widestOperation(report), "tasks").toBeLessThanOrEqual(bytes / pieceBytes / 2);
}
