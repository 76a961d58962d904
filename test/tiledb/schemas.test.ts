import { existsSync } from "node:fs";

import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, detached, failure, plainDTypes } from "../support/cells.js";
import { rounds } from "../support/effort.js";
import { python } from "../support/python.js";
import { freshPath, runScript } from "../support/scripts.js";
import { readInPython, store } from "../support/stored.js";

const row = { name: "row", dtype: "int32", domain: [1, 4], tile: 2 };
const schemaOf = async (uri) => (await tw.openArray(uri)).schema;

async function created(schema: any) {
  const uri = freshPath();
  await tw.createArray(uri, { dimensions: [row], attributes: [{ name: "a", dtype: "float64" }], ...schema });
  return uri;
}

async function madeInPython(schema: string, then = "pass") {
  const uri = freshPath();
  await python(
    `from tiledb import *\nArray.create(uri, ${schema})\nwith tiledb.open(uri, "w") as array:\n    ${then}\ndel open`,
    { uri },
  );
  return uri;
}

test.each([
  `ArraySchema(Domain(Dim("y", (-5, 4), 3, dtype="int16"), Dim("x", (1, 9), 9, dtype="int16")), cell_order="col-major", tile_order="col-major",
    attrs=[Attr(name, dtype=name) for name in "bool int8 uint16 int64 float32 datetime64[ns] timedelta64[s]".split()])`,
  `ArraySchema(Domain(Dim("t", (np.datetime64("2020-01-01"), np.datetime64("2020-12-31")), np.timedelta64(7, "D"), dtype="datetime64[D]")),
    attrs=[Attr("n", dtype="int32", nullable=True), Attr("f", dtype="float64", fill=-1.5), Attr("pair", dtype="i4,i4"), Attr("many", dtype="f4", var=True)])`,
  `ArraySchema(Domain(Dim("name", dtype="ascii", filters=[DictionaryFilter()]), Dim("at", (-1.5, 90.0), 10.0, dtype="float64"), Dim("id", (0, 2**63), 2**40, dtype="uint64")),
    attrs=[Attr("text", dtype=str), Attr("code", dtype="ascii"), Attr("raw", dtype="blob"), Attr("fixed", dtype="S3")],
    sparse=True, allows_duplicates=True, capacity=77, offsets_filters=[PositiveDeltaFilter(512), LZ4Filter(2)], validity_filters=[GzipFilter(1)])`,
  `ArraySchema(Domain(Dim("d", (0, 99), 10, dtype="uint8")), sparse=True, cell_order="hilbert", attrs=[Attr("a", dtype="int32", filters=[
    DoubleDeltaFilter(reinterp_dtype="uint32"), DeltaFilter(), BitWidthReductionFilter(128), BitShuffleFilter(), ByteShuffleFilter(), XORFilter(), RleFilter(),
    Bzip2Filter(4), ZstdFilter(7), ChecksumMD5Filter(), ChecksumSHA256Filter()]), Attr("b", filters=[FloatScaleFilter(0.5, 2.0, 4)])])`,
  `ArraySchema(Domain(Dim("d", (0, 3), 4)), enums=[Enumeration("colours", True, np.array(["red", "grün"])), Enumeration("sizes", False, np.array([2.5, 5.0]))],
    attrs=[Attr("a", dtype="int8", enum_label="colours"), Attr("b", dtype="int8", enum_label="colours"), Attr("c", dtype="uint8", enum_label="sizes")])`,
])("a schema of TileDB-Py's can be read and given back (%#)", async (source) => {
  const theirs = await madeInPython(source);
  const schema = await schemaOf(theirs);
  const ours = await created(schema);
  expect(await schemaOf(ours)).toEqual(schema);
  const [first, second] = await python("result = [repr(tiledb.ArraySchema.load(uri)) for uri in uris]", {
    uris: [theirs, ours],
  });
  expect(second).toBe(first);
});

test("a schema reads back as it was given", async () => {
  const attributes = [
    { name: "a", dtype: "float32", filters: ["byteshuffle", { name: "zstd", level: 3 }], fill: 0 },
    { name: "s", dtype: "string", nullable: true },
  ];
  expect(await schemaOf(await created({ attributes, currentDomain: [[1, 2]] }))).toMatchObject({
    dimensions: [row],
    attributes: [
      { ...attributes[0], filters: [{ name: "byteshuffle" }, { name: "zstd", level: 3 }], nullable: false },
      { ...attributes[1], fill: null },
    ],
    sparse: false,
    currentDomain: [[1, 2]],
  });
});

test("a dense array without tiles gets some that fit", async () => {
  const tiles = async (dtype, ...domains) =>
    (
      await schemaOf(
        await created({ dimensions: domains.map((domain, axis) => ({ name: `d${axis}`, dtype, domain })) }),
      )
    ).dimensions.map(({ tile }) => tile);
  expect([await tiles("int32", [0, 99999], [0, 99999]), await tiles("int8", [-100, 100])]).toEqual([
    [512, 512],
    [114],
  ]);
});

test.each([
  [/low end is above/, { dimensions: [{ ...row, domain: [4, 1] }] }],
  [/does not fit int8/, { dimensions: [{ ...row, dtype: "int8", domain: [0, 300] }] }],
  [
    /would end past the largest uint8/,
    { dimensions: [{ ...row, dtype: "uint8", domain: [0, 250], tile: 100 }] },
  ],
  [/must be a whole number/, { dimensions: [{ ...row, tile: 1.5 }] }],
  [/[Tt]ile extent/, { dimensions: [{ ...row, tile: 0 }] }],
  [/tile would take/, { dimensions: [{ ...row, dtype: "int64", domain: [0, 2 ** 40], tile: 2 ** 40 }] }],
  [/sparse: true/, { dimensions: [{ name: "s", dtype: "string" }] }],
  [/at least one dimension/, { dimensions: [] }],
  [/attribute/i, { attributes: [] }],
  [/unique|duplicate/i, { attributes: [{ name: "row", dtype: "int8" }] }],
  [/Did you mean "zstd"/, { attributes: [{ name: "a", dtype: "int8", filters: ["zsdt"] }] }],
  [/not a list of filters/, { attributes: [{ name: "a", dtype: "int8", filters: "(gzip, 9" }] }],
  [/Did you mean "nullable"/, { attributes: [{ name: "a", dtype: "int8", nulable: true }] }],
  [/duplicates/i, { allowsDuplicates: true }],
  [/domain/i, { currentDomain: [[1, 9]] }],
  [/currentDomain must be a list, not false/, { currentDomain: false }],
  [
    /enumeration must be an object.*not false/,
    { attributes: [{ name: "a", dtype: "int8", enumeration: false }] },
  ],
  [/valuesPerCell must be.*not 3n/, { attributes: [{ name: "a", dtype: "int8", valuesPerCell: 3n }] }],
  [/each dimension must be an object/, { dimensions: [undefined] }],
  [/buffer of the fill of "a" is detached/, { attributes: [{ name: "a", dtype: "blob", fill: detached() }] }],
  [
    /tile would take/,
    {
      dimensions: [{ ...row, domain: [1, 10_000], tile: 10_000 }],
      attributes: [{ name: "a", dtype: "int8", valuesPerCell: 2 ** 20 }],
    },
  ],
])("a bad schema is refused: %s", async (message, changes) => {
  const uri = freshPath();
  expect(
    (
      await failure(() =>
        tw.createArray(uri, {
          dimensions: [row],
          attributes: [{ name: "a", dtype: "int8" }],
          ...changes,
        } as any),
      )
    ).message,
  ).toMatch(message);
  expect(existsSync(uri)).toBe(false);
});

describe("filters that libtiledb would fail on", () => {
  /** In a process that they could kill, writes rows through each schema, and reads them back. */
  async function outcomesOf(schemas: object[], uris = schemas.map(() => freshPath())): Promise<string[]> {
    const printed = await runScript(`
      import * as arrow from "apache-arrow";
      import { readTable, writeTable } from "tilewise/table";
      tw.configure({ scheduler: "sync" });
      const rows = Array.from({ length: 301 }, (_, row) => row);
      const columns = {
        int8: Int8Array.from(rows, (row) => row >> 2),
        int16: Int16Array.from(rows),
        int64: BigInt64Array.from(rows, BigInt),
        float32: Float32Array.from(rows),
        string: rows.map((row) => "v" + row),
      };
      const uris = ${JSON.stringify(uris)};
      for (const [place, { dtype, filters, nullable, exists, ...rest }] of ${JSON.stringify(schemas)}.entries()) {
        const a = dtype === "string" ? arrow.vectorFromArray(columns.string, new arrow.Utf8()) : arrow.makeVector(columns[dtype]);
        const dimensions = [{ name: "d", dtype: "int64", domain: [0, 300], tile: 301 }];
        try {
          if (!exists) await tw.createArray(uris[place], { dimensions, attributes: [{ name: "a", dtype, filters, nullable }], ...rest });
          await writeTable(new arrow.Table({ d: arrow.makeVector(columns.int64), a }), uris[place], { ifExists: "update" });
        } catch (error) {
          console.log(error.code, error.message.replaceAll("\\n", " "));
          continue;
        }
        const read = (await (await readTable(uris[place])).compute()).getChild("a");
        console.log([...read].join() === [...a].join() ? "same" : "different");
      }`);
    return printed.split("\n");
  }

  test("a window must hold a value", async () => {
    const windowed = (window: number) => [
      ...["bitWidthReduction", "positiveDelta"].map((name) => ({
        dtype: "int64",
        filters: [{ name, window }],
      })),
      { dtype: "string", offsetsFilters: [{ name: "positiveDelta", window }] },
      { dtype: "int8", sparse: true, coordsFilters: [{ name: "bitWidthReduction", window }] },
      {
        dtype: "float32",
        filters: [
          { name: "scaleFloat", byteWidth: 8 },
          { name: "bitWidthReduction", window },
        ],
      },
      {
        dtype: "int8",
        nullable: true,
        validityFilters: [{ name: "positiveDelta", window: window && window >> 3 }],
      },
    ];
    for (const outcome of await outcomesOf([0, 7].flatMap(windowed)))
      expect(outcome).toMatch(/^INVALID_ARGUMENT createArray: .*the window of \w+ holds no value/);
    expect(new Set(await outcomesOf([8, undefined].flatMap(windowed)))).toEqual(new Set(["same"]));
  });

  test("an array that another tool made with such a window refuses writes", async () => {
    const uri = await madeInPython(
      `ArraySchema(Domain(Dim("d", (0, 300), 301, dtype="int64")), attrs=[Attr("a", dtype="int64", filters=[BitWidthReductionFilter(4)])])`,
    );
    expect(await outcomesOf([{ dtype: "int64", exists: true }], [uri])).toEqual([
      expect.stringMatching(/holds no value/),
    ]);
    const write = `await tw.arange(301n).toTileDB(${JSON.stringify(uri)}, { ifExists: "update" })`;
    expect(await runScript(`${write}.catch((error) => console.log(error.message))`)).toMatch(
      /holds no value/,
    );
  });

  test("any filters in any order are refused, or give back what was written", async () => {
    const names =
      `none gzip zstd lz4 rle bzip2 doubleDelta bitWidthReduction bitshuffle byteshuffle positiveDelta
      checksumMd5 checksumSha256 dictionary scaleFloat xor delta`.split(/\s+/);
    const schema = fc.record({
      dtype: fc.constantFrom("int8", "int16", "int64", "float32", "string"),
      filters: fc.array(fc.constantFrom(...names), { minLength: 2, maxLength: 4 }),
    });
    const schemas = [
      { dtype: "string", filters: ["rle", "rle"] },
      { dtype: "string", filters: ["dictionary", "dictionary"] },
      { dtype: "int64", filters: ["lz4", "delta"] },
      { dtype: "int64", filters: ["scaleFloat"] },
      ...fc.sample(schema, rounds(150)),
    ];
    const outcomes = await outcomesOf(schemas);
    expect(schemas.filter((_, place) => !/^(same|INVALID_ARGUMENT|STORAGE)/.test(outcomes[place]))).toEqual(
      [],
    );
    expect(outcomes.filter((outcome) => outcome === "same").length).toBeGreaterThan(30);
    expect(
      (await failure(() => tw.ones(9).toTileDB(freshPath(), { filters: ["zstd", "xor"] }))).message,
    ).toMatch(/xor would lose bytes of what zstd gives. Put it before zstd/);
  });

  test("nor may a storage option make it divide by zero", async () => {
    const storageOptions = { "vfs.min_parallel_size": 0 };
    expect((await failure(() => tw.openArray(freshPath(), { storageOptions }))).message).toMatch(/from 1 up/);
  });
});

describe("an open array", () => {
  test.each(plainDTypes)("writes and reads %s, in either cell order", async (dtype) => {
    const uri = await created({
      dimensions: [row, { ...row, name: "column" }],
      attributes: [{ name: "a", dtype, fill: 0 }],
      cellOrder: "col-major",
    });
    const values = cells(dtype, [1, 0, 1, 1, 0, 0], [2, 3]);
    const writer = await tw.openArray(uri, { mode: "w" });
    await writer.write(
      [
        [2, 3],
        [1, 3],
      ],
      { a: tw.ndarray(values.data, [2, 3]) },
    );
    expect([await writer.nonEmptyDomain(), await writer.fragments()]).toMatchObject([
      [
        [2, 3],
        [1, 3],
      ],
      [
        {
          nonEmptyDomain: [
            [2, 3],
            [1, 3],
          ],
        },
      ],
    ]);
    const { a } = await (await tw.openArray(uri)).read([[2, 3]]);
    const expected = cells(dtype, [1, 0, 1, 0, 1, 0, 0, 0], [2, 4]);
    expect([a.shape, a.data, (await readInPython(uri)).data.slice(4, 12)]).toEqual([
      [2, 4],
      expected.data,
      expected.data,
    ]);
  });

  test("takes domain coordinates, 0 among them, and dates", async () => {
    const tens = cells("int64", [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]);
    expect((await (await tw.openArray(await store(tens, { origin: [-5] }))).read([[0, 2]])).a.data).toEqual(
      BigInt64Array.of(5n, 6n, 7n),
    );
    const days = await madeInPython(
      `ArraySchema(Domain(Dim("day", (np.datetime64("2020-01-01"), np.datetime64("2020-01-10")), np.timedelta64(4, "D"), dtype="datetime64[D]")), [Attr("a")])`,
      "array[:] = np.arange(10.0)",
    );
    expect((await tw.fromTileDB(days)).shape).toEqual([10]);
    expect(
      (await (await tw.openArray(days)).read([[new Date("2020-01-03"), new Date("2020-01-05")]])).a.data,
    ).toEqual(Float64Array.of(2, 3, 4));
  });

  test("serves many reads at once, and keeps its version", async () => {
    const { uri } = await tw.arange(700).toTileDB(freshPath());
    const array = await tw.openArray(uri);
    await tw.zeros(700).toTileDB(uri, { ifExists: "update" });
    const read = await Promise.all(
      Array.from({ length: 700 }, async (_, index) => (await array.read([[index, index]]))[""].get(0)),
    );
    expect([read, await (await tw.fromTileDB(array)).max().item(), (await array.fragments()).length]).toEqual(
      [read.map((_, index) => index), 699, 1],
    );
  });

  test("refuses what it cannot do, and says why", async () => {
    const uri = await created({
      attributes: [
        { name: "a", dtype: "float64" },
        { name: "s", dtype: "string" },
      ],
    });
    const [reader, writer, closed] = await Promise.all([
      tw.openArray(uri),
      tw.openArray(await created({}), { mode: "w" }),
      tw.openArray(uri),
    ]);
    await closed[Symbol.asyncDispose]();
    const faults: [RegExp, () => unknown][] = [
      [/range 0 to 2 of dimension "row" is outside its domain, 1 to 4/, () => reader.read([[0, 2]])],
      [/runs backwards/, () => reader.read([[3, 2]])],
      [/holds float64, not int8/, () => reader.read([], { attributes: { a: "int8" } })],
      [/strings.*readTable/, () => reader.read([], { attributes: ["s"] })],
      [/strings.*readTable/, () => tw.fromTileDB(uri, { attribute: "s" })],
      [/sparse.*readTable/, async () => (await tw.openArray(await created({ sparse: true }))).read()],
      [/open for reading/, () => reader.write([], {})],
      [/has shape \[3\], but the ranges have \[4\]/, () => writer.write([], { a: new Float64Array(3) })],
      [/holds float32/, () => writer.write([], { a: new Float32Array(4) })],
      [/has been closed/, () => closed.read()],
      [/already exists/, () => tw.createArray(uri, reader.schema)],
    ];
    for (const [message, call] of faults) expect((await failure(call)).message).toMatch(message);
    expect([await reader.nonEmptyDomain(), Object.keys(await reader.read())]).toEqual([null, ["a"]]);
  });

  test("has metadata that TileDB-Py shares", async () => {
    const uri = await madeInPython(
      `ArraySchema(Domain(Dim("d", (0, 3), 4)), [Attr("a")])`,
      `array.meta.update(unit="°C", count=2**60, scale=0.5, pair=(1.5, 2.5), grid=np.arange(3, dtype="int16"), raw=b"ab", gone=1)`,
    );
    const before = await tw.openArray(uri);
    const theirs = {
      unit: "°C",
      count: 2n ** 60n,
      scale: 0.5,
      pair: [1.5, 2.5],
      grid: Int16Array.of(0, 1, 2),
      raw: Uint8Array.of(97, 98),
      gone: 1n,
    };
    expect(await before.getMetadata()).toEqual(theirs);

    const writer = await tw.openArray(uri, { mode: "w" });
    const ours = { flag: true, grid: "now text", one: Float32Array.of(1), empty: "", list: [1n, 2n] };
    for (const scale of [1, 2, 3]) await writer.setMetadata({ ...ours, scale, gone: null });
    expect([await writer.getMetadata(), await before.getMetadata()]).toEqual([
      { ...theirs, ...ours, scale: 3, gone: undefined },
      theirs,
    ]);
    const read = await python(
      "with tiledb.open(uri) as array:\n    result = [array.meta['scale'].item(), array.meta['grid'], array.meta['one'].copy(), 'gone' in array.meta]",
      { uri },
    );
    expect(read).toEqual([3, "now text", cells("float32", [1]), false]);
  });
});

describe("fromTileDB", () => {
  test("gives null cells the fill value, and writes to a nullable attribute are valid", async () => {
    const uri = await madeInPython(
      `ArraySchema(Domain(Dim("d", (0, 3), 2)), [Attr("f", nullable=True), Attr("i", dtype="int16", nullable=True)])`,
      `array[0:3] = {"f": np.array([1.0, None, 3.0]), "i": np.array([None, 5, 6])}`,
    );
    const values = async (options) => (await tw.fromTileDB(uri, options)).toArray();
    expect([await values({ attribute: "f" }), await values({ attribute: "i", fill: -1 })]).toEqual([
      [1, NaN, 3, NaN],
      [-1, 5, 6, -1],
    ]);
    expect((await failure(() => values({ attribute: "i" }))).message).toMatch(/null cells.*option fill/);
    await tw.toTileDB({ f: tw.ones(1), i: tw.ones(1, { dtype: "int16" }) }, uri, {
      ifExists: "update",
      offset: 3,
    });
    expect((await (await tw.openArray(uri)).read([], { fill: 0 })).i.data).toEqual(Int16Array.of(0, 5, 6, 1));
  });

  test("makes a sparse array dense", async () => {
    const uri = freshPath();
    const expected = await python(
      `
      random = np.random.default_rng(1)
      domain = tiledb.Domain(tiledb.Dim("y", (-100, 99), 7, dtype="int8"), tiledb.Dim("x", (5, 3004), 100, dtype="uint32"))
      tiledb.Array.create(uri, tiledb.ArraySchema(domain, [tiledb.Attr("a")], sparse=True, capacity=1000))
      result = np.zeros((200, 3000))
      for timestamp in (1, 2):
          y, x = np.divmod(random.choice(result.size, 200000, replace=False), 3000)
          result[y, x] = random.random(len(y))
          with tiledb.open(uri, "w", timestamp=timestamp) as array:
              array[y - 100, x + 5] = result[y, x]
      `,
      { uri },
    );
    const x = await tw.fromTileDB(uri, { fill: 0 });
    expect(
      await x
        .ne(tw.asarray(expected.data, { shape: expected.shape }))
        .sum()
        .item(),
      "wrong cells",
    ).toBe(0n);
    expect(
      await tw
        .isnan(await tw.fromTileDB(uri, { timestamp: 1 }))
        .sum()
        .item(),
    ).toBe(400_000n);

    await python(
      `with tiledb.open(uri, "d", timestamp=3) as array:\n    array.query(cond="a < 0.5").submit()`,
      { uri },
    );
    expect(await tw.nanmin(await tw.fromTileDB(uri)).item()).toBeGreaterThanOrEqual(0.5);
  });

  test("refuses a sparse array that positions cannot describe", async () => {
    const twice = await madeInPython(
      `ArraySchema(Domain(Dim("d", (0, 3), 4)), [Attr("a")], sparse=True, allows_duplicates=True)`,
      "array[[1, 1]] = np.array([1.0, 2.0])",
    );
    expect((await failure(async () => (await tw.fromTileDB(twice)).compute())).message).toMatch(
      /several values of "a" at one position/,
    );
    expect(
      (
        await failure(async () =>
          tw.fromTileDB(await created({ sparse: true, dimensions: [{ name: "s", dtype: "string" }] })),
        )
      ).message,
    ).toMatch(/string dimensions/);
  });

  test("reads the written corner of a huge domain", async () => {
    const uri = await created({
      dimensions: ["y", "x"].map((name) => ({ name, dtype: "uint64", domain: [0, 2n ** 64n - 2n], tile: 1 })),
    });
    expect((await tw.fromTileDB(uri, { extent: "written" })).shape).toEqual([0, 0]);
    await tw.ones([10, 10]).toTileDB(uri, { ifExists: "update" });
    expect(await (await tw.fromTileDB(uri, { extent: "written" })).sum().item()).toBe(100);
    expect((await failure(() => tw.fromTileDB(uri))).message).toMatch(/extent: "written"/);
  });

  test("gives an enumeration's codes, and no write may pass its labels", async () => {
    const enumeration = { name: "colours", dtype: "string", values: ["red", "green"], ordered: false };
    const uri = await created({
      attributes: [{ name: "a", dtype: "int8", enumeration }],
      currentDomain: [[1, 2]],
    });
    const codes = (values) => tw.asarray(values, { dtype: "int8" }).toTileDB(uri, { ifExists: "update" });
    await codes([1, 0, 0, 1]);
    for (const code of [2, -1])
      expect((await failure(() => codes([code]))).message).toMatch(/outside its enumeration/);
    expect([
      await (await tw.fromTileDB(uri)).toArray(),
      (await schemaOf(uri)).attributes[0].enumeration,
    ]).toEqual([[1, 0, 0, 1], enumeration]);
    expect(
      await python("with tiledb.open(uri) as array:\n    result = array[:]['a'].tolist()", { uri }),
    ).toEqual(["green", "red", "red", "green"]);
  });
});
