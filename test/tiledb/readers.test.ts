// The direct reader, libtiledb and TileDB-Py must give the same bits, for random schemas and histories.
import { readdirSync, rmSync } from "node:fs";

import { describe, expect, test } from "vitest";

import { plainDTypes } from "../support/cells.js";
import { diceFor, makeArray, seedFor } from "../support/dense/arrays.js";
import { compareRead, type Comparison, type Route, routes as allRoutes } from "../support/dense/comparing.js";
import { isLong, rounds } from "../support/effort.js";
import type { Dice } from "../support/expressions.js";

interface Scenario extends Partial<Omit<Comparison, "route" | "attribute">> {
  /** The parts of the schema that are not left to chance. */
  readonly schema?: any;
  /** Methods of `History` in support/dense/histories.py. */
  readonly steps?: string | ((given: Dice) => string);
  /** How many arrays a usual run makes. */
  readonly arrays?: number;
  readonly routes?: readonly Route[];
  /** The endings of files that the steps must leave, lest they have done nothing. */
  readonly leaves?: string[];
}

/** Reads each of a scenario's arrays as it is now, by every route, and then at random times. Counts the outcomes. */
async function compareScenario(name: string, scenario: Scenario) {
  const {
    schema = {},
    steps = "write write write",
    arrays = 1,
    routes = allRoutes,
    leaves = [],
    ...comparison
  } = scenario;
  const counts = { direct: 0, libtiledb: 0, refused: 0, "nothing to read": 0 };
  for (let round = 0; round < rounds(arrays); round++) {
    const given = diceFor(seedFor(name, round));
    const array = await makeArray(
      seedFor(name, round),
      schema,
      typeof steps === "string" ? steps : steps(given),
    );
    const files = readdirSync(array.uri, { recursive: true, encoding: "utf8" });
    expect(leaves.filter((ending) => !files.some((file) => file.endsWith(ending)))).toEqual([]);
    for (const isNow of comparison.isNow ? [true] : [true, false])
      for (const route of routes) counts[await compareRead(given, array, { ...comparison, route, isNow })]++;
    rmSync(array.uri, { recursive: true });
  }
  return counts;
}

/** Fails unless the direct reader gave the cells of at least half the reads. */
async function expectDirectReads(name: string, scenario: Scenario) {
  const { direct, ...others } = await compareScenario(name, scenario);
  const otherCount = Object.values(others).reduce((total, count) => total + count);
  expect(direct, JSON.stringify(others)).toBeGreaterThanOrEqual(otherCount);
}

const testEach = (scenarios: Record<string, Scenario>) =>
  test.each(Object.keys(scenarios))("%s", (name) => expectDirectReads(name, scenarios[name]));

const integerDTypes = plainDTypes.filter((dtype) => dtype.includes("int"));
const orders = ["row-major", "col-major"];
const codecs = ["byteshuffle", "bitshuffle", "zstd", "lz4", "gzip"];

describe("both readers agree with TileDB-Py on", () => {
  test.each(integerDTypes)("coordinates of %s", (coordinates) =>
    expectDirectReads(coordinates, {
      schema: { coordinates, rank: 4 - (integerDTypes.indexOf(coordinates) % 4) },
      isNow: true,
    }),
  );

  test.each(orders.flatMap((tileOrder) => orders.map((cellOrder) => ({ tileOrder, cellOrder }))))(
    "$tileOrder tiles of $cellOrder cells",
    (layout) =>
      expectDirectReads(JSON.stringify(layout), {
        schema: { ...layout, shape: [7, 8, 9], tile: [3, 5, 2] },
        steps: "write_all write write",
        isNow: true,
      }),
  );

  // The rest of the tests have format 22. Before 19, a vacuum file has whole paths.
  test.each([12, 13, 14, 15, 16, 17, 18, 19, 20, 21])("format %i", (format) =>
    expectDirectReads(`format ${format}`, {
      schema: { format },
      steps: "write write merge write",
      leaves: [`_${format}.wrt`, `_${format}.vac`],
      routes: isLong ? allRoutes : [allRoutes[format % 3]],
      isNow: true,
    }),
  );

  /** Reads every attribute of one array, where the scenarios read random ones. */
  async function compareEachAttribute(name: string, schema, steps: string) {
    for (let round = 0; round < rounds(1); round++) {
      const array = await makeArray(seedFor(name, round), schema, steps);
      for (const place of schema.attributes.keys()) {
        const comparison = { route: allRoutes[(place + round) % 3], attribute: `a${place}`, isNow: true };
        expect(await compareRead(diceFor(seedFor(name, round) + place), array, comparison)).toBe("direct");
      }
      rmSync(array.uri, { recursive: true });
    }
  }

  test("every dtype", () => {
    const dtypes = [...plainDTypes, "datetime64[ns]", "timedelta64[ms]"];
    return compareEachAttribute("dtypes", { attributes: dtypes.map((dtype) => ({ dtype })) }, "write write");
  });

  test("every pair of filters, on tiles with a last chunk of an odd size", () => {
    const chains = [[], ...codecs.flatMap((first) => ["none", ...codecs].map((second) => [first, second]))];
    const attributes = chains.map((filters, place) => ({
      filters,
      dtype: ["float64", "int32"][place % 2],
      nullable: false,
    }));
    return compareEachAttribute("pairs", { attributes, shape: [131, 130], tile: [131, 127] }, "write_all");
  });

  const nullable = [{ nullable: true }];
  testEach({
    "coordinates that are times": { schema: { coordinates: "datetime64[ns]" }, routes: ["lazy", "open"] },
    "a domain far larger than what is written": { schema: { isRoomy: true }, arrays: 3 },
    "tiles of several chunks": { schema: { tileCells: 70_000 }, arrays: 3, isNow: true },
    "more tiles than one chunk of their offsets lists": {
      schema: { shape: [91, 183], tile: [1, 2], attributes: [{ filters: ["lz4"], nullable: false }] },
      steps: "write_all",
      routes: ["open"],
      isNow: true,
      isWhole: true,
    },
    "so many attributes that a footer needs a second read": {
      schema: { shape: [5], tile: [3], attributes: new Array(50).fill({}) },
      steps: "write_all",
      isNow: true,
    },
    "eight filters in a row": {
      schema: { attributes: [{ filters: [...codecs, "bitshuffle", "byteshuffle", "zstd"] }] },
      isNow: true,
    },
    "seven dimensions": {
      schema: { shape: [3, 2, 4, 1, 3, 2, 5], tile: [2, 1, 3, 1, 3, 2, 2], coordinates: "int32" },
      isNow: true,
    },
    "nulls under RLE, in runs longer than one count holds": {
      schema: { tileCells: 140_000, rank: 1, attributes: nullable, validityFilters: ["rle"] },
      isNow: true,
    },
    "nulls under other filters": {
      schema: { attributes: nullable, validityFilters: ["bitshuffle", "zstd"] },
    },
    "nulls under no filter": { schema: { attributes: nullable, validityFilters: [] } },
    "a nullable attribute whose fill is not null": {
      schema: { attributes: [{ nullable: true, fill: 42 }], hasValidFills: true },
      steps: "write",
    },
    "an array that was never written": { steps: "add", routes: ["lazy", "open"] },
  });

  const threads = { scheduler: "threads", workers: 2 } as const;
  const hugeTiles = (attribute, layout = {}): Scenario => ({
    schema: {
      shape: [811, 700],
      tile: [787, 683],
      attributes: [{ dtype: "float64", ...attribute }],
      ...layout,
    },
    steps: "write_all write",
    routes: ["lazy", "open"],
    isNow: true,
    runOptions: threads,
  });
  describe("tiles of over 4 MiB", () => {
    testEach({
      unfiltered: hugeTiles({ filters: [], nullable: false }, { cellOrder: "row-major" }),
      "compressed, with nulls, in column-major order": hugeTiles(
        { filters: ["byteshuffle", "lz4"], nullable: true },
        { cellOrder: "col-major" },
      ),
    });
  });
});

const vacuumed = /has been consolidated and vacuumed/;
const misread = /libtiledb would misread/;
const twoAttributes = { attributes: [{}, {}] };

describe("both readers agree with TileDB-Py after", () => {
  testEach({
    "overlapping writes": { steps: "write write write write write write", arrays: 3 },
    "hundreds of small writes": {
      schema: { shape: [40, 50], tile: [7, 9], attributes: [{}] },
      steps: `write ${"write_speck ".repeat(260)}`,
      routes: isLong ? allRoutes : ["open"],
      isNow: true,
      isWhole: true,
    },
    "writes at times that sort differently as text": { steps: "write_early ".repeat(7), arrays: 2 },
    "writes stamped in the future": { steps: "write write_in_future write write_in_future", arrays: 2 },
    "a write that was never committed": { steps: "write uncommit write uncommit" },
    "writes at one time that do not overlap": {
      schema: { shape: [25], tile: [4] },
      steps: "write write_tied_apart write",
    },
    consolidating: { steps: "write write write merge write", leaves: [".vac"], arrays: 2 },
    "consolidating twice, and writing into the merged time": {
      steps: "write write write merge_two write merge write_between",
      leaves: [".vac"],
    },
    "consolidating and vacuuming": {
      steps: "write write merge vacuum write write",
      refusal: vacuumed,
      arrays: 2,
    },
    "listing the commits": { steps: "write write list_commits write list_commits write", leaves: [".con"] },
    "vacuuming fragments whose commits are listed": {
      steps: "write write list_commits vacuum_commits merge vacuum write",
      leaves: [".con", ".ign"],
      refusal: vacuumed,
    },
    "consolidating the fragments' metadata": { steps: "write write merge_footers write", leaves: [".meta"] },
    "dropping an earlier attribute": { schema: twoAttributes, steps: "write write drop write", arrays: 2 },
    "adding an attribute": { schema: { attributes: [{}] }, steps: "write add write", arrays: 2 },
    "dropping an attribute and adding it again": {
      schema: twoAttributes,
      steps: "write drop add_again write",
      arrays: 2,
    },
    "growing the current domain": {
      schema: { hasCurrentDomain: true },
      steps: "write grow write grow write",
      arrays: 2,
    },
    "any of those, in any order": {
      schema: { attributes: [{}, {}, {}] },
      steps: randomSteps,
      refusal: new RegExp(`${vacuumed.source}|${misread.source}`),
      arrays: 4,
    },
  });
});

function randomSteps(given: Dice) {
  const changes = [
    ..."write write write write_between write_tied_apart uncommit add merge merge_two merge_footers".split(
      " ",
    ),
    "merge vacuum",
    "list_commits vacuum_commits",
    "drop add_again",
    "drop write add",
  ];
  const chosen = given.shuffled(changes.length).slice(0, given.between(3, 7));
  return ["write", ...chosen.map((place) => changes[place]), "write"].join(" ");
}

describe("both readers refuse an attribute that", () => {
  test.each([
    ["came back with another type", "write drop add_again_as_other_type write"],
    ["came back with other filters", "write drop add_again_with_other_filters write"],
    ["a newer fragment lacks", "write drop write add_again"],
  ])("%s, and read the others", async (name, steps) => {
    const array = await makeArray(seedFor(name), twoAttributes, steps);
    const given = diceFor(seedFor(name));
    for (const route of allRoutes) {
      const comparison = { route, isNow: true, refusal: misread };
      expect(await compareRead(given, array, { ...comparison, attribute: "a0" })).toBe("refused");
      expect(await compareRead(given, array, { ...comparison, attribute: "a1" })).toBe("direct");
    }
  });
});
