// An encrypted array that grows by a day at a time, is corrected once, and can still be seen as it was.
import { randomBytes } from "node:crypto";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

import * as tw from "tilewise";

const folder = await mkdtemp(join(tmpdir(), "tilewise-example-"));
const uri = join(folder, "readings");
const key = randomBytes(24).toString("base64");
const sensors = 10_000;

/** @param {number} [timestamp] */
async function dailyMeans(timestamp) {
  const readings = await tw.fromTileDB(uri, { key, timestamp, dtype: "float32" });
  return (await readings.mean({ axis: 1 }).compute()).data.join(", ");
}

try {
  let latest;
  for (let day = 0; day < 3; day++) {
    const readings = tw.full([1, sensors], 280 + day, { dtype: "float32" });
    // The first call creates the array, with room for any number of days.
    latest = await readings.toTileDB(uri, {
      key,
      ifExists: "update",
      offset: [day, 0],
      maxShape: [null, sensors],
      filters: ["byteshuffle", "zstd"],
    });
  }

  // A source may be its own target. Readers see all of the correction or none of it.
  await (await tw.fromTileDB(uri, { key })).sub(0.5).toTileDB(uri, { key, ifExists: "update" });
  console.log(`before the correction: ${await dailyMeans(latest?.timestamp)}`);
  console.log(`now: ${await dailyMeans()}`);

  await tw.consolidate(uri, { key });
  await tw.vacuum(uri, { key });
  const array = await tw.openArray(uri, { key });
  console.log(`after tidying: ${await dailyMeans()}, in ${(await array.fragments()).length} fragment`);
  await array.close();
} finally {
  await rm(folder, { recursive: true });
}
