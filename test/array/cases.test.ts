// Inputs on which other array libraries have failed their users.
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { count } from "../support/cells.js";

describe.each([true, false])("with optimize: %s", (optimize) => {
  const valuesOf = (x) => x.toArray({ optimize });

  test("negative steps", async () => {
    expect(await valuesOf(count(10, { chunks: 3 }).slice("0::-1"))).toEqual([0n]);
    expect(await valuesOf(count(10, { chunks: 2 }).slice("-11:-7:-2"))).toEqual([]);
  });

  test.each([":0", "6:3", { stop: 0 }])("0 is not taken for absent in %j", async (index) => {
    const x = count(10).slice(index);
    expect([x.shape, (await x.compute({ optimize })).shape]).toEqual([[0], [0]]);
  });

  test("empty chunks", async () => {
    const data = Float64Array.from({ length: 7 * 24 }, (_, index) => index);
    const x = tw.asarray(data, { shape: [7, 24], chunks: [7, [10, 0, 0, 9, 0, 5]] }).rechunk(-1);
    expect([x.chunks, (await x.compute({ optimize })).data]).toEqual([[[7], [24]], data]);
  });

  test("empty arrays", async () => {
    for (const shape of [[0, 1], [0]])
      expect((await tw.ones(shape).add(1).compute({ optimize })).shape).toEqual(shape);
  });

  test("NaN", async () => {
    expect(
      await valuesOf(
        tw.nanargmax(
          tw.asarray(
            [
              [1, NaN],
              [NaN, 2],
            ],
            { chunks: 1 },
          ),
          { axis: 1 },
        ),
      ),
    ).toEqual([0n, 1n]);
    const x = tw.asarray([1, NaN, 2], { chunks: 1 });
    expect([await valuesOf(x.argmax()), await valuesOf(x.max())]).toEqual([1n, NaN]);
  });

  test("ties", async () => {
    expect(
      await valuesOf(
        tw
          .asarray(
            [
              [0, 0, 9, 0],
              [9, 0, 0, 0],
            ],
            { chunks: 2 },
          )
          .argmax(),
      ),
    ).toBe(2n);
    expect(await valuesOf(tw.ones([3000, 3000]).T.slice("::-1").argmax())).toBe(0n);
  });

  test("cancellation", async () => {
    const x = tw.asarray(
      Array.from({ length: 300 }, (_, index) => (index % 3) + 1 + 1e8),
      { chunks: 50 },
    );
    expect(Math.abs((await valuesOf(x.var())) - 2 / 3)).toBeLessThan(1e-7);
  });

  test("a mask that leaves chunks empty", async () => {
    const x = count(4, { chunks: 1 });
    const kept = x.slice(x.ne(0));
    expect(await valuesOf(kept.min())).toBe(1n);
    expect(await valuesOf(kept.std())).toBeCloseTo(0.8164966, 7);
  });

  test("carries", async () => {
    expect((await valuesOf(tw.cumulativeSum(count(12, { chunks: 4 })))).map(Number)).toEqual([
      0, 1, 3, 6, 10, 15, 21, 28, 36, 45, 55, 66,
    ]);
  });

  test("reshape", async () => {
    const reshaped = [
      count(24).reshape([2, 3, 4]).rechunk([1, 1, 4]).reshape([2, 12]),
      count(200, { chunks: 25 }).reshape([25, 8]),
    ];
    for (const x of reshaped) expect((await valuesOf(x)).flat()).toEqual(await valuesOf(count(x.size)));
  });

  test.each(["none", "reflect", "periodic", "nearest", 5])(
    "wide halos, with boundary %s",
    async (boundary) => {
      for (const [x, depth] of [
        [count(100, { chunks: 10 }), 20],
        [tw.zeros([2, 5]), 3],
      ])
        expect(await valuesOf(x.mapOverlap((block) => block, { depth, boundary }))).toEqual(
          await valuesOf(x),
        );
    },
  );

  test("dtypes", async () => {
    expect(
      (await tw.ones([2, 2], { dtype: "float32" }).mean({ axis: 0 }).compute({ optimize })).data,
    ).toBeInstanceOf(Float32Array);
    expect(tw.sin(count(3)).dtype).toBe("float64");
  });

  test("64-bit integers", async () => {
    const first = -72057594037927945n;
    expect(await valuesOf(tw.arange(first, first + 7n, 1n, { chunks: 3 }))).toEqual(
      [0n, 1n, 2n, 3n, 4n, 5n, 6n].map((step) => first + step),
    );
  });

  test("float steps", async () => {
    expect(await valuesOf(tw.arange(0, 1, 0.01, { chunks: 20 }))).toHaveLength(100);
  });
});
