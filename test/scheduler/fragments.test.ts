// A read by libtiledb is charged for the tiles of every fragment beneath it.
import { tableFromArrays } from "apache-arrow";
import * as tw from "tilewise";
import { writeTable } from "tilewise/table";
import { expect, test } from "vitest";

import { failure, withReport } from "../support/cells.js";
import { freshPath } from "../support/scripts.js";

const side = 512;

/** An array of one tile of 2 MiB, over which `write` lays 12 fragments. */
async function layered(sparse: boolean, write: (uri: string, layer: number) => Promise<unknown>) {
  const uri = freshPath();
  await tw.createArray(uri, {
    sparse,
    capacity: 2 ** 16,
    dimensions: ["row", "col"].map((name) => ({ name, dtype: "int64", domain: [0, side - 1], tile: side })),
    attributes: [{ name: "a", dtype: "float64" }],
  });
  for (let layer = 0; layer < 12; layer++) await write(uri, layer);
  return uri;
}

const writeRow = (uri: string, row: number) =>
  tw.ones([1, side]).toTileDB(uri, { ifExists: "update", offset: [row, 0] });

/** Writes the first rows whole, which is 12,288 cells. */
async function writeCells(uri: string) {
  const length = 24 * side;
  const rows = {
    row: BigInt64Array.from({ length }, (_, place) => BigInt(Math.floor(place / side))),
    col: BigInt64Array.from({ length }, (_, place) => BigInt(place % side)),
    a: new Float64Array(length).fill(1),
  };
  await writeTable(tableFromArrays(rows), uri, { ifExists: "update" });
}

test.each([
  ["dense", false, writeRow, 12 * side],
  ["sparse", true, writeCells, 24 * side],
])(
  "overlapping fragments of a %s array are charged, or refused with the remedy",
  async (_, sparse, write, sum) => {
    const uri = await layered(sparse, write);
    const total = tw.nansum((await tw.fromTileDB(uri, { reader: "libtiledb" })).slice(":24"));
    const error = await failure(() => total.compute({ memoryLimit: "8MiB" }));
    expect(error.code).toBe("MEMORY_LIMIT");
    const [, memoryLimit] = /Raise memoryLimit to (\d+MiB) or more, or consolidate .* 12 fragments/.exec(
      error.message,
    );
    const [value, { peakBytes }] = await withReport(total, { memoryLimit });
    expect(value.get()).toBe(sum);
    expect(peakBytes).toBeGreaterThan(6 * 2 ** 20);
  },
);

test("dense fragments that a newer one hides cost nothing", async () => {
  const uri = await layered(false, (uri, layer) =>
    tw.ones([layer + 1, side]).toTileDB(uri, { ifExists: "update", offset: [0, 0] }),
  );
  const x = await tw.fromTileDB(uri, { reader: "libtiledb" });
  expect(await tw.nansum(x).item({ memoryLimit: "16MiB" })).toBe(12 * side);
});

test("the direct reader takes overlapping fragments one at a time", async () => {
  const x = await tw.fromTileDB(await layered(false, writeRow), { reader: "auto" });
  expect(await tw.nansum(x.slice(":24")).item({ memoryLimit: "8MiB" })).toBe(12 * side);
});
