// Imports three million flights into a sparse array, and asks about them as a table and in SQL.
//
// The data is the US Bureau of Transportation Statistics', as the npm package vega-datasets carries it.
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

import { sql } from "tilewise/sql";
import { col, readTable, writeTable } from "tilewise/table";

const file = fileURLToPath(new URL("../node_modules/vega-datasets/data/flights-3m.parquet", import.meta.url));
const folder = await mkdtemp(join(tmpdir(), "tilewise-example-"));
try {
  const uri = join(folder, "flights");
  await writeTable(sql("SELECT * FROM read_parquet($1)", { params: [file] }), uri, {
    dimensions: ["origin", "date"],
    allowsDuplicates: true,
    filters: ["zstd"],
  });

  const flights = await readTable(uri);
  const late = flights.filter(col("origin").eq("SFO").and(col("delay").gt(60)));
  console.log(`${await late.count()} of ${await flights.count()} flights left SFO over an hour late`);

  const worst = sql(
    "SELECT destination, count(*) AS late FROM late GROUP BY ALL ORDER BY 2 DESC, 1 LIMIT 3",
    { tables: { late } },
  );
  for (const row of await worst.compute()) console.log(String(row));
} finally {
  await rm(folder, { recursive: true });
}
