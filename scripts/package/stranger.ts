// A first program, which check-package.mjs compiles against the installed package and then runs.
import assert from "node:assert/strict";

import * as tw from "tilewise";
import { type Cluster, connectDask } from "tilewise/dask";
import { sql } from "tilewise/sql";
import { col, readTable, writeTable } from "tilewise/table";

for (const scheduler of ["threads", "processes"] as const) {
  tw.configure({ scheduler });
  await tw.arange(120_000).reshape([400, 300]).toTileDB("readings", { attribute: "a", ifExists: "replace" });
  const x = await tw.fromTileDB("readings", { dtype: "float64" });
  await x.sub(x.mean({ axis: 0 })).toTileDB("anomaly", { ifExists: "replace" });
  const largest: number = await (await tw.fromTileDB("anomaly", { dtype: "float64" })).max().item();
  assert.equal(largest, 199.5 * 300);

  const factor = 2;
  assert.equal(
    await x
      .mapBlocks(({ data }) => data.map((value) => factor * value))
      .max()
      .item(),
    239_998,
  );
  assert.equal(
    await tw
      .delayed((value: number) => tw.ones([2, value]).matmul(tw.ones(value)).sum().item())(factor)
      .compute(),
    4,
  );
  assert.match(await x.sum().visualize(), /<svg/);

  await writeTable(sql("SELECT range AS d, 'text' AS a FROM range(10)"), "rows", {
    dimensions: ["d"],
    ifExists: "replace",
  });
  assert.equal(
    await tw
      .delayed(async () => (await readTable("rows")).filter(col("d").lt(3)).count())()
      .compute(),
    3,
  );
}

const connecting: Promise<Cluster> = connectDask({ workers: 1 });
await assert.rejects(connecting, /python/i);
// @ts-expect-error The entry points are not typed as any.
assert.throws(() => col(5));
console.log(`the package works on Node ${process.versions.node}`);
