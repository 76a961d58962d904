import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { existsSync, lstatSync, mkdirSync, readdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, count, failure, withReport } from "../support/cells.js";
import { rounds } from "../support/effort.js";
import { python } from "../support/python.js";
import { allSchedulers } from "../support/cluster.js";
import { freshFolder, freshPath, runScript } from "../support/scripts.js";
import { readInPython, store } from "../support/stored.js";

const update = { ifExists: "update" } as const;
const valuesAt = async (uri, options = {}) => (await tw.fromTileDB(uri, options)).toArray();
const created = async (x, options = {}) => (await x.toTileDB(freshPath(), options)).uri;

/** With this budget a few MiB make several fragments. */
const inFragments = { memoryLimit: "8MiB", workers: 2, tile: 2 ** 14 };

test("any rectangle lands in any layout", async () => {
  const axis = fc.record({
    before: fc.nat(4),
    length: fc.integer({ min: 1, max: 6 }),
    after: fc.nat(4),
    tile: fc.integer({ min: 1, max: 5 }),
    origin: fc.integer({ min: -9, max: 9 }),
    chunk: fc.integer({ min: 1, max: 4 }),
  });
  const order = fc.constantFrom("row-major", "col-major");
  const property = fc.asyncProperty(
    fc.array(axis, { minLength: 1, maxLength: 3 }),
    order,
    order,
    fc.boolean(),
    async (axes, cellOrder, tileOrder, compressed) => {
      const whole = axes.map(({ before, length, after }) => before + length + after);
      const each = (name) => axes.map((item) => item[name]);
      const old = cells("float64", new Float64Array(whole.reduce((a, b) => a * b)).fill(-1), whole);
      const uri = await store(old, {
        origin: each("origin"),
        tile: each("tile"),
        cellOrder,
        tileOrder,
        compressed,
      });
      const x = tw.random.uniform(each("length"), { seed: 1, chunks: each("chunk") });
      await x.toTileDB(uri, { ...update, offset: each("before") });
      const patch = { dtype: "float64", shape: x.shape, data: (await x.compute()).data };
      const expected = await python(
        "result = old; result[tuple(slice(at, at + n) for at, n in zip(offset, patch.shape))] = patch",
        { old, patch, offset: each("before") },
      );
      expect([await readInPython(uri), (await (await tw.fromTileDB(uri)).compute()).data]).toEqual([
        expected,
        expected.data,
      ]);
    },
  );
  await fc.assert(property, { numRuns: rounds(10) });
});

test.each(allSchedulers)("several attributes, tiles and filters, on %s", async (scheduler) => {
  const uri = freshPath();
  await tw.toTileDB({ u: count(6), v: tw.arange(6).div(2) }, uri, {
    tile: 4,
    filters: "(byteshuffle, -1), (gzip, 9)",
    scheduler,
  });
  await tw.toTileDB({ v: tw.zeros(2), u: count(2).neg() }, uri, { ...update, offset: 3, scheduler });
  expect([await readInPython(uri, { attribute: "u" }), await readInPython(uri, { attribute: "v" })]).toEqual([
    cells("int64", [0, 1, 2, 0, -1, 5]),
    cells("float64", [0, 0.5, 1, 0, 0, 2.5]),
  ]);
  const described = await python(
    "schema = tiledb.ArraySchema.load(uri); result = [int(schema.domain.dim(0).tile), repr(schema.attr('v').filters)]",
    { uri },
  );
  expect(described).toEqual([4, expect.stringMatching(/ByteShuffle.*Gzip.*9/s)]);
});

test("an open array gets new fragments, at its timestamp", async () => {
  const uri = await created(count(3), { timestamp: 10 });
  const array = await tw.openArray(uri, { mode: "w", timestamp: new Date(20) });
  expect(await count(2).add(7).toTileDB(array)).toEqual({ uri, timestamp: 20, fragments: 1 });
  expect([
    await valuesAt(uri, { timestamp: 19 }),
    await valuesAt(uri),
    await valuesAt(uri, { timestamp: [11, 20], extent: "written" }),
  ]).toEqual([
    [0n, 1n, 2n],
    [7n, 8n, 2n],
    [7n, 8n],
  ]);
  expect(await readInPython(uri, { timestamp: 19 })).toEqual(cells("int64", [0, 1, 2]));
  expect((await failure(async () => count(2).toTileDB(await tw.openArray(uri)))).message).toMatch(
    /open for reading/,
  );
  expect((await failure(() => tw.fromTileDB(array))).message).toMatch(/open for writing/);
});

test("what does not fit is refused before anything is written", async () => {
  const uri = freshPath();
  await tw.toTileDB({ u: tw.zeros([2, 3]), v: tw.zeros([2, 3]) }, uri);
  const before = readdirSync(uri, { recursive: true });
  const both = (x) => ({ u: x, v: x });
  const faults: [RegExp, any, object?][] = [
    [/shape \[3, 3\] does not fit/, both(tw.ones([3, 3]))],
    [/shape \[6\] does not fit/, both(tw.ones(6))],
    [/at offset \[1, 0\] does not fit/, both(tw.ones([2, 3])), { offset: [1, 0] }],
    [/holds float64, not float32/, both(tw.ones([2, 3], { dtype: "float32" }))],
    [/lacks "v"/, tw.ones([2, 3]), { attribute: "u" }],
    [/no attribute "w"/, { ...both(tw.ones([2, 3])), w: tw.ones([2, 3]) }],
    [/one shape/, { u: tw.ones([2, 3]), v: tw.ones([1, 3]) }],
  ];
  for (const [message, x, options] of faults)
    expect((await failure(() => tw.toTileDB(x, uri, { ...update, ...options }))).message).toMatch(message);
  expect((await tw.toTileDB(both(tw.ones([0, 3])), uri, update)).fragments).toBe(0);
  expect(readdirSync(uri, { recursive: true })).toEqual(before);
});

describe.each(["update", "replace"] as const)("ifExists: %s", (ifExists) => {
  test("a source may be its own target", async () => {
    const uri = await created(count(1e6), inFragments);
    const x = await tw.fromTileDB(uri);
    expect((await x.slice("::-1").toTileDB(uri, { ifExists, ...inFragments })).fragments).toBeGreaterThan(3);
    expect(await (await tw.fromTileDB(uri)).add(count(1e6)).ne(999_999).sum().item(), "wrong cells").toBe(0n);
  });

  test("a failure leaves the old array as it was", async () => {
    const folder = freshFolder();
    const { uri } = await tw.ones(1e6).toTileDB(join(folder, "array"), inFragments);
    const before = readdirSync(folder, { recursive: true });
    const failing = tw
      .zeros(1e6, { chunks: 2e4 })
      .mapBlocks((block, { index }) => (index[0] === 45 ? Promise.reject(new Error("late")) : block));
    const stop = new AbortController();
    await failure(() => failing.toTileDB(uri, { ifExists, ...inFragments }));
    await failure(() =>
      tw.zeros(1e6).toTileDB(uri, {
        ifExists,
        ...inFragments,
        signal: stop.signal,
        progress: ({ done }) => done > 1 && stop.abort(),
      }),
    );
    await failure(() =>
      tw
        .zeros(1e6)
        .mapBlocks(() => process.exit(1))
        .toTileDB(uri, { ifExists }),
    );
    expect(readdirSync(folder, { recursive: true })).toEqual(before);
  });

  test("back-to-back overwrites keep their order", async () => {
    const uri = freshPath();
    for (let value = 0; value < 25; value++) {
      const { timestamp } = await tw.full([4], value).toTileDB(uri, { ifExists });
      expect([await valuesAt(uri), await valuesAt(uri, { timestamp })]).toEqual(
        Array(2).fill(Array(4).fill(value)),
      );
    }
  });

  test("a folder that is no array is never touched", async () => {
    const folder = freshFolder();
    mkdirSync(join(folder, "__fragments"));
    writeFileSync(join(folder, "thesis"), "precious");
    expect((await failure(() => count(2).toTileDB(folder, { ifExists }))).message).toMatch(
      /is not a TileDB array/,
    );
    expect(readdirSync(folder)).toEqual(["__fragments", "thesis"]);
  });
});

test("an update comes after whatever the array holds, even the future", async () => {
  const future = Date.now() + 3_600_000;
  const uri = await created(tw.zeros(1), { timestamp: future });
  const warned = once(process, "warning");
  expect(await valuesAt(uri)).toEqual([NaN]);
  const { timestamp } = await tw.ones(1).toTileDB(uri, update);
  expect([await valuesAt(uri), (await warned)[0].code]).toEqual([[1], "TILEWISE_FUTURE_TIMESTAMP"]);
  expect([timestamp, await valuesAt(uri, { timestamp }), await valuesAt(uri, { timestamp: future })]).toEqual(
    [future + 1, [1], [0]],
  );
});

test("replacing through a link replaces the array, with any schema", async () => {
  const [uri, link] = [await created(count(3)), freshPath()];
  symlinkSync(uri, link);
  await tw.ones([1, 2], { dtype: "bool" }).toTileDB(link, { ifExists: "replace" });
  expect([lstatSync(link).isSymbolicLink(), await valuesAt(uri)]).toEqual([true, [[true, true]]]);
});

test.each([0, 30, 49])(
  "an update whose target is replaced under it (at block %i) fails, and harms nothing",
  async (moment) => {
    const uri = await created(tw.zeros(1e6), inFragments);
    const meddle = async (block, { index }) => (
      index[0] === moment && (await count(3).toTileDB(uri, { ifExists: "replace" })),
      block
    );
    await failure(() =>
      tw
        .ones(1e6, { chunks: 2e4 })
        .mapBlocks(meddle)
        .toTileDB(uri, { ...update, ...inFragments, scheduler: "sync" }),
    );
    expect([
      await valuesAt(uri),
      readdirSync(join(uri, "__fragments")).length,
      readdirSync(uri).filter((name) => name.startsWith(".")),
    ]).toEqual([[0n, 1n, 2n], 1, []]);
  },
);

test.each(["gzip", "zstd", "lz4", "bzip2", "(bitshuffle, -1), (gzip, 1)"])(
  "%s stores what cannot be compressed",
  async (filters) => {
    const x = tw.asarray(new Uint8Array(randomBytes(300_007)));
    for (const tile of [7, 300_007]) {
      const part = x.slice({ stop: 20 * tile });
      expect(await (await tw.fromTileDB(await created(part, { filters, tile }))).eq(part).all().item()).toBe(
        true,
      );
    }
  },
);

test("a task that ran twice leaves one set of fragments", async () => {
  const mark = freshPath();
  const x = tw.ones(1e6, { chunks: 2e4 }).mapBlocks((block, { index }) => {
    if (index[0] === 30 && !existsSync(mark)) {
      writeFileSync(mark, "");
      process.exit(1);
    }
    return block;
  });
  const { uri, fragments } = await x.toTileDB(freshPath(), inFragments);
  expect([
    readdirSync(join(uri, "__fragments")).length,
    await (await tw.fromTileDB(uri)).sum().item(),
  ]).toEqual([fragments, 1e6]);
});

test("maxShape leaves room to append", async () => {
  const uri = await created(tw.asarray([[1, 2]]), { maxShape: [null, 3] });
  const first = await tw.fromTileDB(uri);
  const { timestamp } = await tw
    .asarray([
      [3, 4],
      [5, 6],
    ])
    .toTileDB(uri, { ...update, offset: [1, 0] });
  await tw.asarray([[7]]).toTileDB(uri, { ...update, offset: [0, 2] });
  expect([await first.toArray(), await valuesAt(uri, { timestamp }), await valuesAt(uri)]).toEqual([
    [[1, 2]],
    [
      [1, 2],
      [3, 4],
      [5, 6],
    ],
    [
      [1, 2, 7],
      [3, 4, NaN],
      [5, 6, NaN],
    ],
  ]);
  const seen = await python(
    `
    with tiledb.open(uri) as array:
        result = [[[int(end) for end in array.schema.current_domain.ndrectangle.range(axis)] for axis in (0, 1)], array[0:3, 0:2]]
    `,
    { uri },
  );
  expect(seen).toEqual([
    [
      [0, 2],
      [0, 2],
    ],
    cells("float64", [1, 2, 3, 4, 5, 6], [3, 2]),
  ]);
  expect((await failure(() => tw.ones([1, 4]).toTileDB(uri, update))).code).toBe("SHAPE_MISMATCH");
  await tw.consolidate(uri);
  await tw.vacuum(uri);
  expect(await valuesAt(uri)).toEqual([
    [1, 2, 7],
    [3, 4, NaN],
    [5, 6, NaN],
  ]);
});

test("consolidating and vacuuming never change what an array holds", async () => {
  const write = fc.record({
    offset: fc.tuple(fc.nat(6), fc.nat(6)),
    shape: fc.tuple(fc.integer({ min: 1, max: 5 }), fc.integer({ min: 1, max: 5 })),
    tidy: fc.constantFrom("no", "merge", "both"),
  });
  const property = fc.asyncProperty(
    fc.array(write, { minLength: 2, maxLength: 6 }),
    fc.integer({ min: 1, max: 5 }),
    fc.boolean(),
    async (writes, tile, grows) => {
      const uri = await created(tw.zeros(grows ? [2, 3] : [11, 11]), {
        tile,
        maxShape: grows ? [null, 11] : undefined,
      });
      for (const [seed, { offset, shape, tidy }] of writes.entries()) {
        await tw.random.uniform(shape, { seed }).toTileDB(uri, { ...update, offset });
        const before = await valuesAt(uri);
        if (tidy !== "no") await tw.consolidate(uri);
        if (tidy === "both") await tw.vacuum(uri);
        expect(await valuesAt(uri)).toEqual(before);
      }
    },
  );
  await fc.assert(property, { numRuns: rounds(8) });
});

describe("compute: false", () => {
  test("touches nothing, and then shares one read", async () => {
    const [x, folder] = [await tw.fromTileDB(await created(tw.ones([1000, 1000]))), freshFolder()];
    const writes = await Promise.all(
      [2, 3].map((factor) => x.mul(factor).toTileDB(join(folder, String(factor)), { compute: false })),
    );
    expect(readdirSync(folder)).toEqual([]);
    const [[results, total], report] = await withReport([writes, x.sum()]);
    expect([report.bytesRead, report.bytesWritten, total.get()]).toEqual([x.nbytes, 2 * x.nbytes, 1e6]);
    expect(
      await Promise.all(results.map(async ({ uri }) => (await tw.fromTileDB(uri)).mean().item())),
    ).toEqual([2, 3]);
  });

  test("a reduction beside a write has the same bits in any budget", async () => {
    const x = tw.sin(
      await tw.fromTileDB(await created(tw.random.uniform([3000, 2100], { seed: 1, chunks: [200, 700] }))),
    );
    const run = async (memoryLimit) =>
      tw.compute([await x.toTileDB(freshPath(), { compute: false }), x.var({ axis: 0 }), x.mean()], {
        memoryLimit,
        workers: 2,
      });
    const [[few, ...roomy], [many, ...tight]] = [await run("4GiB"), await run("40MiB")];
    expect(tight.map(({ data }) => data)).toEqual(roomy.map(({ data }) => data));
    expect(many.fragments).toBeGreaterThan(few.fragments);
    expect(await (await tw.fromTileDB(many.uri)).ne(x).sum().item(), "wrong cells").toBe(0n);
  });

  test.each(allSchedulers)("gives a value that tasks can wait for, on %s", async (scheduler) => {
    const write = await count(4).toTileDB(freshPath(), { compute: false });
    const total = write.map(async ({ uri }) => (await tw.fromTileDB(uri)).sum().item());
    expect(await tw.compute([total, write.get("fragments"), write], { scheduler })).toMatchObject([
      6n,
      1,
      { fragments: 1 },
    ]);
  });

  test("commits nothing if another part of the graph fails", async () => {
    const folder = freshFolder();
    await failure(async () =>
      tw.compute([
        await count(4).toTileDB(join(folder, "array"), { compute: false }),
        tw.delayed(() => Promise.reject(new Error("no")))(),
      ]),
    );
    expect(readdirSync(folder)).toEqual([]);
  });
});

describe("several processes", () => {
  test("writing disjoint parts all land", async () => {
    const uri = await created(tw.zeros(8));
    const writePart = tw.delayed(async (part: number) => {
      const array = await tw.openArray(uri, { mode: "w" });
      await array.write([[2 * part, 2 * part + 1]], { "": Float64Array.of(part, part) });
      await array.close();
    });
    await tw.compute(
      [0, 1, 2, 3].map((part) => writePart(part)),
      { scheduler: "processes", workers: 4 },
    );
    expect(await valuesAt(uri)).toEqual([0, 0, 1, 1, 2, 2, 3, 3]);
  });

  test("appending at once all land, and the domain holds them all", async () => {
    const uri = await created(tw.zeros(1), { maxShape: [null] });
    await Promise.all(
      [5, 1, 3, 4, 2].map((offset) => tw.full([1], offset).toTileDB(uri, { ...update, offset })),
    );
    expect(await valuesAt(uri)).toEqual([0, 1, 2, 3, 4, 5]);
  });

  test("creating one URI give one winner", async () => {
    const uri = join(freshFolder(), "array");
    const create = (value) =>
      runScript(
        `await tw.full([2e6], ${value}).toTileDB(${JSON.stringify(uri)}).then(() => console.log(${value}), (error) => console.log(error.code));`,
      );
    const [winner, ...losers] = (await Promise.all([1, 2, 3].map(create))).sort();
    expect([await (await tw.fromTileDB(uri)).mean().item(), losers, readdirSync(join(uri, ".."))]).toEqual([
      Number(winner),
      ["ALREADY_EXISTS", "ALREADY_EXISTS"],
      ["array"],
    ]);
  });
});

describe("a lazy array keeps its version", () => {
  const layered = async () => {
    const uri = await created(tw.zeros(1e6), { ...inFragments, timestamp: 1e12 + 100 });
    await tw.ones(6e5).toTileDB(uri, { ...update, ...inFragments, timestamp: 1e12 + 200 });
    return { uri, x: await tw.fromTileDB(uri) };
  };

  test("through later writes and consolidation", async () => {
    const { uri, x } = await layered();
    await tw.consolidate(uri);
    await tw.full([1e6], 10).toTileDB(uri, { ...update, ...inFragments });
    for (const mode of ["commits", "fragment_meta"] as const) {
      await tw.consolidate(uri, { mode });
      await tw.vacuum(uri, { mode });
    }
    expect(
      await x
        .add(await tw.fromTileDB(uri))
        .sum()
        .item(),
    ).toBe(10.6e6);
  });

  test.each([
    [/has been replaced/, (uri) => tw.ones(1e6).toTileDB(uri, { ifExists: "replace" })],
    [/has been vacuumed/, (uri) => tw.consolidate(uri).then(() => tw.vacuum(uri))],
    [/landed beneath/, (uri) => tw.ones(1).toTileDB(uri, { ...update, offset: 9e5, timestamp: 1e12 + 150 })],
    [/does not exist any more/, (uri) => python("tiledb.remove(uri)", { uri })],
  ])("or fails, saying that it %s", async (message, change) => {
    const { uri, x } = await layered();
    const array = await tw.openArray(uri);
    await change(uri);
    for (const scheduler of allSchedulers)
      expect(await failure(() => x.sum().item({ scheduler }))).toMatchObject({
        code: "VERSION_CHANGED",
        message: expect.stringMatching(message),
      });
    expect((await failure(() => array.read([[0, 1]]))).code).toBe("VERSION_CHANGED");
  });

  test("through a vacuum that takes only what its version had merged", async () => {
    const { uri } = await layered();
    await tw.consolidate(uri);
    const [x, earlier] = [await tw.fromTileDB(uri), await tw.fromTileDB(uri, { timestamp: 1e12 + 150 })];
    expect(await earlier.sum().item()).toBe(0);
    await tw.vacuum(uri);
    expect(await x.sum().item()).toBe(6e5);
    for (const call of [() => earlier.sum().item(), () => tw.fromTileDB(uri, { timestamp: 1e12 + 150 })])
      expect((await failure(call)).message).toMatch(/vacuumed/);
  });

  test("and after tidying, TileDB-Py and we read the same", async () => {
    const { uri } = await layered();
    await python(
      "tiledb.consolidate(uri, tiledb.Config({'sm.consolidation.amplification': 99})); tiledb.vacuum(uri)",
      { uri },
    );
    await tw.full([5e5], 2).toTileDB(uri, { ...update, ...inFragments });
    await tw.consolidate(uri);
    await tw.vacuum(uri);
    const { data } = await readInPython(uri);
    expect([
      (await (await tw.openArray(uri)).fragments()).length,
      data.reduce((sum, value) => sum + value),
      await (await tw.fromTileDB(uri)).sum().item(),
    ]).toEqual([1, 1.1e6, 1.1e6]);
  });
});
