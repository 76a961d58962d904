// Every example, and every JavaScript block of the docs. A comment that starts with "prints" is checked.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

import * as tw from "tilewise";
import { expect, test } from "vitest";

import { peersPython, python } from "../support/python.js";
import { checkout, freshFolder, freshPath, runScript, start } from "../support/scripts.js";

const env = { ...process.env, PATH: `${dirname(peersPython)}:${process.env.PATH}` };

const pages = ["README.md", ...readdirSync(join(checkout, "docs")).map((name) => join("docs", name))]
  .map((page) => ({
    page,
    blocks: [...readFileSync(join(checkout, page), "utf8").matchAll(/^```js\n([^]*?)^```/gm)].map(
      ([, code]) => code,
    ),
  }))
  .filter(({ blocks }) => blocks.length > 0);

test.each(pages)("$page runs, and prints what it says", async ({ blocks }) => {
  const source = blocks.join("\n").replaceAll('import * as tw from "tilewise";', "");
  const promised = [...source.matchAll(/\/\/ prints (.*)/g)].map(([, text]) => text);
  expect(promised.length).toBeGreaterThan(0);
  expect((await runScript(source, { cwd: freshFolder(), env })).split("\n")).toEqual(
    expect.arrayContaining(promised),
  );
});

const example = (name: string, ...parameters: string[]) =>
  start(process.execPath, [join(checkout, "examples", name), ...parameters], { env }).ended;

test("the main example's figures are NumPy's", async () => {
  const figures = await python(
    `
    import json
    rain = np.array(json.load(open(path))["values"], dtype="float64").reshape(168, 360)
    anomaly = rain - rain.mean(axis=1, keepdims=True)
    result = [f"{value:.1f} mm" for value in (rain.mean(), anomaly.std(), anomaly.max(), anomaly.min())]
    `,
    { path: join(checkout, "node_modules/vega-datasets/data/annual-precip.json") },
  );
  const { code, stdout } = await example("anomaly.mjs");
  expect(code).toBe(0);
  for (const figure of figures) expect(stdout).toContain(figure);
});

test("the main example summarises an array, or says why it cannot", async () => {
  const { uri } = await tw.asarray([1, NaN, 5]).toTileDB(freshPath());
  expect((await example("anomaly.mjs", uri)).stdout).toContain(
    "min: 1\nmax: 5\nmean: 3\nstd: 2\nmissing: 1\n",
  );
  expect(await example("anomaly.mjs", `${uri}-missing`)).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/^fromTileDB: no TileDB array.*\n$/),
  });
});

test.each(["threads", "processes"])("the example of delayed tasks, on %s", async (scheduler) => {
  expect((await example("row-totals.mjs", scheduler)).stdout).toBe(
    "10 tasks give 249500250000; the formula gives 249500250000\n",
  );
});

test("the example of an array that grows", async () => {
  expect((await example("daily-readings.mjs")).stdout).toBe(
    "before the correction: 280, 281, 282\nnow: 279.5, 280.5, 281.5\nafter tidying: 279.5, 280.5, 281.5, in 1 fragment\n",
  );
});

test("the example on a cluster", async () => {
  expect((await example("cluster.mjs")).stdout).toBe("the anomaly's spread is 5.0\n");
});

test("the example on flights agrees with DuckDB in Python", async () => {
  const [count, destination] = await python(
    `
    import duckdb
    late = duckdb.read_parquet(path).filter("origin = 'SFO' AND delay > 60")
    result = [len(late), late.aggregate("destination, count(*) AS n").order("n DESC").fetchall()[0][0]]
    `,
    { path: join(checkout, "node_modules/vega-datasets/data/flights-3m.parquet") },
  );
  expect((await example("flights.mjs")).stdout).toMatch(
    new RegExp(`^${count} of 3000000 flights.*\\n{"destination": "${destination}"`),
  );
});
