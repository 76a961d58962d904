// The tilewise side of the jobs: short programs of the kinds that people bring to Dask. dask_jobs.py has the same
// jobs, under the same names, and arrays.py describes the arrays.
import * as tw from "tilewise";

import { lengthOf, range, scattered, scatteredCells, square } from "./parts.mjs";
import { reportedJobs } from "./reported.mjs";

/** @param {tw.LazyArray<"float64">} u */
function diffuse(u) {
  const vertical = tw.roll(u, 1, 0).add(tw.roll(u, -1, 0));
  const around = vertical.add(tw.roll(u, 1, 1)).add(tw.roll(u, -1, 1));
  return u.mul(0.6).add(around.mul(0.1));
}

const luminance = () => tw.asarray(Float32Array.of(0.3, 0.59, 0.11));

/** @type {Record<string, import("./parts.mjs").Job>} */
export const jobs = {
  async "graph/stack_index"({ steps }) {
    const frame = tw.delayed((/** @type {number} */ value) => new Uint16Array(4096).fill(value));
    const frames = tw.stack(
      range(steps(1000)).map((index) => tw.fromDelayed(frame(index), { shape: [64, 64], dtype: "uint16" })),
    );
    let total = 0;
    for (const index of range(100))
      total += await frames
        .at(index * 7)
        .mean()
        .item();
    return total;
  },
  "graph/stations": ({ maps, steps }) =>
    tw.stack(scatteredCells(steps(100), 180).map(([row, column]) => maps.slice(":", row, column))),
  "graph/permap_maps": ({ maps }) => range(lengthOf(maps)).map((day) => maps.at(day).mean()),
  "graph/columns": ({ tall20 }) => range(20).map((column) => tall20.slice(":", column).std()),
  "graph/groupmap"({ maps, steps }) {
    const groups = range(steps(12)).map((group) => maps.slice(`${group}::${steps(12)}`));
    return tw.concat(groups.map((group) => group.sub(group.mean({ axis: 0 })))).std({ axis: 0 });
  },
  "graph/grouptake"({ series, steps }) {
    const days = range(lengthOf(series));
    const groups = range(steps(12)).map((group) => days.filter((day) => day % steps(12) === group));
    return tw.stack(groups.map((group) => tw.take(series, group, { axis: 0 }).mean({ axis: 0 })));
  },
  "graph/with_rows": ({ sq, steps }) =>
    range(steps(100))
      .reduce((x, step) => x.with((step * 10) % lengthOf(sq), step), sq)
      .sum(),
  "graph/with_boxes"({ steps }) {
    let x = tw.zeros([4096, 4096]);
    for (const [row, column] of scatteredCells(steps(25), 3900)) {
      const box = square(row, column, 128);
      x = x.with(box, x.slice(box).add(1));
    }
    return x.sum();
  },
  "graph/with_list": ({ vec, steps }) =>
    range(steps(10))
      .reduce((x, step) => x.with([step * 1000, step * 1000 + 7, 9_000_000 + step], step), vec)
      .sum(),
  "graph/add_chain"({ steps }) {
    const x = tw.asarray([1.5]);
    return range(steps(1000)).reduce((total) => total.add(x), x);
  },
  "graph/ewma_all"({ maps, steps }) {
    let average = maps.at(0);
    const averages = [average];
    for (let day = 1; day < steps(100); day++) {
      average = average.mul(0.9).add(maps.at(day));
      averages.push(average);
    }
    return tw.stack(averages);
  },

  "loop/heat_roll": ({ sq, steps }) => range(steps(10)).reduce(diffuse, sq.slice(":2048, :2048")),
  async "loop/roll_persist"({ sq, steps }) {
    let u = await sq.slice(":1024, :1024").persist();
    for (let step = 0; step < steps(50); step++) u = await diffuse(u).persist();
    return u;
  },
  async "loop/kmeans3"({ tall, steps }) {
    const points = await tall.persist();
    let centres = tw.asarray(await points.slice(":8").compute());
    for (let step = 0; step < steps(3); step++) {
      const distances = tw.square(points.slice(":", tw.newaxis).sub(centres)).sum({ axis: 2 });
      const clusters = tw.groupBy(points, distances.argmin({ axis: 1 }), { axis: 0, groups: 8 });
      centres = tw.asarray(await clusters.mean().compute());
    }
    return centres;
  },
  async "loop/logistic"({ tall20, steps }) {
    const x = await tall20.persist();
    const y = await x.slice(":, 0").gt(0.5).astype("float64").persist();
    let weights = tw.zeros([20]);
    for (let step = 0; step < steps(20); step++) {
      const chances = tw.reciprocal(x.matmul(weights).neg().exp().add(1));
      const gradient = x.T.matmul(chances.sub(y)).div(lengthOf(x));
      weights = tw.asarray(await weights.sub(gradient).compute());
    }
    return weights;
  },
  "loop/power_lazy"({ sq, steps }) {
    const matrix = sq.slice(":4096");
    let vector = tw.ones([4096]);
    for (let step = 0; step < steps(10); step++) {
      const product = matrix.matmul(vector);
      vector = product.div(tw.norm(product));
    }
    return vector;
  },
  "loop/cg_lazy"({ vec, steps }) {
    const diagonal = vec.slice(`:${lengthOf(vec) / 16}`).add(0.001);
    let residual = tw.ones(diagonal.shape);
    let direction = residual;
    let solution = residual.mul(0);
    let error = residual.mul(residual).sum();
    for (let step = 0; step < steps(25); step++) {
      const product = diagonal.mul(direction);
      const length = error.div(direction.mul(product).sum());
      solution = solution.add(direction.mul(length));
      residual = residual.sub(product.mul(length));
      const newError = residual.mul(residual).sum();
      direction = residual.add(direction.mul(newError.div(error)));
      error = newError;
    }
    return solution;
  },
  "loop/sinkhorn"({ sq, steps }) {
    let x = sq.slice(`:${lengthOf(sq) / 2}, :2048`);
    for (let step = 0; step < steps(10); step++)
      for (const axis of [0, 1]) x = x.div(x.sum({ axis, keepdims: true }));
    return x;
  },
  "loop/sigmaclip"({ vec, steps }) {
    let x = vec.slice(`:${lengthOf(vec) / 4}`);
    for (let step = 0; step < steps(12); step++) x = x.slice(x.sub(x.mean()).abs().lt(x.std().mul(1.7)));
    return x.mean();
  },
  "loop/gram"({ tall20 }) {
    /** @type {tw.LazyArray<"float64">[]} */
    const basis = [];
    for (const column of range(20)) {
      const rest = basis.reduce((v, unit) => v.sub(unit.mul(unit.mul(v).sum())), tall20.slice(":", column));
      basis.push(rest.div(tw.norm(rest)));
    }
    return basis.slice(-1);
  },
  "loop/overlap": ({ sq, steps }) =>
    range(steps(10))
      .reduce(
        (u) => u.mapOverlap((block) => block, { depth: 1, boundary: "periodic" }),
        sq.rechunk([1024, 2048]),
      )
      .sum(),
  async "loop/small_computes"({ sq, steps }) {
    let total = 0;
    for (const [row, column] of scatteredCells(steps(100), 4000))
      total += await sq
        .slice(square(row, column, 32))
        .mean()
        .item();
    return total;
  },

  "window/mean_maps": ({ maps, steps }) =>
    tw.slidingWindowView(maps, steps(30), { axis: 0 }).mean({ axis: -1 }),
  "window/mean_vec": ({ vec, steps }) => tw.slidingWindowView(vec, steps(3)).mean({ axis: -1 }),
  "window/max_2d": ({ sq }) => tw.slidingWindowView(sq, [3, 3]).max({ axis: [-1, -2] }),
  "window/median_2d": ({ sq }) =>
    tw.median(tw.slidingWindowView(sq.slice(`:${lengthOf(sq) / 2}`), [3, 3]), { axis: [-1, -2] }),
  "window/conv_vec": ({ vec }) => tw.slidingWindowView(vec, 31).matmul(tw.linspace(0, 1, 31)),
  "window/shifts": ({ sq }) =>
    range(7)
      .flatMap((i) =>
        range(7).map((j) => sq.slice(`${i}:${lengthOf(sq) - 6 + i}, ${j}:${4090 + j}`).mul(i + j + 1)),
      )
      .reduce((total, shifted) => total.add(shifted)),
  "window/padded_nanmean"({ short }) {
    const padded = tw.pad(
      short,
      [
        [3, 3],
        [0, 0],
        [0, 0],
      ],
      "constant",
      { constantValues: NaN },
    );
    return tw.nanmean(tw.slidingWindowView(padded, 7, { axis: 0 }), { axis: -1 });
  },

  "order/quant_maps": ({ maps }) => tw.quantile(maps, [0.1, 0.5, 0.9], { axis: 0 }),
  "order/median_rows3": ({ tall }) => tw.median(tall, { axis: 1 }),
  "order/median_all": ({ sq }) => tw.median(sq),
  "order/unique_u8": ({ rgb }) => tw.uniqueValues(rgb),
  "order/hist_edges": ({ sq }) => tw.histogram(sq, { bins: range(51).map((edge) => (edge / 50) ** 2) })[0],

  "group/doy_series": ({ series }) =>
    tw
      .groupBy(
        series,
        range(lengthOf(series)).map((day) => day % 365),
        { axis: 0 },
      )
      .mean(),
  "group/zonal_big": ({ sq, lab }) => tw.groupBy(sq, lab.mul(16), { groups: 16e6 }).sum(),
  "group/zonal_time"({ maps }) {
    const zones = tw.asarray(scattered(180 * 180, 200), { shape: [180, 180] });
    return tw.groupBy(maps, zones, { axis: [1, 2], groups: 200 }).sum();
  },
  "group/rows": ({ tall20 }) =>
    tw.groupBy(tall20, scattered(lengthOf(tall20), 10), { axis: 0, groups: 10 }).sum(),

  "index/perm_tall20": ({ tall20 }) =>
    tw.take(tall20, scattered(lengthOf(tall20), lengthOf(tall20)), { axis: 0 }),
  "index/perm_cols": ({ sq }) => tw.take(sq, scattered(4096, 4096), { axis: 1 }),
  "index/outer": ({ sq }) =>
    tw.take(tw.take(sq, scattered(2000, lengthOf(sq), 1), { axis: 0 }), scattered(2000, 4096, 2), {
      axis: 1,
    }),
  "index/ix": ({ sq }) =>
    sq.slice(tw.asarray(scattered(2000, lengthOf(sq), 1), { shape: [2000, 1] }), scattered(2000, 4096, 2)),
  "index/mask_land": ({ maps }) => maps.slice(":", maps.at(0).gt(0.3)).mean({ axis: 1 }),
  "index/argwhere": ({ sq }) => tw.argwhere(sq.gt(0.7)),
  "index/lut": ({ rgb }) => tw.take(tw.asarray(Uint8Array.from(range(256), (value) => 255 - value)), rgb),
  "index/diag": ({ sq }) => tw.diagonal(sq),
  "index/reverse_cols": ({ rgb }) => tw.take(rgb, [2, 1, 0], { axis: 2 }),

  "shape/T_ravel": ({ sq }) => tw.ravel(sq.T),
  "shape/stack_xy": ({ maps }) => maps.transpose([1, 2, 0]).reshape([180 * 180, -1]),
  "shape/series_flat": ({ series }) => tw.ravel(series),
  "shape/blocks": ({ sq }) =>
    sq.reshape([-1, 16, 256, 16]).transpose([0, 2, 1, 3]).reshape([-1, 256]).std({ axis: 1 }),
  "shape/six_alt": ({ six }) => six.mean({ axis: [1, 3, 5] }),
  "shape/mixed_tiles": ({ maps, series }) => maps.mul(series).mean({ axis: 0 }),
  "shape/write_rechunk": ({ maps, output }) => maps.toTileDB(output, { tile: [1460, 18, 18] }),
  "shape/write_back": ({ series, output }) => series.toTileDB(output, { tile: [1, 180, 180] }),
  "shape/chw": ({ rgb }) => rgb.transpose([2, 0, 1]),
  "shape/stack_last": ({ sq }) => tw.stack([sq, sq.mul(2), sq.mul(3)], { axis: -1 }),
  "shape/upsample": ({ rgb }) =>
    tw.repeat(tw.repeat(rgb.slice(`:${lengthOf(rgb) / 2}, :3072`), 2, { axis: 0 }), 2, { axis: 1 }),
  "shape/pad_six": ({ six }) => tw.pad(six, 1, "edge").sum(),
  "shape/step": ({ rgb }) => rgb.slice("::2, ::2"),

  "math/gray": ({ rgb }) => rgb.mul(luminance()).sum({ axis: 2 }),
  "math/gray_dot": ({ rgb }) => rgb.matmul(luminance()),
  "math/chan_max": ({ rgb }) => rgb.max({ axis: 2 }),
  "math/chan_argmax": ({ rgb }) => rgb.argmax({ axis: 2 }),
  "math/coarsen_rgb": ({ rgb }) => tw.coarsen(tw.mean, rgb, [2, 2, 1]),
  "math/tall_center": ({ tall }) => tall.sub(tall.mean({ axis: 0 })).div(tall.std({ axis: 0 })),
  "math/tall_unit": ({ tall }) => tall.div(tw.norm(tall, 2, { axis: 1, keepdims: true })),
  "math/geno_any": ({ geno }) => geno.lt(0).any({ axis: 2 }).sum({ axis: 0 }),
  "math/along": ({ tall20 }) => tw.applyAlongAxis(({ data }) => (data[0] ?? 0) + (data[19] ?? 0), 1, tall20),

  "product/rot3": ({ tall }) => tall.matmul(tw.ones([3, 3])),
  "product/batch3"({ tall }) {
    const matrices = tall.reshape([-1, 3, 3]);
    return matrices.matmul(matrices);
  },
  "product/time_cov"({ series }) {
    const days = series.slice(":1460").reshape([1460, -1]);
    return days.matmul(days.T);
  },
  "product/tsum": ({ maps }) => tw.einsum("tij,t->ij", maps, tw.ones([lengthOf(maps)], { dtype: "float32" })),
  "product/quad": ({ tall20 }) => tw.einsum("ni,ij,nj->n", tall20, tw.ones([20, 20]), tall20),

  ...reportedJobs,
};
