// The tilewise side of the benchmarks. peer.py has the same workloads, under the same names.
import { execFileSync } from "node:child_process";

import * as tw from "tilewise";

/**
 * @typedef {object} Setting
 * @property {(name: string) => Promise<tw.LazyArray<"float64">>} load
 * @property {(name: string) => string} pathOf
 * @property {string} output A URI that does not exist yet.
 *
 * @typedef {object} Workload
 * @property {string[]} arrays The stored arrays that it reads.
 * @property {number} target How many times as fast as Dask it should be.
 * @property {number} [mostOfPlainRead] How many times as long as a plain read and sum of `u` it may take.
 * @property {boolean} [beatsBlosc2] Whether it should be quicker than the same workload in blosc2_peer.py.
 * @property {number} [memoryShare] The share of Dask's peak memory that it may take.
 * @property {number} [mostBytes] The peak memory that it may take.
 * @property {number} [mostFragments]
 * @property {number} [mostRead] The share of its array's bytes on disk that it may read.
 * @property {number} [tolerance] How far the answers may differ, relatively.
 * @property {(number[] | null)[]} [chunkings] Those that Dask may choose from, if not the usual ones.
 * @property {boolean} [isRemote] Whether it reads `u` from the object store, as "remote".
 * @property {boolean} [isOnCluster]
 * @property {(setting: Setting) => Promise<number | number[] | tw.WriteResult>} run
 * @property {(output: string) => Promise<number>} [checksum] The answer of a write, if not the sum of its array.
 */

/** @param {Setting["load"]} load */
const both = (load) => Promise.all([load("u"), load("v")]);

/**
 * @param {string} name
 * @param {number} target
 * @returns {Workload}
 */
const sumOf = (name, target) => ({
  arrays: [name],
  target,
  run: async ({ load }) => (await load(name)).sum().item(),
});

/** @param {tw.NdArray<Float64Array>} block */
function laplacian({ data, shape: [rows = 0, columns = 0] }) {
  const result = new Float64Array(data.length);
  for (let row = 1; row < rows - 1; row++) {
    for (let cell = row * columns + 1; cell < (row + 1) * columns - 1; cell++) {
      const around =
        (data[cell - columns] ?? 0) +
        (data[cell + columns] ?? 0) +
        (data[cell - 1] ?? 0) +
        (data[cell + 1] ?? 0);
      result[cell] = around - 4 * (data[cell] ?? 0);
    }
  }
  return result;
}

function sumPairwise() {
  const increment = tw.delayed((/** @type {number} */ value) => value + 1);
  const add = tw.delayed((/** @type {number} */ first, /** @type {number} */ second) => first + second);
  let level = Array.from({ length: 10_000 }, (_, value) => increment(value));
  while (level.length > 1) {
    const below = level;
    level = below
      .filter((_, index) => index % 2 === 0)
      .map((first, pair) => add(first, below[2 * pair + 1] ?? 0));
  }
  return level[0] ?? tw.delayed(0);
}

/** @type {Workload} */
const fused = {
  arrays: ["u", "v"],
  target: 7.5,
  async run({ load }) {
    const [u, v] = await both(load);
    const length = u.mul(u).add(v.mul(v)).sqrt();
    return tw.sin(u).pow(2).add(v.neg().exp().mul(length)).mean().item();
  },
};

/**
 * @param {number} axis
 * @returns {Workload}
 */
const cubeAlong = (axis) => ({
  arrays: ["cube"],
  target: 5,
  tolerance: 1e-5,
  chunkings: [null, [48, 200, 720], [96, 730, 720]],
  async run({ pathOf }) {
    const { data } = await (
      await tw.fromTileDB(pathOf("cube"), { dtype: "float32" })
    )
      .mean({ axis })
      .compute();
    return data.reduce((total, value) => total + value, 0);
  },
});

/** Loading Arrow would add to the memory of the other workloads. */
const tables = () => import("tilewise/table");
const onPoints = { arrays: ["points"], chunkings: [null] };

/** @type {import("apache-arrow").Table | undefined} */
let shuffledRows;

/** @type {Workload} */
const sparseWrite = {
  arrays: ["shuffled"],
  chunkings: [null],
  target: 5,
  async run({ pathOf, output }) {
    const { readTable, writeTable } = await tables();
    // Only the first run reads the rows, so the best time is that of the write alone.
    shuffledRows ??= await (await readTable(pathOf("shuffled"))).select("row", "col", "a").compute();
    return writeTable(shuffledRows, output, {
      dimensions: ["row", "col"].map((name) => ({ name, domain: [0, 999_999], tile: 10_000 })),
    });
  },
  async checksum(output) {
    const { sql } = await import("tilewise/sql");
    const total = await sql('SELECT sum(a * ("row" + 2 * col)) FROM tiledb($1)', {
      params: [output],
    }).compute();
    return Number(total.getChildAt(0)?.get(0));
  },
};

/** @type {Record<string, Workload>} */
export const workloads = {
  sum: { ...sumOf("u", 8), mostOfPlainRead: 1.5, beatsBlosc2: true },
  sumZstd: sumOf("z", 2.5),
  fused: { ...fused, beatsBlosc2: true },
  quadratic: {
    arrays: ["u", "v"],
    target: 8,
    beatsBlosc2: true,
    async run({ load }) {
      const [u, v] = await both(load);
      const means = await tw.compute(
        [u.mul(u), v.mul(v), u.mul(v)].map((product) => product.mean({ axis: 0 })),
      );
      return means.map(({ data }) => data.reduce((total, value) => total + value, 0));
    },
  },
  anomaly: {
    arrays: ["u"],
    target: 5,
    memoryShare: 1 / 5,
    async run({ load }) {
      const u = await load("u");
      return u.sub(u.mean()).abs().max().item();
    },
  },
  window: {
    arrays: ["u", "v"],
    target: 9,
    async run({ load }) {
      const [u, v] = await both(load);
      return u.mul(2).add(v).slice("1000:1100, 3000:3100").sum().item();
    },
  },
  write: {
    arrays: ["u"],
    target: 2.5,
    mostFragments: 32,
    run: async ({ load, output }) => (await load("u")).mul(1.8).add(32).toTileDB(output),
  },
  stencil: {
    arrays: ["u"],
    target: 3,
    async run({ load }) {
      const u = await load("u");
      const neighbours = [":-2, 1:-1", "2:, 1:-1", "1:-1, :-2", "1:-1, 2:"].map((index) => u.slice(index));
      return neighbours
        .reduce((total, next) => total.add(next))
        .sub(u.slice("1:-1, 1:-1").mul(4))
        .std()
        .item();
    },
  },
  rechunk: {
    arrays: ["u"],
    target: 2,
    async run({ load }) {
      const columns = (await load("u")).rechunk([8192, 1024]);
      /** @param {tw.NdArray<Float64Array>} block */
      const lastMinusFirst = ({ data }) =>
        data.slice(-1024).map((last, column) => last - (data[column] ?? NaN));
      return columns
        .mapBlocks(lastMinusFirst, { chunks: [1, 1024] })
        .sum()
        .item();
    },
  },
  matmul: {
    arrays: ["u", "v"],
    target: 1,
    async run({ load }) {
      const [u, v] = await both(load);
      return u.slice(":, :2048").T.matmul(v.slice(":, :2048")).sum().item();
    },
  },
  groupedAnomaly: {
    arrays: ["u"],
    target: 2,
    async run({ load }) {
      const u = await load("u");
      const months = Int32Array.from({ length: u.shape[0] ?? 0 }, (_, row) => row % 12);
      return u.sub(tw.groupBy(u, months).mean().slice(months)).abs().max().item();
    },
  },
  cumulativeSum: {
    arrays: ["u"],
    target: 2,
    run: async ({ load }) =>
      tw
        .cumulativeSum(await load("u"), { axis: 0 })
        .mean()
        .item(),
  },
  histogram: {
    arrays: ["u"],
    target: 2,
    async run({ load }) {
      const [counts] = tw.histogram(await load("u"), { bins: 100, range: [0, 1] });
      return Array.from((await counts.compute()).data, Number);
    },
  },
  mapOverlap: {
    arrays: ["u"],
    target: 2,
    run: async ({ load }) =>
      (await load("u")).mapOverlap(laplacian, { depth: 1, boundary: "reflect" }).std().item(),
  },
  cubeAxis0: cubeAlong(0),
  cubeAxis1: cubeAlong(1),
  cubeAxis2: cubeAlong(2),
  scaledIntegers: {
    arrays: ["hundredths"],
    target: 3,
    chunkings: [null, [1024, 4096], [1024, 32768]],
    run: async ({ pathOf }) =>
      (await tw.fromTileDB(pathOf("hundredths"), { dtype: "int16" }))
        .mul(tw.float(0.01))
        .add(273.15)
        .mean()
        .item(),
  },
  mixedGrids: {
    arrays: ["u", "w"],
    target: 3,
    run: async ({ load }) =>
      (await load("u"))
        .mul(await load("w"))
        .sum()
        .item(),
  },
  coldStart: {
    arrays: ["u"],
    target: 3,
    run({ pathOf }) {
      const script =
        'import * as tw from "tilewise"; console.log(await (await tw.fromTileDB(process.argv[1])).sum().item());';
      return Promise.resolve(
        Number(execFileSync(process.execPath, ["--input-type=module", "--eval", script, pathOf("u")])),
      );
    },
  },
  tableScan: {
    ...onPoints,
    target: 1.5,
    run: async ({ pathOf }) => (await (await (await tables()).readTable(pathOf("points"))).compute()).numRows,
  },
  tableRange: {
    ...onPoints,
    target: 0,
    mostRead: 0.05,
    async run({ pathOf }) {
      const { readTable, col } = await tables();
      return (
        await (await readTable(pathOf("points"))).filter(col("row").between(505_000, 514_999)).compute()
      ).numRows;
    },
  },
  sqlGroup: {
    ...onPoints,
    target: 1,
    async run({ pathOf }) {
      const { sql } = await import("tilewise/sql");
      const means = await sql("SELECT avg(a) FROM tiledb($1) GROUP BY kind ORDER BY kind", {
        params: [pathOf("points")],
      }).compute();
      return Array.from(means.getChildAt(0) ?? [], Number);
    },
  },
  sparseWrite,
  tasksOnThreads: { arrays: [], target: 10, run: () => sumPairwise().compute() },
  tasksOnProcesses: { arrays: [], target: 5, run: () => sumPairwise().compute({ scheduler: "processes" }) },
  corner: {
    arrays: [],
    target: 100,
    run: () =>
      tw
        .ones([10 ** 6, 1000], { chunks: [1, 1000] })
        .add(1)
        .mul(2)
        .T.slice(":5, :5")
        .sum()
        .item(),
  },
  cluster: { ...fused, target: 3, isOnCluster: true },
  smallTiles: sumOf("smallTiles", 5),
  hugeTiles: { ...sumOf("hugeTiles", 7), mostBytes: 200e6 },
  objectStore: { ...sumOf("remote", 2), arrays: ["u"], isRemote: true },
};
