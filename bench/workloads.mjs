// The tilewise side of the benchmarks. peer.py has the same workloads, under the same names.
import * as tw from "tilewise";

/**
 * @typedef {object} Setting
 * @property {(name: string) => Promise<tw.LazyArray<"float64">>} load
 * @property {string} output A URI that does not exist yet.
 *
 * @typedef {object} Workload
 * @property {string[]} arrays The stored arrays that it reads.
 * @property {number} target How many times as fast as Dask it should be.
 * @property {number} [memoryShare] The share of Dask's peak memory that it may take.
 * @property {number} [mostFragments]
 * @property {boolean} [isRemote] Whether it reads `u` from the object store, as "remote".
 * @property {boolean} [isOnCluster]
 * @property {(setting: Setting) => Promise<number | number[] | tw.WriteResult>} run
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
  target: 5,
  async run({ load }) {
    const [u, v] = await both(load);
    const length = u.mul(u).add(v.mul(v)).sqrt();
    return tw.sin(u).pow(2).add(v.neg().exp().mul(length)).mean().item();
  },
};

/** @type {Record<string, Workload>} */
export const workloads = {
  sum: sumOf("u", 3.5),
  sumZstd: sumOf("z", 1.9),
  fused,
  quadratic: {
    arrays: ["u", "v"],
    target: 5,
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
    target: 3,
    memoryShare: 1 / 5,
    async run({ load }) {
      const u = await load("u");
      return u.sub(u.mean()).abs().max().item();
    },
  },
  window: {
    arrays: ["u", "v"],
    target: 5,
    async run({ load }) {
      const [u, v] = await both(load);
      return u.mul(2).add(v).slice("1000:1100, 3000:3100").sum().item();
    },
  },
  write: {
    arrays: ["u"],
    target: 1.3,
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
  smallTiles: sumOf("smallTiles", 1),
  hugeTiles: sumOf("hugeTiles", 1),
  objectStore: { ...sumOf("remote", 2), arrays: ["u"], isRemote: true },
};
