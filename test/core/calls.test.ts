// No argument is dropped: it is used, or the call is refused.
import * as tw from "tilewise";
import * as dask from "tilewise/dask";
import { describe, expect, test } from "vitest";

import { cells, edgeValues, expectArray, failure, functionsOf, lazy, methodsOf } from "../support/cells.js";
import { python } from "../support/python.js";
import { freshPath } from "../support/scripts.js";

const any: any = tw;
const x: any = tw.asarray([
  [1.256, -2.5],
  [3.5, 4.004],
]);
const uri = (await x.toTileDB(freshPath())).uri;

const objects = {
  LazyArray: x,
  PersistedArray: await x.persist(),
  Delayed: tw.delayed(1),
  OpenArray: await tw.openArray(uri),
  GroupBy: tw.groupBy(x, [0, 1]),
  Picture: await x.preview(),
};
const calls: [string, any][] = [
  ...functionsOf(tw),
  ...functionsOf(dask),
  ...Object.entries(objects).flatMap(([kind, object]) =>
    methodsOf(object).map((name): [string, any] => [`${kind}.${name}`, object[name].bind(object)]),
  ),
];

test("every export and method refuses an argument that nothing can use, at any place", async () => {
  const unusable = Symbol("unusable");
  const starts = [[], [x], [x, x], [x, 0], [x, [1, 0]], [x, x, x], [2], [2, 3], [0, 4, 2], ["float32"], [{}]];
  const fillers = [[], [undefined], [{}], [{}, {}], [undefined, undefined, undefined, undefined]];
  const accepted = new Set<string>();
  for (const [name, call] of calls) {
    for (const given of starts.flatMap((start) => fillers.map((filler) => [...start, ...filler]))) {
      // Without an address, this would start a cluster.
      if (name === "connectDask" && given.length === 0) continue;
      try {
        await call(...given, unusable);
        accepted.add(`${name.replace("Persisted", "Lazy")} at ${given.length}`);
      } catch (error) {
        expect(error, name).toBeInstanceOf(tw.TilewiseError);
        expect(error.code, error.stack).not.toBe("INTERNAL");
      }
    }
  }
  // These take any value there.
  expect([...accepted].sort()).toEqual(["Delayed.get at 0", "compute at 0", "delayed at 0"]);
});

test.each([
  [/sum: the options must be an object such as \{ axis.*by name/, () => any.sum(x, 0)],
  [/zeros: .*several lengths, axes or arrays in one list/, () => any.zeros(2, 3)],
  [/abs: it takes at most 1 argument, and was given 2/, () => any.abs(x, x)],
  [/add: it takes at most 1 argument/, () => x.add(1, 2)],
  [/neg: it takes no arguments/, () => x.neg(1)],
  [/ndarray: it takes at most 2/, () => any.ndarray(new Int8Array(4), [2, 2], [1, 2])],
  [/arange: it takes at most 4/, () => any.arange(0, 4, 1, 2, {})],
  [/clip: the limits go either by position or by name/, () => any.clip(x, { min: 0 }, 1)],
  [/reshape: the options/, () => x.reshape([4], 1)],
  [/permuteDims: it takes at most 2/, () => x.transpose([1], 0)],
  [/connectDask: without an address/, () => (dask as any).connectDask({}, { workers: 1 })],
  [/sum: the method was called without its LazyArray/, () => [{}].map(x.sum)],
])("%s", async (message, call) => {
  expect(await failure(call)).toMatchObject({
    code: "INVALID_ARGUMENT",
    message: expect.stringMatching(message),
  });
});

test("a call that gives a promise refuses by rejecting", async () => {
  const refusals = [any.compute(x, {}, 1), x.item({}, 1), x.toTileDB(uri, {}, 1), any.vacuum(uri, {}, 1)];
  for (const refusal of refusals) await expect(refusal).rejects.toThrow(/it takes at most/);
});

test("lengths and axes may be separate arguments of the methods, as in NumPy", async () => {
  expect(any.arange(3).reshape(-1, 1).shape).toEqual([3, 1]);
  expect(any.zeros([2, 3, 4]).transpose(1, 2, 0).shape).toEqual([3, 4, 2]);
  expect(await x.transpose(0, 1).toArray()).toEqual(await x.toArray());
  expect([x.reshape(4), x.reshape([4], { copy: true }), x.transpose()].map(({ shape }) => shape)).toEqual([
    [4],
    [4],
    [2, 2],
  ]);
});

test.each(["float32", "float64", "int8", "uint16", "int32", "int64"])(
  "round takes decimals: %s",
  async (dtype) => {
    const edges = edgeValues(dtype).filter((value) => dtype !== "int64" || Math.abs(Number(value)) < 2 ** 53);
    const values = cells(dtype, [
      ...edges,
      15,
      25,
      55,
      ...(dtype.startsWith("float") ? [2.675, -0.125] : []),
    ]);
    for (const decimals of [-30, -2, -1, 0, 1, 2, 7, 25, 400]) {
      const expected = await python("result = np.round(values, decimals)", { values, decimals });
      await expectArray(tw.round(lazy(values), decimals), expected, {}, {}, `${decimals} decimals`);
      await expectArray(tw.round(lazy(values), { decimals }), expected);
    }
  },
);

describe("as a callback", () => {
  test("every function takes (value, index, list) as one argument", async () => {
    const outcome = (call) =>
      tw.compute(call(), { scheduler: "sync" }).then(
        (value) => value,
        (error) => error.code,
      );
    const cases = [];
    for (const [name, call] of functionsOf(tw)) {
      const alone = await Promise.resolve(x).then(call).catch(String);
      if (alone instanceof tw.LazyArray) cases.push([name, call]);
    }
    expect(cases.length).toBeGreaterThan(90);
    for (const [name, call] of cases)
      expect(await outcome(() => [x, x].map(call)[1]), name).toEqual(await outcome(() => call(x)));
  });

  test("whatever the values are", async () => {
    expect(
      await tw.compute([0.5, 1.26, NaN].map(tw.round)).then((all) => all.map((one) => one.get())),
    ).toEqual([0, 1, NaN]);
    expect([2, 3].map(any.eye).map(({ shape }: any) => shape.join())).toEqual(["2,2", "3,3"]);
    expect([[4], [1, 4]].map(x.reshape, x).map(({ ndim }: any) => ndim)).toEqual([1, 2]);
    expect((await Promise.all([uri, uri].map(any.fromTileDB))).map(String)[1]).toContain("[2, 2]");
  });

  test("reduce gives two", async () => {
    expect(await [x, x, x].reduce(tw.add).toArray()).toEqual(await x.mul(3).toArray());
    expect(await [x, x].reduce(tw.matmul).toArray()).toEqual(await x.matmul(x).toArray());
  });

  test("a valid call that only looks like one keeps its arguments", async () => {
    expect(await tw.clip(1, 0, [1, 0.5]).toArray()).toEqual([1, 0.5]);
    expect(await tw.where(1, 0, [1, 2]).toArray()).toEqual([0, 0]);
    expect(await tw.zeros([1, 1, 2]).with(0, 0, [0, 7]).toArray()).toEqual([[[0, 7]]]);
    expect(tw.zeros([2, 2, 2]).slice(1, 0, [1, 0, 1]).shape).toEqual([3]);
    expect(tw.broadcastShapes(2, 1, [3, 2])).toEqual([3, 2]);
    expect(tw.random.integers(0, 1, [2, 0]).shape).toEqual([2, 0]);
    expect(await tw.einsum(",,i", 2, 1, [3, 2]).toArray()).toEqual([6, 4]);
  });
});

test("exports still travel by name", async () => {
  const { zeros, random } = tw;
  const task = tw.delayed(() =>
    zeros(2)
      .add(random.uniform(2, { low: 1, high: 1 }))
      .sum()
      .item(),
  );
  expect(await task().compute({ scheduler: "processes" })).toBe(2);
});
