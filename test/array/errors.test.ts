import * as tw from "tilewise";
import { expect, test } from "vitest";

import { failure } from "../support/cells.js";

const x: any = tw.zeros([2, 3]);
const any: any = tw;
const cycle: unknown[] = [];
cycle.push(cycle);

test.each([
  ["SHAPE_MISMATCH", /add: shapes \[2, 3\] and \[2\]/, () => x.add(tw.zeros(2))],
  ["INVALID_AXIS", /sum: axis 2 is out of bounds/, () => x.sum({ axis: 2 })],
  ["INVALID_AXIS", /repeated/, () => x.sum({ axis: [0, -2] })],
  ["INVALID_AXIS", /must name each/, () => x.transpose([0])],
  ["INVALID_ARGUMENT", /an object such as \{ axis/, () => x.sum(0)],
  ["UNKNOWN_OPTION", /"keepDims".*Did you mean "keepdims"/, () => x.sum({ keepDims: true })],
  ["UNKNOWN_OPTION", /Did you mean "correction"/, () => x.std({ ddof: 1 })],
  ["UNKNOWN_OPTION", /Did you mean "memoryLimit"/, () => x.compute({ memory_limit: 1 })],
  ["INVALID_ARGUMENT", /Did you mean "threads"/, () => x.compute({ scheduler: "thread" })],
  ["INVALID_ARGUMENT", /workers must be a whole number from 1/, () => any.configure({ workers: 0 })],
  ["INVALID_ARGUMENT", /"flaot32" is not a dtype. Did you mean "float32"/, () => x.astype("flaot32")],
  ["INVALID_INDEX", /index 3 is out of bounds for axis 1, whose length is 3/, () => x.at(0, 3)],
  ["INVALID_INDEX", /x.slice\("0:1"\).*x.at\(0, 1\)/, () => x.slice(0, 1)],
  ["INVALID_INDEX", /too many indices/, () => x.slice(":, :, :")],
  ["INVALID_INDEX", /"1;2" is not an index/, () => x.slice("1;2")],
  ["INVALID_INDEX", /must not be zero/, () => x.slice("::0")],
  ["INVALID_ARGUMENT", /whole number, not 0.5/, () => x.slice(0.5)],
  ["SHAPE_MISMATCH", /add up to 3, but its length is 2/, () => x.rechunk([[1, 2], 3])],
  ["SHAPE_MISMATCH", /ragged/, () => any.asarray([[1], [2, 3]])],
  [
    "SHAPE_MISMATCH",
    /reaches outside/,
    () => any.asarray({ data: new Int8Array(4), shape: [9], stride: [1], offset: 0 }),
  ],
  ["SHAPE_MISMATCH", /one cell/, () => x.item()],
  ["TOO_LARGE", /nested more than 64/, () => any.asarray(cycle)],
  ["TOO_LARGE", /2\^53/, () => tw.zeros([2 ** 30, 2 ** 30])],
  ["DTYPE_MISMATCH", /bitwiseAnd: .*float64 and an integer/, () => tw.bitwiseAnd(x, 1)],
  ["INVALID_VALUE", /negative integer power/, () => tw.pow(2n, tw.asarray([-1n])).compute()],
  ["INVALID_ARGUMENT", /Await it first/, () => x.add(Promise.resolve(x))],
  ["INVALID_ARGUMENT", /operators do not work/, () => x + 1],
])("%s: %s", async (code, message, call) => {
  expect(await failure(call)).toMatchObject({
    code,
    message: expect.stringMatching(message),
    operation: expect.any(String),
  });
});

test("lazy arrays cannot be changed or awaited, and options are left alone", async () => {
  expect(() => (x.shape[0] = 5)).toThrow(TypeError);
  expect(await x).toBe(x);
  const axis = Object.freeze([1, 0]);
  expect(await x.sum(Object.freeze({ axis })).item(Object.freeze({ workers: 1 }))).toBe(0);
});
