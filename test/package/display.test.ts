import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { inspect } from "node:util";
import { inflateSync } from "node:zlib";

import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import { readTable, writeTable } from "tilewise/table";
import { expect, test } from "vitest";

import { failure } from "../support/cells.js";
import { isLong } from "../support/effort.js";
import { peersPython, python } from "../support/python.js";
import { checkout, freshFolder, freshPath, start } from "../support/scripts.js";

const hostile = `<script>&"'\\N\u0001`;
const cardOf = (value) => value[Symbol.for("Jupyter.display")]()["text/html"];

/** The text and the tags that a strict parser finds. */
async function parse(markup: string): Promise<{ text: string; tags: string[] }> {
  const code = `
    from xml.etree import ElementTree
    tree = ElementTree.fromstring(markup)
    assert not any(item.tag == "svg" for item in tree.iter()), "no viewer shows SVG that lacks its namespace"
    result = {"text": "|".join(filter(str.strip, tree.itertext())), "tags": [item.tag.split("}")[-1] for item in tree.iter()]}`;
  return python(code, { markup });
}

test("lazy values show themselves without computing", async () => {
  const x = tw.ones([10 ** 6, 10 ** 6, 3], { chunks: [1, 1000, 3] }).mapBlocks(() => process.exit(1));
  expect(inspect(x)).toBe(
    "LazyArray { shape: [1000000, 1000000, 3], dtype: float64, chunks: 1000000000 x [1, 1000, 3], size: 21.8 TiB }",
  );
  expect((await parse(cardOf(x))).text).toMatch(/^LazyArray\|shape.*21.8 TiB/);
  expect(cardOf(x).length).toBeLessThan(8000);
  for (const other of [tw.ones([]), tw.ones([0, 2]), tw.nonzero(tw.ones(3))[0]])
    expect((await parse(cardOf(other))).text).toContain(other.dtype);
});

test("names and URIs stay text, and keys stay out", async () => {
  const [uri, rows, key] = [join(freshFolder(), "<b>&"), freshPath(), "k".repeat(32)];
  await tw.ones(3).toTileDB(uri, { key });
  await writeTable(tableFromArrays({ d: [1], [hostile]: [1] }), rows, { dimensions: ["d"], key });
  const x = (await tw.fromTileDB(uri, { key })).mapBlocks((block) => block, { name: hostile });
  const write = await x.toTileDB(freshPath(), { key, compute: false });
  const task = tw.delayed((...parts) => parts, { name: hostile })(x, write);
  const shown = [
    cardOf(task),
    cardOf(await readTable(rows, { key })),
    cardOf(sql(`SELECT ${hostile}`, { key })),
    await task.visualize(),
    await x.visualize(),
    await x.visualize({ optimize: false }),
  ];
  for (const markup of shown) {
    const { text, tags } = await parse(markup);
    expect(text).toContain(hostile.slice(0, -1));
    expect(tags).not.toContain("script");
  }
  expect((await parse(shown[5])).text).toContain("<b>&");
  expect([...shown, cardOf(write), inspect(write)].join()).not.toMatch(/kkkk|107, +107/);
});

test("a plan is drawn before and after optimising, and in few boxes however large", async () => {
  const [x, file] = [tw.arange(100).sqrt().add(1).sum(), freshPath(".svg")];
  expect((await parse(await x.visualize(file))).text).toMatch(/fuse .*sqrt, add/);
  expect(readFileSync(file, "utf8")).toBe(await x.visualize());
  expect((await parse(await x.visualize({ optimize: false }))).text).toMatch(/\|sqrt\|.*\|add\|.*reduce/);

  const [leaf, total] = [
    tw.delayed((n) => n, { name: "leaf" }),
    tw.delayed((parts) => parts, { name: "total" }),
  ];
  expect(
    (await parse(await total(Array.from({ length: 200_000 }, (_, n) => leaf(n))).visualize())).text,
  ).toContain("leaf × 200,000");
  const chain = Array.from({ length: 500 }).reduce(
    (value: any, _, n) => value.map((same) => same, { name: `step ${n}` }),
    leaf(0),
  ) as any;
  expect((await parse(await chain.visualize())).text).toMatch(/earlier steps × 442.*step 499/);
  expect((await failure(() => x.visualize(join(freshPath(), "absent.svg")))).code).toBe("STORAGE");
  expect((await failure(() => x.visualize("plan.png"))).message).toMatch(/SVG/);
});

test("a heat map has the means of the finite cells, the ragged edge included", async () => {
  const x = tw.zeros([641, 961]).with([":2", ":"], NaN).with([":", "960:"], 8).with([5, 5], Infinity);
  const { svg } = await x.preview(freshPath(".svg"));
  expect((await parse(svg)).text).toMatch(/mean of each 3 x 3 cells\|.*\|600\|.*\|8\|/);
  const png = Buffer.from(/base64,([^"]*)/.exec(svg)[1], "base64");
  const [width, rows] = [png.readUInt32BE(16), inflateSync(png.subarray(41))];
  const pixel = (row, column) => [...rows.subarray(row * (4 * width + 1) + 1 + 4 * column).subarray(0, 4)];
  expect([width, png.readUInt32BE(20), pixel(0, 0), pixel(1, 1), pixel(213, 320)]).toEqual([
    321,
    214,
    [68, 1, 84, 255],
    [68, 1, 84, 255],
    [253, 231, 37, 255],
  ]);
});

test("any line can be drawn", async () => {
  const lines = [
    tw.arange(100_001n),
    tw.ones(1),
    tw.full(9, NaN),
    tw.asarray([-1.7e308, NaN, 1.7e308]),
    tw.asarray([0, 5e-324]),
    tw.asarray([true, false]),
    tw.asarray([new Date()]),
    tw.nonzero(tw.ones(9))[0],
  ];
  for (const x of lines) {
    const { svg } = await x.preview();
    expect((await parse(svg)).tags).toContain("path");
    expect(svg).not.toMatch(/NaN|Infinity/);
  }
  for (const shape of [[], [0], [1, 1, 1]])
    expect((await failure(() => tw.ones(shape).preview())).code).toBe("SHAPE_MISMATCH");
});

const kernels = join(checkout, "build/kernels/node_modules");

test.each([
  ["tslab", "processes", [process.execPath, join(kernels, "tslab/bin/tslab"), "kernel", "--config-path"]],
  [
    "Deno",
    "threads",
    [
      join(
        kernels,
        "@deno",
        `${process.platform}-${process.arch}${process.platform === "linux" ? "-glibc" : ""}`,
        "deno",
      ),
      "jupyter",
      "--kernel",
      "--conn",
    ],
  ],
])("the example notebook runs in %s, on %s", async (kernel, scheduler, command) => {
  const [notebook, file] = [
    JSON.parse(readFileSync(join(checkout, "examples/tour.ipynb"), "utf8")),
    freshPath(".ipynb"),
  ];
  notebook.cells.splice(2, 0, {
    cell_type: "code",
    source: [`tw.configure({ scheduler: "${scheduler}" });`],
  });
  if (kernel === "Deno" && !isLong) {
    // Deno is slow over the tour's 24 million cells, so a short run gives it a sixth of the rows. tslab has them all.
    const cell = notebook.cells.find(({ cell_type }) => cell_type === "code");
    cell.source = cell.source.map((line) => line.replaceAll("4000", "640"));
  }
  writeFileSync(file, JSON.stringify(notebook));
  writeFileSync(join(file, "../package.json"), "{}");
  const { code, stdout, stderr } = await start(
    peersPython,
    [join(checkout, "test/support/notebook.py"), file, ...command, "{connection_file}"],
    { env: { ...process.env, DENO_NO_UPDATE_CHECK: "1", DENO_DIR: freshPath() } },
  ).ended;
  expect(code, stderr).toBe(0);
  const outputs = JSON.parse(stdout);
  const shown = (type) => outputs.flatMap(({ data }) => data?.[type] ?? []);
  expect(outputs.map(({ text }) => text).join("")).toMatch(/least: 0.5\n[^]*total: 4.5\n/);
  expect(shown("image/svg+xml")).toHaveLength(3);
  expect(shown("text/html").join()).toMatch(/<progress.*100%.*LazyArray.*<polygon.*Delayed/);
  expect(
    outputs.filter(({ type, data }) => type === "display_data" && data["text/html"]?.includes("<progress")),
  ).toHaveLength(1);
});
