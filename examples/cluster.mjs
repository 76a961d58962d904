// Writes an array and its column anomalies on a Dask cluster: the one at the address given, or else a local one.
// Usage: node examples/cluster.mjs [ADDRESS]. PYTHON names a Python that has Dask, if python3 has not.
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

import * as tw from "tilewise";
import { connectDask } from "tilewise/dask";

const [address, python] = [process.argv[2], process.env["PYTHON"]];
const cluster = await (address ? connectDask(address, { python }) : connectDask({ workers: 2, python }));
tw.configure({ scheduler: cluster });

// Workers on other machines need a path that they share, or an object store.
const folder = mkdtempSync(join(tmpdir(), "tilewise-"));
try {
  await tw.random.normal([4000, 3000], { loc: 280, scale: 5, seed: 1 }).toTileDB(join(folder, "readings"));
  const x = await tw.fromTileDB(join(folder, "readings"), { dtype: "float64" });
  const anomaly = x.sub(x.mean({ axis: 0 }));
  await anomaly.toTileDB(join(folder, "anomaly"));
  console.log(`the anomaly's spread is ${(await anomaly.std().item()).toFixed(1)}`);
} finally {
  await cluster.close();
  rmSync(folder, { recursive: true });
}
