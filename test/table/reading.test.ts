import { makeVector, tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { col, fromArrow, readTable, toArrow, writeTable } from "tilewise/table";
import { beforeAll, describe, expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { allSchedulers } from "../support/cluster.js";
import { rounds } from "../support/effort.js";
import { python } from "../support/python.js";
import { columnOf, ipcOf, pyarrow, rowsOf } from "../support/rows.js";
import { freshPath, runScript } from "../support/scripts.js";

const counting = (length: number, Type: any = Int32Array) => Type.from({ length }, (_, row) => row);
const total = (values) => values.reduce((sum, value) => sum + Number(value), 0);

async function lengthsOf(table, options?) {
  const lengths: number[] = [];
  for await (const batch of table.batches(options)) lengths.push(batch.numRows);
  return lengths;
}

describe("what TileDB-Py wrote", () => {
  test.each([true, false])("has every type right, with sparse: %s", async (sparse) => {
    const uri = freshPath();
    await python(
      `
      def objects(*items):
          made = np.empty(len(items), dtype=object)
          made[:] = items
          return made
      columns = {name: np.array([np.iinfo(name).min, 1, np.iinfo(name).max], name) for name in "int8 int16 int32 int64 uint8 uint16 uint32 uint64".split()}
      columns |= {name: np.array([-np.inf, 1.5, -0.0], name) for name in ["float32", "float64"]}
      columns |= {f"time_{unit}": np.array([-3, 2, "NaT"], f"M8[{unit}]") for unit in "Y M W D h m s ms us ns ps".split()}
      columns |= {"span": np.array([-3, 2, 7], "m8[h]"), "flag": np.array([True, False, True])}
      attributes = [tiledb.Attr(name, dtype=values.dtype) for name, values in columns.items()]
      attributes += [
          tiledb.Attr("text", dtype=str), tiledb.Attr("bytes", dtype="blob", var=True), tiledb.Attr("list", dtype="int16", var=True),
          tiledb.Attr("pair", dtype="i4,i4"), tiledb.Attr("maybe", dtype="int32", nullable=True), tiledb.Attr("colour", dtype="uint8", enum_label="colours"),
      ]
      columns |= {
          "text": objects("größe", "", "a long text, past twelve bytes"), "bytes": objects(b"\\xff\\x00", b"a", b"bc"),
          "list": objects(np.array([1], "i2"), np.array([2, 3], "i2"), np.array([4, 5, 6], "i2")), "pair": np.array([(1, 2), (3, 4), (5, 6)], "i4,i4"),
          "maybe": objects(1, None, 3), "colour": np.array([1, 0, 1], "u1"),
      }
      domain = tiledb.Domain(tiledb.Dim("d", domain=(-1, 8), tile=2, dtype="int16"))
      tiledb.Array.create(uri, tiledb.ArraySchema(domain, attributes, sparse=sparse, enums=[tiledb.Enumeration("colours", False, ["red", "blue"])]))
      with tiledb.open(uri, "w") as array:
          array[[0, 1, 2] if sparse else slice(0, 3)] = columns
      `,
      { uri, sparse },
    );
    const lazy = await readTable(uri);
    const table = await lazy.compute();
    expect(String(table.schema)).toBe(String(lazy.schema));
    const copies = [freshPath(), freshPath()];
    await writeTable(lazy, copies[0], { dimensions: ["d"], sparse });
    await writeTable(table, copies[1], { dimensions: ["d"], sparse });
    await pyarrow(
      `
      table = from_ipc(given)
      table.validate(full=True)
      assert table["d"].to_pylist() == [0, 1, 2]
      for name, values in list(columns.items())[:-6]:
          found = table[name].to_numpy()
          if name == "time_ps": assert table[name].to_pylist() == [-3, 2, None]
          else: np.testing.assert_array_equal(found, values, name)
      assert table.select(["text", "bytes", "list", "pair", "maybe", "colour"]).to_pydict() == {
          "text": list(columns["text"]), "bytes": list(columns["bytes"]), "list": [[1], [2, 3], [4, 5, 6]],
          "pair": [[1, 2], [3, 4], [5, 6]], "maybe": [1, None, 3], "colour": ["blue", "red", "blue"],
      }
      with tiledb.open(uri) as original:
          for copy in copies:
              with tiledb.open(copy) as array:
                  for attribute in original.schema:
                      other = array.schema.attr(attribute.name)
                      assert (other.dtype, other.isvar, other.isnullable, bool(other.enum_label)) == (attribute.dtype, attribute.isvar, attribute.isnullable, bool(attribute.enum_label)), attribute.name
                      if attribute.name != "bytes": assert repr(array.multi_index[0:2][attribute.name]) == repr(original.multi_index[0:2][attribute.name]), attribute.name
                  assert list(map(bytes, array.multi_index[0:2]["bytes"])) == list(columns["bytes"])
      `,
      { given: ipcOf(table), copies },
    );
  });

  test("string, float and time dimensions; deleted and overwritten cells; time travel", async () => {
    const uri = freshPath();
    await python(
      `
      domain = tiledb.Domain(tiledb.Dim("name", dtype="ascii"), tiledb.Dim("x", domain=(0.0, 9.0), tile=2.0, dtype="f8"),
          tiledb.Dim("day", domain=(np.datetime64("2000-01-01"), np.datetime64("2030-01-01")), tile=np.timedelta64(9, "D"), dtype="M8[D]"))
      tiledb.Array.create(uri, tiledb.ArraySchema(domain, [tiledb.Attr("a", dtype="i4")], sparse=True))
      days = np.array(["2020-01-01"] * 3, "M8[D]")
      with tiledb.open(uri, "w", timestamp=10) as array: array[["a", "b", "c"], [0.5, 1.5, 2.5], days] = [1, 2, 3]
      with tiledb.open(uri, "w", timestamp=20) as array: array[["a"], [0.5], days[:1]] = [9]
      with tiledb.open(uri, "d", timestamp=30) as array: array.query(cond="a == 2").submit()
      `,
      { uri },
    );
    const [table, day] = [await readTable(uri, { order: "row-major" }), Date.UTC(2020, 0, 1)];
    expect(rowsOf(await table.compute())).toEqual([
      ["a", 0.5, day, 9],
      ["c", 2.5, day, 3],
    ]);
    expect(await table.filter(col("a").eq(1)).count()).toBe(0);
    expect(await table.filter(col("day").gt(new Date(day - 1))).count()).toBe(2);
    expect(await table.filter(col("day").ge(new Date(day + 1))).count()).toBe(0);
    expect(
      columnOf(
        await (await readTable(uri, { timestamp: 15, partitionCount: 2, order: "row-major" })).compute(),
        "a",
      ),
    ).toEqual([1, 2, 3]);
    expect((await (await readTable(uri, { timestamp: 5 })).compute()).schema.names).toEqual([
      "name",
      "x",
      "day",
      "a",
    ]);
  });

  test("a dense array gives the box that was written, and a filtered cell is dropped", async () => {
    const uri = freshPath();
    await python(
      `
      domain = tiledb.Domain(tiledb.Dim("d", domain=(1, 10**9), tile=4, dtype="i8"))
      tiledb.Array.create(uri, tiledb.ArraySchema(domain, [tiledb.Attr("a", dtype="i4", fill=-1), tiledb.Attr("s", dtype=str)]))
      for at in [3, 6]:
          with tiledb.open(uri, "w") as array: array[at:at + 1] = {"a": [at], "s": np.array(["x"], object)}
      `,
      { uri },
    );
    const table = await readTable(uri);
    expect(rowsOf(await table.compute())).toEqual([
      [3n, 3, "x"],
      [4n, -1, ""],
      [5n, -1, ""],
      [6n, 6, "x"],
    ]);
    expect(rowsOf(await table.filter(col("a").gt(4)).compute())).toEqual([[6n, 6, "x"]]);
  });
});

test.each(["x", "name"])(
  "fragments that interleave on %s give each cell once, and the newest",
  async (dimension) => {
    const uri = freshPath();
    const write = (cells: number[], a: number) =>
      writeTable(
        tableFromArrays({
          [dimension]: cells.map((cell) => (dimension === "x" ? cell : String(cell))),
          a: cells.map(() => a),
        }),
        uri,
        { dimensions: [dimension], ifExists: "update", capacity: 10 },
      );
    const totals = async () => {
      const table = await readTable(uri, { partitionCount: 4 });
      return [
        await table.count(),
        total(columnOf(await table.select("a").compute(), "a")),
        await table.filter(col("a").eq(1)).count(),
      ];
    };
    await write(
      [...counting(500)].map((cell) => 2 * cell),
      1,
    );
    await write(
      [...counting(500)].map((cell) => 2 * cell + 1),
      2,
    );
    expect(await totals()).toEqual([1000, 1500, 500]);
    await write([0, 998], 7);
    expect(await totals()).toEqual([1000, 1512, 498]);
    await python(`with tiledb.open(uri, "d") as array: array.query(cond="a == 7").submit()`, { uri });
    expect(await totals()).toEqual([998, 1498, 498]);
    await tw.consolidate(uri);
    await tw.vacuum(uri);
    expect(await totals()).toEqual([998, 1498, 498]);
  },
);

describe.each([true, false])("orders, with sparse: %s", (sparse) => {
  const [rows, columns] = [counting(600).map((cell) => cell % 20), counting(600).map((cell) => cell / 20)];
  const keys = {
    "row-major": ([row, column]) => [row, column],
    "col-major": ([row, column]) => [column, row],
    global: ([row, column]) => [Math.floor(column / 7), Math.floor(row / 8), row, column],
  };
  test.each(
    Object.keys(keys).flatMap((order) => [1, 7, 64].map((partitionCount) => ({ order, partitionCount }))),
  )("%o", async (options: any) => {
    const uri = freshPath();
    const dimensions = [
      { name: "rows", domain: [0, 39], tile: 8 },
      { name: "columns", domain: [0, 39], tile: 7 },
    ] as const;
    await writeTable(tableFromArrays({ rows, columns, a: counting(600) }), uri, {
      dimensions,
      sparse,
      tileOrder: "col-major",
      capacity: 9,
    });
    const found = rowsOf(
      await (await readTable(uri, { ...options, readBufferSize: 200 })).filter(col("rows").ne(3)).compute(),
    );
    const rank = (row) => keys[options.order](row).reduce((sum, key) => sum * 100 + key);
    expect(found).toEqual(
      [...rows]
        .map((row, cell) => [row, columns[cell], cell])
        .filter(([row]) => row !== 3)
        .sort((first, second) => rank(first) - rank(second)),
    );
  });
});

test("thousands of short merging reads touch no freed memory", async () => {
  const [uri, d] = [freshPath(), counting(1000)];
  await writeTable(tableFromArrays({ d, a: d }), uri, { dimensions: ["d"], capacity: 2 });
  const repeats = rounds(4);
  const script = `
    const { readTable } = await import("tilewise/table");
    const table = await readTable(${JSON.stringify(uri)}, { order: "global", partitionCount: 500 });
    let rows = 0;
    for (let round = 0; round < ${repeats}; round++) rows += (await table.compute({ workers: 4 })).numRows;
    console.log(rows);`;
  // glibc then overwrites whatever is freed, so that a late use of it ends the process.
  const env = { ...process.env, MALLOC_PERTURB_: "165", GLIBC_TUNABLES: "glibc.malloc.tcache_count=0" };
  expect(await runScript(script, { env })).toBe(String(1000 * repeats));
});

test.each([
  [2000, 10000],
  [200_000, 10000],
  [200_000, 200],
])("%i skewed cells, in tiles of %i, give even partitions", async (length, capacity) => {
  const uri = freshPath();
  const row = counting(length).map((cell) =>
    cell % 100 === 0 ? 1e4 + ((cell * 7919) % 990_000) : (cell * 7919) % 1e4,
  );
  await writeTable(tableFromArrays({ row, column: counting(length), a: counting(length) }), uri, {
    dimensions: [
      { name: "row", domain: [0, 1e6], tile: 1000 },
      { name: "column", domain: [0, 1e6], tile: 1000 },
    ],
    capacity,
  });
  const lengths = await lengthsOf(await readTable(uri, { partitionCount: 8 }));
  expect([lengths.length, total(lengths)]).toEqual([8, length]);
  expect(Math.max(...lengths) / Math.min(...lengths)).toBeLessThan(1.5);
});

test.each([true, false])(
  "a buffer grows for a large cell, unless it may not, with sparse: %s",
  async (sparse) => {
    const [uri, text] = [freshPath(), ["a", "b".repeat(5000), "c"]];
    await writeTable(tableFromArrays({ d: counting(3), text }), uri, { dimensions: ["d"], sparse });
    expect(columnOf(await (await readTable(uri, { readBufferSize: 1 })).compute(), "text")).toEqual(text);
    const error = await failure(async () =>
      (await readTable(uri, { readBufferSize: 100, allowReadBufferRealloc: false })).compute(),
    );
    expect(error.message).toMatch(/does not fit a read buffer.*allowReadBufferRealloc/s);
  },
);

describe("a large table", () => {
  const [uri, length, key] = [freshPath(), 2_000_000, "k".repeat(32)];
  beforeAll(() =>
    writeTable(
      tableFromArrays({
        d: counting(length),
        a: counting(length, Float64Array),
        b: counting(length, Float64Array),
      }),
      uri,
      { dimensions: ["d"], key },
    ),
  );

  test.each(allSchedulers)("is read, mapped and written within a budget on %s", async (scheduler) => {
    let report;
    const options = { scheduler, memoryLimit: "48MiB", onReport: (figures) => (report = figures) };
    const [factor, table, target] = [3, await readTable(uri, { key }), freshPath()];
    const mapped = table
      .filter(col("a").ge(10))
      .mapBatches((batch) => ({
        d: batch.getChild("d").toArray(),
        c: batch
          .getChild("a")
          .toArray()
          .map((a) => a * factor),
      }))
      .filter(col("c").lt(3e6));
    expect(await mapped.count(options)).toBe(1e6 - 10);
    expect(report.peakBytes).toBeLessThan(48 * 2 ** 20);
    expect(report.ranLocally).toEqual([]);
    await writeTable(mapped, target, { dimensions: ["d"], ...options });
    expect(
      total((await (await readTable(target)).select("c").compute(options)).getChild("c").toArray()),
    ).toBe(3 * ((1e6 * (1e6 - 1)) / 2 - 45));
  });

  test("reads only the columns and ranges that it needs", async () => {
    const table = await readTable(uri, { key });
    const bytesOf = async (query) => {
      let bytes = NaN;
      await query.compute({ onReport: ({ bytesRead }) => (bytes = bytesRead) });
      return bytes;
    };
    const [whole, narrow] = [
      await bytesOf(table),
      table.filter(col("d").between(5e5, 5.2e5).and(col("a").gt(3))).select("a"),
    ];
    expect(whole).toBeGreaterThanOrEqual(20 * length);
    expect(await bytesOf(table.select("a"))).toBeLessThan(0.7 * whole);
    expect(await bytesOf(narrow)).toBeLessThan(0.02 * whole);
    expect(await bytesOf(table.limit(5))).toBeLessThan(0.3 * whole);
    expect(narrow.explain()).toMatch(
      /columns: a\n.*ranges: d \[500000, 520000\]\n.*condition: a >= 3.0+4\n.*\n.*partitions: 1/,
    );
    expect(narrow.explain()).not.toContain(key);
  });

  test("waits for its reader, and stops when the reader leaves", async () => {
    let calls = 0;
    const table = (await readTable(uri, { key, partitionCount: 200 })).mapBatches(
      (batch) => (calls++, batch),
      { local: true },
    );
    for await (const batch of table.batches({ workers: 2 })) {
      expect(batch.numRows).toBeGreaterThan(0);
      await new Promise((resolve) => setTimeout(resolve, 300));
      break;
    }
    await new Promise((resolve) => setTimeout(resolve, 100));
    expect(calls).toBeLessThan(10);
  });

  test("can be aborted, and a stream that is forgotten lets the script end", async () => {
    const controller = new AbortController();
    const batches = (await readTable(uri, { key, partitionCount: 50 })).batches({
      signal: controller.signal,
    });
    await batches.next();
    controller.abort();
    expect((await failure(async () => batches.next())).code).toBe("ABORTED");
    const script = `const { readTable } = await import("tilewise/table"); console.log((await (await readTable(${JSON.stringify(uri)}, { key: "${key}" })).batches().next()).done);`;
    expect(await runScript(script)).toBe("false");
  });

  test("is a lazy value like any other", async () => {
    const table = (await readTable(uri, { key, order: "row-major" }))
      .limit(5)
      .filter(col("d").gt(1))
      .limit(2)
      .select("a");
    const [computed, passed, captured] = await tw.compute(
      [table, tw.delayed((rows: any) => rows.numRows)(table), tw.delayed(() => table.count())()],
      { scheduler: "processes" },
    );
    expect([rowsOf(computed), passed, captured]).toEqual([[[2], [3]], 2, 2]);
    const second = (await readTable(uri, { key }))
      .filter(col("d").eq(7))
      .mapBatches((batch) => batch.select(["b"]));
    expect(rowsOf(await second.compute())).toEqual([[7]]);
    expect(rowsOf(await table.limit(0).compute())).toEqual([]);
  });

  test("can be opened and filtered inside a task", async () => {
    const low = col("d").lt(3);
    expect(
      await tw
        .delayed(async () => (await readTable(uri, { key })).filter(low.and(col("a").gt(0))).count())()
        .compute({ scheduler: "processes" }),
    ).toBe(2);
  });

  test("names what is wrong", async () => {
    const table = await readTable(uri, { key });
    expect(() => table.select("aa")).toThrow(/no column "aa".*Did you mean "a"/s);
    expect(() => table.select("a").filter(col("b").gt(1))).toThrow(/no column "b"/);
    expect(() => table.filter(col("a").eq("x"))).toThrow(/float64, which cannot be compared with "x"/);
    expect(() => table.filter((() => true) as any)).toThrow(/col\("a"\)/);
    expect(() => col("a").eq(null as any)).toThrow(/isNull/);
    expect(() => Array.from({ length: 200 }).reduce((nested: any) => nested.not(), col("a").gt(1))).toThrow(
      /nested 100 deep/,
    );
    expect((await failure(async () => table.mapBatches(() => 5 as any).count())).message).toMatch(
      /result must be an Arrow/,
    );
    expect(
      (await failure(async () => table.mapBatches((batch) => ({ [`c${batch.get(0).d}`]: [1] })).compute()))
        .message,
    ).toMatch(/every batch must have/);
    expect((await failure(async () => readTable(uri))).code).toBe("WRONG_KEY");
    expect((await failure(async () => readTable(freshPath()))).code).toBe("NOT_FOUND");
    expect((await failure(async () => readTable(uri, { key, order: "rowmajr" as any }))).message).toMatch(
      /Did you mean "row-major"/,
    );
  });
});

test("a table keeps its version, and says when that has gone", async () => {
  const [uri, options] = [freshPath(), { dimensions: ["d"] }];
  await writeTable(tableFromArrays({ d: counting(3), a: counting(3) }), uri, options);
  const table = await readTable(uri);
  await writeTable(tableFromArrays({ d: counting(5), a: counting(5) }), uri, { ifExists: "update" });
  expect(await table.count()).toBe(3);
  await writeTable(table, uri, { ...options, ifExists: "replace" });
  expect((await failure(async () => table.count())).code).toBe("VERSION_CHANGED");
});

test("arrays cross to Arrow and back", async () => {
  const data = Float32Array.of(1, 2, 3);
  const shared = fromArrow(makeVector(data));
  data[0] = 9;
  expect(await shared.toArray()).toEqual([9, 2, 3]);
  for (const x of [
    tw.arange(24).reshape([2, 3, 4]),
    tw.asarray([true, false]),
    tw.asarray([new Date(5)]),
    tw.zeros([0, 3]),
  ]) {
    const back = fromArrow(await toArrow(x));
    expect([back.dtype, back.shape, await back.toArray()]).toEqual([x.dtype, x.shape, await x.toArray()]);
  }
  const table = await toArrow({ a: tw.asarray([1, 2]), b: tw.asarray([[1n], [2n]]) });
  expect(rowsOf(table)).toEqual([
    [1, [1n]],
    [2, [2n]],
  ]);
  expect(await fromArrow(table.concat(table).slice(1)).b.toArray()).toEqual([[2n], [1n], [2n]]);
  const holes = tableFromArrays({ a: [1n, null] });
  expect(() => fromArrow(holes)).toThrow(/nulls.*fill/s);
  for (const fill of [[], [1, 2]] as any[])
    expect(() => fromArrow(holes, { fill })).toThrow(/fill must be a single value/);
  expect(await fromArrow(holes, { fill: 0 }).a.toArray()).toEqual([1n, 0n]);
});

test.each([24, 64])(
  "text that overflows a buffer of %i bytes at a tile's first cell is read whole",
  async (size) => {
    const uri = freshPath();
    const notes = ["a".repeat(10), "b".repeat(10), "c".repeat(50)];
    await python(
      `
    domain = tiledb.Domain(tiledb.Dim("i", (0, 9), 10, dtype="int32"))
    attributes = [tiledb.Attr("note", dtype=str)]
    tiledb.Array.create(uri, tiledb.ArraySchema(domain, attributes, sparse=True, capacity=2, allows_duplicates=True))
    with tiledb.open(uri, "w") as array:
        array[np.arange(3)] = np.array(notes)`,
      { uri, notes },
    );
    const script = `
    import { readTable } from "tilewise/table";
    const rows = await (await readTable("${uri}", { readBufferSize: ${size} })).compute({ scheduler: "sync" });
    console.log(rows.getChild("note").toArray().join());`;
    expect(await runScript(script)).toBe(notes.join());
  },
);
