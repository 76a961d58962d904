// The seams of the engine, used as a maintainer would: a new routine, a new storage format, and wider cells. These tests
// load src/ rather than the built package, and so run on the calling thread.
import { describe, expect, test } from "vitest";

import * as tw from "../../src/index.js";
import { constant } from "../../src/array/expr/constants.js";
import { guard, ops } from "../../src/array/expr/ops.js";
import { WriteAction } from "../../src/array/io/write-action.js";
import { LazyArray, nodeOf } from "../../src/array/lazy-array.js";
import { batchedRoutine } from "../../src/array/routines/batched.js";
import { routines } from "../../src/array/routines/registry.js";
import { addon } from "../../src/core/addon.js";
import { wholeBox } from "../../src/core/boxes.js";
import { regularAxis, wholeGrid } from "../../src/core/grid.js";
import { copyBox, copyBytes, denseLayout } from "../../src/core/layouts.js";
import { formats } from "../../src/formats.js";

const sync = { scheduler: "sync" } as const;
const wrap = (node) => new LazyArray(node, wholeGrid(node.shape));
const cellsOf = async (array, options = {}) =>
  Array.from((await array.compute({ ...sync, ...options })).data);

describe("arithmetic on nodes", () => {
  const x = constant("test", 1, "float64", [2, 3]);
  const column = constant("test", 1, "float64", [2, 1]);
  const counts = constant("test", 1, "int64", [2, 3]);
  const flags = ops.less(x, 2);

  test.each([
    ["subtract", () => ops.subtract(x, column), "the shapes [2, 3] and [2, 1]"],
    ["add", () => ops.add(x, counts), "the dtypes float64 and int64"],
    ["where", () => ops.where(flags, counts, x), "the dtypes int64 and float64"],
    ["where", () => ops.where(flags, column, 0), "the shapes [2, 3] and [2, 1]"],
    ["where", () => ops.where(counts, x, 0), "a condition of int64"],
    ["guard", () => guard(column, flags, "no"), "the shapes [2, 3] and [2, 1]"],
  ])("%s refuses operands that differ (%#)", (name, build, difference) => {
    expect(build).toThrow(
      `${name} on nodes neither broadcasts nor promotes, and its operands have ${difference}`,
    );
    expect(build).toThrow("applyOperation");
  });
});

test("the addon says how much room some cells lack", () => {
  expect(() => addon().hashColumn(3, new BigUint64Array(2), new Uint8Array(3), 1)).toThrow(
    "room for 3 cells of size 8, which take 24 bytes, and found 16 bytes",
  );
});

describe("a batched routine", () => {
  let itemsSeen = 0;
  /** For each lane, its weighted sum, and its first `kept` cells backwards. */
  const summarise = batchedRoutine({
    name: "summarise",
    coreRanks: [1, 1],
    outputs: (_inputs, { kept }) => [
      { coreShape: [], dtype: "float64" },
      { coreShape: [kept], dtype: "float64" },
    ],
    run(count, inputs, outputs, { kept }) {
      itemsSeen += count;
      const [length] = inputs[0].coreShape;
      const [values, weights] = inputs.map(({ memory }) => {
        const cells = new Float64Array(count * length);
        copyBytes(cells.byteLength, cells, 0, memory, 0);
        return cells;
      });
      const sums = new Float64Array(count);
      for (const [cell, value] of values.entries()) sums[Math.floor(cell / length)] += value * weights[cell];
      const heads = new Float64Array(count * kept).map(
        (_, cell) => values[Math.floor(cell / kept) * length + kept - 1 - (cell % kept)],
      );
      for (const [output, cells] of [sums, heads].entries())
        copyBytes(cells.byteLength, outputs[output].memory, 0, cells, 0);
    },
  });
  routines.set(summarise.name, summarise);

  const shape = [30, 50, 800];
  const values = tw.random.integers(0, 99, shape, { seed: 1 }).astype("float64");
  const weights = tw.broadcastTo(tw.arange(800).astype("float64"), shape);
  const call = (kept = 3, x = values, w = weights) =>
    summarise.call([nodeOf(x), nodeOf(w)], { kept }).map(wrap);
  const expected = [values.mul(weights).sum({ axis: 2 }), values.slice("..., 2::-1")];

  test.each([true, false])(
    "gives all its outputs from one call for each item, with optimize %s",
    async (optimize) => {
      itemsSeen = 0;
      let report;
      const computed = await tw.compute(call(), { ...sync, optimize, onReport: (given) => (report = given) });
      expect(computed.map(({ data }) => Array.from(data))).toEqual(
        await Promise.all(expected.map((x) => cellsOf(x))),
      );
      expect(itemsSeen).toBe(1500);
      expect(report.tasks).toBeGreaterThan(8);
    },
  );

  test.each([
    ["the first output", "4:6, ::10", undefined, 10],
    ["the second output", undefined, "7, 20:10:-5, 1:", 2],
    ["both outputs", "4:6, 0", "5:8, 2, ::2", 8],
  ])("computes only the items that slices of %s need", async (_name, first, second, items) => {
    const sliced = (arrays) =>
      [first, second].flatMap((index, output) => (index ? arrays[output].slice(index) : []));
    itemsSeen = 0;
    const computed = await tw.compute(sliced(call()), sync);
    expect(itemsSeen).toBe(items);
    expect(computed.map(({ data }) => Array.from(data))).toEqual(
      await Promise.all(sliced(expected).map((x) => cellsOf(x))),
    );
  });

  test("is one call where it is written twice, and two where the options differ", async () => {
    itemsSeen = 0;
    await tw.compute([call()[0], call()[1], call(4)[1]], sync);
    expect(itemsSeen).toBe(3000);
  });

  test("takes a lane longer than a block, no batch axes, and an empty batch", async () => {
    const long = tw.ones([2 ** 20 + 1]);
    expect(await cellsOf(call(1, long, long)[0])).toEqual([2 ** 20 + 1]);
    expect(call(3, values.slice("0:0"), weights.slice("0:0")).map((x) => x.shape)).toEqual([
      [0, 50],
      [0, 50, 3],
    ]);
    expect(() => call(3, values.slice("..., :0"), weights.slice("..., :0"))).toThrow(
      /cannot make cells from an input.*shape \[30, 50, 0\].*constant \(expr\/constants.ts\)/,
    );
    expect(() => call(3, values, weights.slice("1:"))).toThrow(
      "cannot take shape [29, 50, 800] as its input 1",
    );
  });
});

describe("a storage format that is not TileDB", () => {
  const shape = [1200, 900];
  const layout = {
    shape,
    tiles: [regularAxis(100, 100), regularAxis(50, 50)],
    cellOrder: [1, 0],
    tileOrder: [1, 0],
  };
  const whole = (cells) => denseLayout(cells, wholeBox(shape));
  const stored = new Float64Array(1200 * 900).map((_, cell) => cell);
  const written = new Float64Array(stored.length);

  const source = {
    ...layout,
    ...{ dtype: "float64", identity: "ramp", fileIdentity: "ramp", uri: "ramp", member: "" },
    ...{ isRemote: false, hasNativeReader: false, tileCost: 40_000, storedTiles: layout.tiles },
    memoryFor: () => ({ readBytes: 0, openBytes: 0 }),
    serialize: () => ({ format: "typed array", data: undefined }),
    open: () => ({
      async read(box, memory) {
        copyBox(box, 8, denseLayout(memory, box, layout.cellOrder), whole(stored));
      },
    }),
  };
  formats.set("typed array", {
    deserializeSource: () => source,
    openWriter: () => ({
      async write(box, [memory]) {
        copyBox(box, 8, whole(written), denseLayout(memory, box, layout.cellOrder));
        return box.shape[0] * box.shape[1];
      },
    }),
  });
  const x = wrap({ kind: "source", shape, dtype: "float64", inputs: [], source });

  function writing(array, events) {
    const sink = {
      ...layout,
      name: "toTypedArray",
      slabBytes: { least: 2 ** 20, most: 2 ** 21 },
      memoryFor: () => 0,
      serialize: source.serialize,
      commit: async (receipts) =>
        events.push(`commit ${receipts.length} slabs of ${receipts.reduce((a, b) => a + b)} cells`),
      abandon: async () => events.push("abandon"),
    };
    return new WriteAction("toTypedArray", "ramp", [array], async (arrays) => ({
      sink,
      nodes: arrays.map(nodeOf),
    }));
  }

  test("is read only where a slice reaches", async () => {
    let report;
    const row = await cellsOf(x.add(1).slice("150, 60:63"), { onReport: (given) => (report = given) });
    expect(row).toEqual([135_061, 135_062, 135_063]);
    expect(report.bytesRead).toBe(40_000);
    expect(await x.T.sum().item(sync)).toBe((stored.length * (stored.length - 1)) / 2);
  });

  test("is written in slabs, and committed with their receipts", async () => {
    const events = [];
    await tw.compute(writing(x.neg(), events), sync);
    expect(events).toEqual(["commit 9 slabs of 1080000 cells"]);
    expect(written.findIndex((value, cell) => value !== -cell)).toBe(-1);
  });

  test("is abandoned if a task fails", async () => {
    const events = [];
    const failing = x.mapBlocks(() => Promise.reject(new Error("no block")));
    await expect(tw.compute(writing(failing, events), sync)).rejects.toThrow("no block");
    expect(events).toEqual(["abandon"]);
  });
});

test("the machine and the copies take cells of 16 bytes", () => {
  const [rows, columns] = [70, 90];
  const cells = new Float64Array(2 * rows * columns).map((_, half) => half);
  const program = addon().compileProgram([
    { action: "load", buffer: 0, itemSize: 16 },
    { action: "store", buffer: 1, arguments: [0] },
    { action: "constant", bytes: new Uint8Array(Float64Array.of(1.5, -2).buffer) },
    { action: "store", buffer: 2, arguments: [2] },
  ]);
  const layout = { memory: cells, start: [0, 0], offset: 0, strides: [columns, 1] };
  const views = [{ buffer: 0, origin: [0, 0], axes: [1, 0], steps: [1, 1] }];
  for (const isTransposed of [false, true]) {
    const outputs = [new Float64Array(cells.length), new Float64Array(cells.length)];
    const input = { cells: { layout }, itemSize: 16, isTransposed, views };
    const targets = outputs.map((memory) => [memory, 0, [rows, 1]]);
    addon().runPieces(
      program,
      [
        [0, 40, columns],
        [0, rows],
      ],
      [0, 1],
      [input],
      targets,
      false,
      new Float64Array(2),
    );
    const sourceOf = (cell) => (cell % rows) * columns + Math.floor(cell / rows);
    expect(outputs[0]).toEqual(cells.map((_, half) => 2 * sourceOf(half >> 1) + (half % 2)));
    expect(outputs[1]).toEqual(cells.map((_, half) => (half % 2 ? -2 : 1.5)));
  }
});
