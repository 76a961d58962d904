// The classic use of `delayed`: each task opens a TileDB array and reads a slice of it, and another combines
// their results. The argument, if any, is the scheduler.
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import * as tw from "tilewise";

const [rows, columns, rowsPerTask] = [1000, 1000, 100];
const folder = await mkdtemp(join(tmpdir(), "tilewise-example-"));
const uri = join(folder, "products");

// An ordinary closure: `tw`, `uri` and the sizes are sent with it.
const bandTotal = tw.delayed(async (/** @type {number} */ first) => {
  const array = await tw.openArray(uri);
  const { a } = await array.read([[first, first + rowsPerTask - 1]], { attributes: { a: "float64" } });
  await array.close();
  return a.data.reduce((total, value) => total + value, 0);
});
const addUp = tw.delayed((/** @type {number[]} */ parts) => parts.reduce((total, part) => total + part, 0));

try {
  // Each cell holds its row times its column.
  await tw
    .arange(rows)
    .slice(":, None")
    .mul(tw.arange(columns))
    .toTileDB(uri, { attribute: "a", tile: [rowsPerTask, columns] });

  const bands = Array.from({ length: rows / rowsPerTask }, (_, band) => bandTotal(band * rowsPerTask));
  const total = await addUp(bands).compute({
    scheduler: process.argv[2] === "processes" ? "processes" : "threads",
  });
  console.log(
    `${bands.length} tasks give ${total}; the formula gives ${((rows * (rows - 1)) / 2) * ((columns * (columns - 1)) / 2)}`,
  );
} finally {
  await rm(folder, { recursive: true });
}
