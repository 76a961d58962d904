// Any condition gives the same rows with push-down and without, and those are the rows that plain JavaScript finds.
import * as Arrow from "apache-arrow";
import fc from "fast-check";
import { sql } from "tilewise/sql";
import { col, readTable, writeTable } from "tilewise/table";
import { expect, test } from "vitest";

import { rounds, runs } from "../support/effort.js";
import { columnOf } from "../support/rows.js";
import { freshPath } from "../support/scripts.js";

const words = ["", "a", "a\0", "ab", "b", "é", "z\u{10ffff}", "a rather long word"];
const floats = [NaN, -Infinity, Infinity, -0, 0, 0.1, 1.5, -2, 3, 1e-320, 2 ** 53];
const wholes = [-(2n ** 63n), -1n, 0n, 3n, 2n ** 53n, 2n ** 53n + 1n, 2n ** 63n - 1n];
const cycle = (values, step) => (row) => values[Math.floor(row / step) % values.length];
const columns = {
  id: [new Arrow.Int32(), (row) => row],
  i: [new Arrow.Int16(), (row) => (row % 15) - 5],
  j: [new Arrow.Int16(), (row) => Math.floor(row / 15)],
  x: [new Arrow.Float64(), (row) => (row % 31) / 2 - 2],
  name: [new Arrow.Utf8(), cycle(words, 31)],
  small: [new Arrow.Uint8(), cycle([0, 1, 3, 255, null], 1)],
  big: [new Arrow.Int64(), cycle([...wholes, null], 3)],
  huge: [new Arrow.Uint64(), cycle([0n, 3n, 2n ** 63n, 2n ** 64n - 1n], 7)],
  single: [new Arrow.Float32(), cycle([...floats.map(Math.fround), null], 1)],
  double: [new Arrow.Float64(), cycle(floats, 2)],
  flag: [new Arrow.Bool(), cycle([true, false, null], 2)],
  text: [new Arrow.Utf8(), cycle([...words, null], 1)],
  label: [
    new Arrow.Dictionary(new Arrow.Utf8(), new Arrow.Int8(), null, true),
    cycle([null, ...words.toReversed()], 5),
  ],
} as Record<string, [Arrow.DataType, (row: number) => any]>;
const ids = Array.from({ length: 240 }, (_, row) => row);
const table = new Arrow.Table(
  Object.fromEntries(
    Object.entries(columns).map(([name, [type, valueAt]]) => [
      name,
      Arrow.vectorFromArray(ids.map(valueAt), type),
    ]),
  ),
);

const isText = (name) => ["name", "text", "label"].includes(name);
const numbers = fc.constantFrom(
  ...floats,
  ...wholes,
  2n ** 64n - 1n,
  2n ** 70n,
  255,
  256,
  -1e300,
  1e300,
  1,
  7,
  -5,
  2.5,
);
const constantFor = (name) => (isText(name) ? fc.constantFrom(...words, "aa", "zz") : numbers);
const comparators = { eq: "=", ne: "<>", lt: "<", le: "<=", gt: ">", ge: ">=" };
const { condition } = fc.letrec<any>((tie) => ({
  leaf: fc.constantFrom(...Object.keys(columns), "i", "j", "x", "name").chain((name) =>
    fc.oneof(
      {
        weight: 6,
        arbitrary: fc.tuple(
          fc.constantFrom(...Object.keys(comparators)),
          fc.constant(name),
          constantFor(name),
        ),
      },
      fc.tuple(fc.constant("between"), fc.constant(name), constantFor(name), constantFor(name)),
      fc.tuple(fc.constant("isIn"), fc.constant(name), fc.array(constantFor(name), { maxLength: 8 })),
      fc.tuple(fc.constantFrom("isNull", "isNotNull"), fc.constant(name)),
    ),
  ),
  condition: fc.oneof(
    { maxDepth: 3 },
    tie("leaf"),
    fc.tuple(fc.constantFrom("and", "or"), tie("condition"), tie("condition")),
    fc.tuple(fc.constant("not"), tie("condition")),
  ),
}));

const isJoin = (kind) => ["and", "or", "not"].includes(kind);
const build = ([kind, first, ...rest]: any) =>
  isJoin(kind) ? build(first)[kind](...rest.map(build)) : col(first)[kind](...rest);

/** True, false, or null for unknown. */
function holds([kind, first, second, third]: any, row) {
  if (kind === "not") return holds(first, row) === null ? null : !holds(first, row);
  if (isJoin(kind)) {
    const outcomes = [holds(first, row), holds(second, row)];
    return outcomes.includes(kind === "or") ? kind === "or" : outcomes.includes(null) ? null : kind === "and";
  }
  const cell = columns[first][1](row);
  if (kind.endsWith("Null")) return (cell === null) === (kind === "isNull");
  if (cell === null) return null;
  if (kind === "between") return holds(["ge", first, second], row) && holds(["le", first, third], row);
  if (kind === "isIn") return second.some((value) => holds(["eq", first, value], row));
  const rounded =
    first === "single" && Number.isFinite(Math.fround(Number(second)))
      ? Math.fround(Number(second))
      : ["single", "double", "x"].includes(first)
        ? Number(second)
        : second;
  const [left, right] = isText(first) ? [Buffer.from(cell).compare(Buffer.from(second)), 0] : [cell, rounded];
  return {
    eq: left == right,
    ne: left != right,
    lt: left < right,
    le: left <= right,
    gt: left > right,
    ge: left >= right,
  }[kind];
}

const layouts = {
  "sparse by integers": { dimensions: [{ name: "i", tile: 4 }, "j"], capacity: 16, writeBufferSize: 5000 },
  "sparse by text and floats": { dimensions: ["name", "x"], capacity: 16, allowsDuplicates: true },
  "sparse in Hilbert order": {
    dimensions: [{ name: "x", domain: [-9, 99] }, "name"],
    capacity: 16,
    cellOrder: "hilbert",
  },
  dense: {
    dimensions: [
      { name: "i", tile: 4 },
      { name: "j", tile: 5 },
    ],
    sparse: false,
  },
} as Record<string, any>;

async function stored(layout) {
  const uri = freshPath();
  await writeTable(table, uri, layouts[layout]);
  return uri;
}

test.each(Object.keys(layouts))("filters on an array that is %s", async (layout) => {
  const uri = await stored(layout);
  const tables = await Promise.all(
    (["unordered", "row-major", "col-major", "global"] as const).flatMap((order) =>
      [1, 5].map((partitionCount) => readTable(uri, { order, partitionCount })),
    ),
  );
  await fc.assert(
    fc.asyncProperty(condition, fc.nat(tables.length - 1), async (given, place) => {
      const expected = ids.filter((row) => holds(given, row) === true);
      for (const optimize of [true, false]) {
        const found = await tables[place]
          .filter(build(given))
          .select("id")
          .compute({ optimize, scheduler: "sync" });
        const axes = layouts[layout].dimensions.map((dimension) => dimension.name ?? dimension);
        const order = [[], axes, axes.toReversed(), []][place >> 1];
        const compare = (first, second) =>
          typeof first === "string" ? Buffer.from(first).compare(Buffer.from(second)) : first - second;
        const byOrder = (first, second) =>
          order.map((name) => compare(columns[name][1](first), columns[name][1](second))).find(Boolean) ?? 0;
        expect(columnOf(found, "id")).toEqual(columnOf(found, "id").sort(byOrder));
        expect(columnOf(found, "id").sort((first, second) => first - second)).toEqual(expected);
      }
    }),
    { numRuns: rounds(40) },
  );
});

test("a column is compared with another, and tested for NaN", async () => {
  const lazy = await readTable(await stored("dense"));
  const count = (keeps) => ids.filter((row) => keeps((name) => columns[name][1](row))).length;
  expect(await lazy.filter(col("big").gt(col("double")).not()).count()).toBe(
    count((cell) => cell("big") !== null && !(cell("big") > cell("double"))),
  );
  expect(await lazy.filter(col("text").eq(col("label"))).count()).toBe(
    count((cell) => cell("text") !== null && cell("text") === cell("label")),
  );
  expect(await lazy.filter(col("single").isNaN()).count()).toBe(
    count((cell) => Number.isNaN(cell("single"))),
  );
});

function inSql([kind, first, ...rest]: any, literal): string {
  if (kind === "not") return `NOT (${inSql(first, literal)})`;
  if (isJoin(kind)) return `(${inSql(first, literal)}) ${kind} (${inSql(rest[0], literal)})`;
  const name = first === "flag" ? "flag::INTEGER" : `"${first}"`;
  if (kind === "isIn") return rest[0].length > 0 ? `${name} IN (${rest[0].map(literal).join()})` : "false";
  if (kind === "between") return `${name} BETWEEN ${rest.map(literal).join(" AND ")}`;
  return kind.endsWith("Null")
    ? `${name} IS ${kind === "isNull" ? "" : "NOT"} NULL`
    : `${name} ${comparators[kind]} ${literal(rest[0])}`;
}

test.each(Object.keys(layouts).slice(0, 2))(
  "SQL prunes only what it would drop anyway, on an array that is %s",
  async (layout) => {
    const lazy = await readTable(await stored(layout));
    await fc.assert(
      fc.asyncProperty(
        fc.array(condition, { minLength: 25, maxLength: 25 }),
        fc.boolean(),
        async (conditions, usesParameters) => {
          const params: any[] = [];
          const literal = (value) =>
            usesParameters
              ? `$${params.push(value)}`
              : typeof value === "string"
                ? `'${value.replace("\0", "' || chr(0) || '")}'`
                : Number.isFinite(Number(value))
                  ? String(value)
                  : `'${value}'::DOUBLE`;
          // A table for each, since the scans of one table share their pruning.
          const text = conditions
            .map(
              (given, place) => `SELECT ${place} AS place, id FROM t${place} WHERE ${inSql(given, literal)}`,
            )
            .join(" UNION ALL ");
          const query = sql(`SELECT place * 1000 + id AS id FROM (${text}) ORDER BY 1`, {
            params,
            tables: Object.fromEntries(conditions.map((_, place) => [`t${place}`, lazy])),
          });
          expect(await query.explain()).toContain("  filter: ");
          expect(columnOf(await query.compute(), "id")).toEqual(
            columnOf(await query.compute({ optimize: false }), "id"),
          );
        },
      ),
      runs(1),
    );
  },
);
