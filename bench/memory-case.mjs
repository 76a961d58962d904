// Runs one job under a memory limit, and prints as JSON how far resident memory grew, worker processes included.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";

/** @type {(scale: number, folder: string) => Promise<import("tilewise/table").LazyTable>} */
async function points(scale, folder) {
  const { readTable, col } = await import("tilewise/table");
  return (await readTable(join(folder, "points"))).filter(col("row").lt(1e6 * scale));
}

/** @type {Float64Array | undefined} */
let usersData;

/** Arrays of 64 KiB over 512 MiB of the user's own, which the warm-up allocates, so that it is not counted as growth. */
function smallArrays(/** @type {number} */ scale) {
  const [count, length] = [8192, 8192];
  usersData ??= new Float64Array(count * length).fill(1);
  const data = usersData;
  return Array.from({ length: Math.ceil(count * scale) }, (_, index) =>
    tw.asarray(data.subarray(index * length, (index + 1) * length), { copy: false }),
  );
}

/** @type {Record<string, (scale: number, folder: string) => Promise<unknown>>} */
const jobs = {
  // 16 GiB at full scale.
  async anomaly(scale) {
    const x = tw.random.uniform([Math.round(2 ** 17 * scale), 2 ** 14], { seed: 1 });
    return x
      .sub(x.mean({ axis: 0 }))
      .abs()
      .max()
      .item();
  },
  async threeReductions(scale, folder) {
    const u = (await tw.fromTileDB(join(folder, "u"))).slice({ stop: Math.round(8192 * scale) });
    return tw.compute([u.mean({ axis: 0 }), u.std(), u.max({ axis: 1 })]);
  },
  // 1 GiB at full scale.
  async rowsToColumns(scale) {
    const rows = tw.random.uniform([Math.round(8192 * scale), 16384], { seed: 1, chunks: [64, -1] });
    const doubled = rows.mapBlocks(({ data }) => data.map((value) => 2 * value));
    return doubled
      .rechunk([-1, "16MiB"])
      .mapBlocks(({ data }) => data.reverse())
      .sum()
      .item();
  },
  // 1 GiB at full scale.
  async sort(scale, folder) {
    const u = (await tw.fromTileDB(join(folder, "u"))).slice({ stop: Math.round(8192 * scale) });
    return tw
      .diff(tw.sort(u, { axis: null }))
      .max()
      .item();
  },
  async write(scale, folder) {
    const u = (await tw.fromTileDB(join(folder, "u"))).slice({ stop: Math.round(8192 * scale) });
    return u.mul(2).toTileDB(join(folder, "output"), { ifExists: "replace" });
  },
  // Two tasks at once, each of which takes and returns 8 MiB; 1 GiB at full scale.
  async delayedArrays(scale) {
    const make = tw.delayed((/** @type {number} */ value) => new Float64Array(2 ** 20).fill(value));
    const parts = Array.from({ length: Math.ceil(128 * scale) }, (_, index) =>
      make(index).map((data) => data.map(Math.sqrt)),
    );
    return tw.compute(parts.map((part) => part.get(0)));
  },
  stackedArrays: (scale) => tw.stack(smallArrays(scale)).mean().item(),
  summedArrays: (scale) =>
    smallArrays(scale)
      .reduce((total, x) => total.add(x))
      .mean()
      .item(),
  // Twelve arrays of 61 MiB at full scale.
  async persistedArrays(scale) {
    const arrays = [];
    for (let seed = 0; seed < 12; seed++)
      arrays.push(await tw.random.uniform([Math.round(8000 * scale), 1000], { seed }).persist());
    await tw.compute(arrays.map((x) => x.mean()));
    for (const x of arrays) await x.release();
  },
  // 20 million rows, or 534 MiB, at full scale.
  async tableBatches(scale, folder) {
    let rows = 0;
    for await (const batch of (await points(scale, folder)).batches()) rows += batch.numRows;
    return rows;
  },
  tableWrite: async (scale, folder) =>
    (await import("tilewise/table")).writeTable(await points(scale, folder), join(folder, "output"), {
      dimensions: ["col", "row"],
      ifExists: "replace",
    }),
  async sqlJoin(scale, folder) {
    const { sql } = await import("tilewise/sql");
    return sql("SELECT kind, sum(a * range) FROM t JOIN range(100) ON kind = range GROUP BY kind", {
      tables: { t: await points(scale, folder) },
    }).compute();
  },
  // 10,000 computations at full scale.
  async manyRuns(scale, folder) {
    for (let run = 0; run < 10_000 * scale; run++) {
      const corner = (await tw.fromTileDB(join(folder, "smallTiles"), { dtype: "float64" })).slice(":8, :8");
      await corner
        .mapBlocks(({ data }) => data.map((value) => value + run))
        .sum()
        .item();
    }
  },
};

/** This process and its children. */
function family() {
  const children = readdirSync("/proc/self/task").flatMap((task) =>
    readFileSync(`/proc/self/task/${task}/children`, "utf8").split(" "),
  );
  return ["self", ...children.filter(Boolean)];
}

/**
 * @param {string} field
 * @returns {[id: string, bytes: number][]}
 */
const readSizes = (field) =>
  family().map((id) => {
    try {
      return [
        id,
        1024 *
          Number(
            new RegExp(`${field}:\\s*(\\d+)`).exec(readFileSync(`/proc/${id}/status`, "utf8"))?.[1] ?? 0,
          ),
      ];
    } catch {
      return [id, 0]; // It has just ended.
    }
  });

/** @param {Iterable<number>} values */
const total = (values) => [...values].reduce((sum, value) => sum + value, 0);

const [name = "", folder = "", scheduler = "", scale = "", warmUp = ""] = process.argv.slice(2);
const job = jobs[name];
if (!job) throw new Error(`there is no job named ${name}`);
let spilledBytes = 0;
tw.configure({
  scheduler: scheduler === "processes" ? scheduler : "threads",
  memoryLimit: "256MiB",
  onReport: (report) => (spilledBytes += report.spilledBytes),
});

await job(Number(warmUp), folder);
// Long enough for idle workers to give back their buffers.
await new Promise((resolve) => setTimeout(resolve, 3500));
const idle = total(readSizes("VmRSS").map(([, bytes]) => bytes));
for (const id of family()) writeFileSync(`/proc/${id}/clear_refs`, "5"); // Resets the high-water mark.
/** @type {Map<string, number>} */
const peaks = new Map();
function notePeaks() {
  for (const [id, bytes] of readSizes("VmHWM")) peaks.set(id, Math.max(bytes, peaks.get(id) ?? 0));
}
// DuckDB's process ends with its query, and takes its figures with it.
const watch = setInterval(notePeaks, 50);
spilledBytes = 0;
const start = performance.now();
await job(Number(scale), folder);
const seconds = (performance.now() - start) / 1000;
clearInterval(watch);
notePeaks();
console.log(JSON.stringify({ seconds, growthBytes: total(peaks.values()) - idle, spilledBytes }));
rmSync(join(folder, "output"), { recursive: true, force: true });
