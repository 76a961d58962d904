import { existsSync, mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";

import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { readTable, writeTable } from "tilewise/table";
import { expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { python } from "../support/python.js";
import { arrowFromPython, columnOf, ipcOf, pyarrow, rowsOf } from "../support/rows.js";
import { freshPath } from "../support/scripts.js";

const counting = (length: number) => Int32Array.from({ length }, (_, row) => row);
const rowsAt = async (uri, options = {}) =>
  rowsOf(await (await readTable(uri, { order: "row-major", ...options })).compute());

test.each([true, false])("pyarrow's types come back, with sparse: %s", async (sparse) => {
  const expression = `pa.table({
      "d": pa.array([3, 2, 1, 0], pa.uint64()),
      **{str(kind): pa.array([0, 1, None, 100], kind) for kind in [pa.int8(), pa.uint16(), pa.int64(), pa.float32(), pa.date32(), pa.timestamp("ns"), pa.timestamp("s"), pa.duration("us")]},
      "half": pa.array(np.array([0, 1.5, 2, 3], "f2")), "flag": [True, None, False, True], "extreme": pa.array([0, 2**64 - 1, 2**63, 1], pa.uint64()),
      **{str(kind): pa.array(["x", "", None, "größer als zwölf Bytes"], kind) for kind in [pa.string(), pa.large_string(), pa.string_view()]},
      "bytes": [b"", b"\\0\\xff", None, b""], "pairs": pa.array([b"ab", b"cd", None, b"ef"], pa.binary(2)), "empty": ["", "", "", ""],
      "list": [[1], [], None, [2, 3]], "fixed": pa.array([[1, 2], [3, 4], None, [5, 6]], pa.list_(pa.float32(), 2)),
      "plain": pa.array(["u", "v", None, "u"]).dictionary_encode(),
      "ordered": pa.DictionaryArray.from_arrays(pa.array([0, 1, None, 1], pa.int8()), ["low", "high", "unused"], ordered=True),
  })`.replaceAll("\n", " ");
  const [table, uri] = [(await arrowFromPython(expression)).slice(1), freshPath()];
  await writeTable(table, uri, { dimensions: ["d"], sparse });
  await pyarrow(
    `
    found, expected = from_ipc(given), ${expression}
    found.validate(full=True)
    for name in expected.column_names:
        assert found[name].to_pylist() == expected[name].to_pylist()[:0:-1], name
        assert name not in ["int8", "uint16", "date32[day]", "timestamp[ns]", "duration[us]", "ordered", "list"] or found[name].type == expected[name].type, name
    with tiledb.open(uri) as array:
        assert list(array.enum("ordered").values()) == ["low", "high", "unused"]
        assert array.query(attrs=["extreme"]).multi_index[:]["extreme"].tolist() == [1, 2**63, 2**64 - 1]
    `,
    { uri, given: ipcOf(await (await readTable(uri, { order: "row-major" })).compute()) },
  );
});

test("overrides reach the schema", async () => {
  const uri = freshPath();
  const result = await writeTable(
    tableFromArrays({ row: [1, 2], name: ["a", "b"], a: [1, 2], b: ["x", "y"] }),
    uri,
    {
      dimensions: [{ name: "row", dtype: "int16", domain: [0, 99], tile: 10 }, "name"],
      attributes: [
        { name: "a", dtype: "uint8", nullable: true },
        { name: "b", enumeration: true },
      ],
      filters: { a: "(byteshuffle, -1), (gzip, 9)", row: ["lz4"] },
      ...{
        coordsFilters: ["bzip2"],
        offsetsFilters: ["doubleDelta"],
        capacity: 7,
        allowsDuplicates: true,
        cellOrder: "col-major",
        metadata: { unit: "mm" },
        timestamp: 50,
      },
    },
  );
  expect(result).toEqual({ uri, timestamp: 50, fragments: 1 });
  const found = await python(
    `
    with tiledb.open(uri, timestamp=50) as array:
        schema, names = array.schema, lambda filters: [type(item).__name__ for item in filters]
        row = schema.domain.dim("row")
        result = [str(row.dtype), list(map(int, row.domain)), int(row.tile), names(row.filters), names(schema.attr("a").filters), str(schema.attr("a").dtype), schema.attr("a").isnullable,
            names(schema.coords_filters), names(schema.offsets_filters), schema.capacity, schema.allows_duplicates, schema.cell_order, dict(array.meta), list(array.df[:]["b"])]
    `,
    { uri },
  );
  expect(found).toEqual([
    "int16",
    [0, 99],
    10,
    ["LZ4Filter"],
    ["ByteShuffleFilter", "GzipFilter"],
    "uint8",
    true,
    ["Bzip2Filter"],
    ["DoubleDeltaFilter"],
    7,
    true,
    "col-major",
    { unit: "mm" },
    ["x", "y"],
  ]);
});

test("an update adds rows anywhere, converts them if nothing is lost, and wins over earlier ones", async () => {
  const uri = freshPath();
  await writeTable(tableFromArrays({ d: counting(2), a: counting(2), s: ["a", "b"] }), uri, {
    dimensions: ["d"],
    ifExists: "update",
  });
  await writeTable(tableFromArrays({ s: ["c", "d"], a: [7n, 8n], d: [1, -1e9] }), uri, {
    ifExists: "update",
  });
  const rows = [
    [-1e9, 8, "d"],
    [0, 0, "a"],
    [1, 7, "c"],
  ];
  expect(await rowsAt(uri)).toEqual(rows);
  for (const [columns, message] of [
    [{ d: [5], a: [1.5], s: ["x"] }, /1.5, which int32 cannot hold/],
    [{ d: [5, 6], a: [1, null], s: ["x", "y"] }, /"a" has a null/],
    [{ d: [5], a: ["x"], s: ["x"] }, /"a" holds text/],
    [{ d: [5], a: [1] }, /lacks "s"/],
    [{ d: [5], a: [1], s: ["x"], ss: [1] }, /no dimension or attribute "ss"/],
    [{ d: [5, 5], a: [1, 2], s: ["x", "y"] }, /same coordinates \(5\)/],
    [{ d: [-(2 ** 31)], a: [1], s: ["x"] }, /does not fit.*out of domain/],
  ] as any) {
    expect(
      (
        await failure(async () =>
          writeTable(tableFromArrays(columns), uri, { ifExists: "update", metadata: { tried: true } }),
        )
      ).message,
    ).toMatch(message);
  }
  expect(await rowsAt(uri)).toEqual(rows);
  expect(await (await tw.openArray(uri)).getMetadata()).toEqual({});
  expect(readdirSync(uri).filter((name) => name.startsWith("."))).toEqual([]);
  expect(
    (await failure(async () => writeTable(tableFromArrays({ d: [1] }), uri, { dimensions: ["d"] }))).code,
  ).toBe("ALREADY_EXISTS");
});

test.each([true, false])("a write that fails leaves nothing, with sparse: %s", async (sparse) => {
  const folder = freshPath();
  mkdirSync(folder);
  const [uri, source, d] = [join(folder, "target"), freshPath(), counting(1000)];
  const options = { dimensions: ["d"], sparse, writeBufferSize: 800 };
  expect((await writeTable(tableFromArrays({ d, a: d }), source, options)).fragments).toBeGreaterThan(5);
  expect(
    (await failure(async () => writeTable(tableFromArrays({ d: d.with(999, 0), a: d }), uri, options)))
      .message,
  ).toMatch(/same coordinates \(1000 rows at 999 positions\)/);
  const table = await readTable(source, { partitionCount: 10 });
  const failing = table.mapBatches(
    (batch) => {
      if (batch.get(0).d > 700) throw new Error("late");
      return batch;
    },
    { schema: table.schema },
  );
  expect((await failure(async () => writeTable(failing, uri, options))).message).toMatch(/late/);
  const controller = new AbortController();
  expect(
    (
      await failure(async () =>
        writeTable(table, uri, {
          ...options,
          signal: controller.signal,
          progress: ({ done }) => done > 3 && controller.abort(),
        }),
      )
    ).code,
  ).toBe("ABORTED");
  expect(readdirSync(folder)).toEqual([]);
});

test("rows in any order become a dense array that lazy arrays read, and can be updated", async () => {
  const [uri, cells] = [freshPath(), counting(60_000).map((cell) => (cell * 7) % 60_000)];
  await writeTable(
    tableFromArrays({
      i: cells.map((cell) => cell / 300),
      j: Int16Array.from(cells, (cell) => cell % 300),
      a: cells,
    }),
    uri,
    {
      dimensions: [
        { name: "i", tile: 32 },
        { name: "j", tile: 64 },
      ],
      sparse: false,
      writeBufferSize: "64KiB",
    },
  );
  expect((await (await tw.fromTileDB(uri)).compute()).data).toEqual(counting(60_000));
  await writeTable(tableFromArrays({ i: [0, 0], j: [2, 1], a: [-2, -1] }), uri, { ifExists: "update" });
  expect(await (await tw.fromTileDB(uri)).slice(0, "0:4").toArray()).toEqual([0, -1, -2, 3]);
  expect(
    (
      await failure(async () =>
        writeTable(tableFromArrays({ i: [0, 1], j: [0, 1], a: [1, 2] }), uri, { ifExists: "update" }),
      )
    ).message,
  ).toMatch(/must fill a box/);
});

test("no rows make an empty array, and bad requests make none", async () => {
  const [uri, table] = [freshPath(), tableFromArrays({ d: [1, NaN], a: [1, 2] })];
  for (const [options, message] of [
    [{}, /needs the option dimensions/],
    [{ dimensions: ["e"] }, /no column "e"/],
    [{ dimensions: ["d"] }, /NaN, which cannot be a coordinate/],
    [{ dimensions: ["d"], sparse: false }, /NaN, which int64 cannot hold/],
    [{ dimensions: [{ name: "a", tiles: 3 }] }, /Did you mean "tile"/],
    [{ dimensions: ["a"], filters: { z: ["zstd"] } }, /no column "z"/],
  ] as any) {
    expect((await failure(async () => writeTable(table, uri, options))).message).toMatch(message);
  }
  expect(
    (
      await failure(async () =>
        writeTable(tableFromArrays({ d: [1], a: [{ b: 1 }] }), uri, { dimensions: ["d"] }),
      )
    ).message,
  ).toMatch(/Arrow type Struct/);
  expect(existsSync(uri)).toBe(false);
  await writeTable(table.slice(0, 0), uri, { dimensions: ["d"] });
  expect(columnOf(await (await readTable(uri)).compute(), "a")).toEqual([]);
});

test.each([undefined, 1000])(
  "the default domain has room for the far ends of a type, with tile %s",
  async (tile) => {
    const [uri, ends] = [freshPath(), [5n - 2n ** 63n, 0n, 2n ** 63n - 2000n]];
    await writeTable(tableFromArrays({ d: ends, e: ends.toReversed() }), uri, {
      dimensions: [
        { name: "d", tile },
        { name: "e", tile },
      ],
    });
    for (const order of ["row-major", "global"] as const)
      expect((await rowsAt(uri, { order, partitionCount: 3 })).map(([d]) => d)).toEqual(ends);
  },
);

test("rows come in the order of their text's bytes, also from one fragment", async () => {
  const uri = freshPath();
  await writeTable(tableFromArrays({ k: ["é", "z", "a"], v: counting(3) }), uri, { dimensions: ["k"] });
  expect((await rowsAt(uri)).map(([k]) => k)).toEqual(["a", "z", "é"]);
});

test("a row outside a sparse array's current domain is refused", async () => {
  const uri = freshPath();
  await tw.createArray(uri, {
    sparse: true,
    dimensions: [{ name: "d", dtype: "int32", domain: [0, 99] }],
    attributes: [{ name: "v", dtype: "int32" }],
    currentDomain: [[0, 1]],
  });
  const error = await failure(() =>
    writeTable(tableFromArrays({ d: counting(3), v: counting(3) }), uri, { ifExists: "update" }),
  );
  expect(error.message).toMatch(/lies outside the current domain, which grows only in a dense array/);
});

test.each([
  [Uint8Array.of(3, 65), [0, 50], "65 is out of domain [0, 50]"],
  [Int8Array.of(-128), [-5, 5], "-128 is out of domain [-5, 5]"],
  [Float64Array.of(0.5, 1.5), [0, 1], "1.5 is out of domain [0, 1]"],
] as any[])("a coordinate outside its domain is named: %s", async (d, domain, text) => {
  const writing = () =>
    writeTable(tableFromArrays({ d, a: counting(d.length) }), freshPath(), {
      dimensions: [{ name: "d", domain }],
    });
  expect((await failure(writing)).message).toContain(`${text} on the dimension "d"`);
});
