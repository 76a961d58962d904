// Jobs after the examples and the public issues of Dask, xarray and flox. dask_reported.py has the Dask side.
import * as tw from "tilewise";

import { lengthOf, range, scattered, scatteredCells, square } from "./parts.mjs";

/** @type {(x: tw.LazyArray, period: number, each?: number) => number[]} */
const calendar = (x, period, each = 1) => range(lengthOf(x)).map((day) => Math.floor(day / each) % period);

/** @type {<D extends tw.DType>(x: tw.LazyArray<D>, parts: number) => tw.LazyArray<D>} */
const firstPart = (x, parts) => x.slice(`:${lengthOf(x) / parts}`);

/** @type {(x: tw.LazyArray) => tw.LazyArray} */
const centred = (x) => x.sub(x.mean({ axis: 0 }));

/** @type {Record<string, import("./parts.mjs").Job>} */
export const reportedJobs = {
  "climate/month_anomaly"({ maps }) {
    const months = calendar(maps, 12, 31);
    return maps.sub(tw.take(tw.groupBy(maps, months, { axis: 0 }).mean(), months, 0));
  },
  "climate/season_means"({ maps }) {
    const seasons = calendar(maps, 4, 91);
    const masks = range(4).map((season) => seasons.map((own) => own === season));
    return tw.stack(masks.map((mask) => maps.slice(mask).mean({ axis: 0 })));
  },
  "climate/year_quantile": ({ series }) => tw.quantile(series.reshape([-1, 365, 180, 180]), 0.9, { axis: 1 }),
  "climate/window_percentile"({ maps, steps }) {
    const daysAround = (/** @type {number} */ day) =>
      range(20).map((place) => (day + (place % 5) + 365 * Math.floor(place / 5)) % 1460);
    return tw.stack(
      range(steps(30)).map((day) => tw.quantile(tw.take(maps, daysAround(day), 0), 0.9, { axis: 0 })),
    );
  },
  "climate/resample": ({ series }) =>
    tw.stack(
      range(Math.floor(lengthOf(series) / 30)).map((month) =>
        series.slice(`${30 * month}:${30 * month + 30}`).mean({ axis: 0 }),
      ),
    ),
  "climate/weighted_mean": ({ maps }) =>
    tw.average(maps, { axis: 1, weights: tw.cos(tw.linspace(-1.5, 1.5, 180)) }).mean({ axis: 1 }),
  "climate/detrend"({ series }) {
    const days = tw.linspace(-1, 1, lengthOf(series)).astype("float32").reshape([-1, 1, 1]);
    const slope = series.mul(days).sum({ axis: 0 }).div(days.mul(days).sum());
    return series.sub(days.mul(slope)).std({ axis: 0 });
  },
  "climate/correlation"({ maps, series }) {
    const covariance = centred(maps).mul(centred(series)).mean({ axis: 0 });
    return covariance.div(maps.std({ axis: 0 }).mul(series.std({ axis: 0 })));
  },
  "climate/interpolate"({ maps }) {
    const before = range(1000).map((place) => Math.floor((place * (lengthOf(maps) - 1)) / 1000));
    const after = before.map((day) => day + 1);
    return tw
      .take(maps, before, 0)
      .mul(0.25)
      .add(tw.take(maps, after, 0).mul(0.75));
  },
  "climate/degree_days": ({ maps }) =>
    tw
      .cumsum(tw.maximum(maps.sub(0.5), 0).astype("float64"), { axis: 0 })
      .gt(50)
      .argmax({ axis: 0 }),
  "climate/regions": ({ sq, lab }) => tw.groupBy(sq, tw.remainder(lab, 18), { groups: 18 }).mean(),
  "climate/composite": ({ short }) => tw.nanmedian(short.slice(":, :500"), { axis: 0 }),

  "rolling/sum_long": ({ vec, steps }) =>
    tw.slidingWindowView(firstPart(vec, 4), steps(365)).sum({ axis: -1 }),
  "rolling/max_long": ({ vec, steps }) =>
    tw.slidingWindowView(firstPart(vec, 4), steps(200)).max({ axis: -1 }),
  "rolling/std": ({ series, steps }) =>
    tw.slidingWindowView(series.slice(":, :18"), steps(30), { axis: 0 }).std({ axis: -1 }),
  "rolling/nansum": ({ short }) =>
    tw.nansum(tw.slidingWindowView(short.slice(":, :250"), 20, { axis: 0 }), { axis: -1 }),
  "rolling/box_mean": ({ sq }) => tw.slidingWindowView(firstPart(sq, 8), [15, 15]).mean({ axis: [-1, -2] }),
  "rolling/median": ({ vec }) => tw.median(tw.slidingWindowView(firstPart(vec, 8), 21), { axis: -1 }),
  "rolling/lags": ({ vec, steps }) =>
    range(steps(20)).map((lag) =>
      vec
        .slice(`${lag + 1}:`)
        .mul(vec.slice(`:${-lag - 1}`))
        .mean(),
    ),
  "rolling/life"({ sq, steps }) {
    let board = sq.gt(0.7).astype("uint8");
    for (let step = 0; step < steps(5); step++) {
      const padded = tw.pad(board, 1, "wrap");
      const shifted = range(9).map((place) => {
        const row = Math.floor(place / 3);
        return padded.slice(`${row}:${row + lengthOf(sq)}, ${place % 3}:${(place % 3) + 4096}`);
      });
      const alive = shifted.reduce((total, cells) => total.add(cells));
      board = tw.logicalOr(alive.eq(3), tw.logicalAnd(alive.eq(4), board)).astype("uint8");
    }
    return board.sum({ axis: 0 });
  },
  "rolling/overlap_edges"({ maps, steps }) {
    let smooth = maps.rechunk([146, 180, 180]);
    for (let step = 0; step < steps(5); step++)
      smooth = smooth.mapOverlap((block) => block, { depth: [2, 0, 0], boundary: "none" }).mul(1.01);
    return smooth.mean({ axis: 0 });
  },

  "sets/isin": ({ lab }) => tw.isin(lab, scattered(1000, 1e6)).sum({ axis: 0 }),
  "sets/isin_few": ({ lab }) => tw.isin(tw.remainder(lab, 20), [3, 5, 11]).sum({ axis: 0 }),
  "sets/unique_labels": ({ lab }) => tw.uniqueCounts(tw.remainder(lab, 1000)).counts,
  "sets/unique_many": ({ lab }) => tw.uniqueValues(lab),
  "sets/unique_rounded": ({ sq }) => tw.uniqueValues(tw.round(sq.mul(100))),
  "sets/bincount": ({ lab }) => tw.bincount(tw.ravel(lab)),
  "sets/mode": ({ geno }) =>
    tw
      .stack(
        range(3).map((allele) => geno.eq(allele).sum({ axis: [1, 2] })),
        -1,
      )
      .argmax({ axis: 1 }),
  "sets/histogram2d"({ tall }) {
    const bins = tw.floor(tall.mul(100)).astype("int64");
    return tw.bincount(bins.slice(":, 0").mul(100).add(bins.slice(":, 1")));
  },
  "sets/digitize": ({ vec }) => tw.digitize(vec, [0.1, 0.25, 0.5, 0.75, 0.9]).sum(),
  "sets/topk": ({ vec }) => tw.topk(vec, 100),
  "sets/topk_rows": ({ sq }) => tw.topk(sq, 10, 1),
  "sets/topk_days": ({ maps }) => tw.topk(maps, 3, 0),
  "sets/risk": ({ tall20 }) => tw.take(tall20, tw.argtopk(tall20.sum({ axis: 1 }), 1000), 0),
  "sets/median_maps": ({ maps }) => tw.median(maps, { axis: [1, 2] }),
  "sets/median_columns": ({ tall20 }) => tw.median(tall20, { axis: 0 }),

  "sample/points": ({ sq }) => sq.slice(scattered(1e5, lengthOf(sq), 1), scattered(1e5, 4096, 2)),
  "sample/crops": ({ rgb, steps }) =>
    tw.stack(scatteredCells(steps(50), 5900).map(([row, column]) => rgb.slice(square(row, column, 224)))),
  "sample/bootstrap": ({ tall20, steps }) =>
    range(steps(20)).map((seed) =>
      tw.take(tall20, scattered(5000, lengthOf(tall20), seed), 0).mean({ axis: 0 }),
    ),
  "sample/filter_rows": ({ tall20 }) => tall20.slice(tall20.slice(":, 0").gt(0.5)).mean({ axis: 0 }),
  "sample/shuffle_vec": ({ vec }) => tw.take(vec, scattered(lengthOf(vec) / 8, lengthOf(vec))),
  "sample/shuffle_days": ({ series }) => tw.take(series, scattered(lengthOf(series), lengthOf(series)), 0),
  "sample/masks_assigned"({ sq, steps }) {
    let x = sq;
    for (let step = 0; step < steps(10); step++) x = x.with(x.gt(0.99 - step / 200), step / 100);
    return x.sum({ axis: 0 });
  },

  "image/index"({ rgb }) {
    const red = rgb.slice(":, :, 0").astype("float32");
    const green = rgb.slice(":, :, 1").astype("float32");
    return red.sub(green).div(red.add(green).add(1));
  },
  "image/rotate": ({ rgb }) => rgb.transpose([1, 0, 2]).slice("::-1"),
  "image/mirror": ({ rgb }) => rgb.slice(":, ::-1"),
  "image/channel_stats": ({ rgb }) => [rgb.mean({ axis: [0, 1] }), rgb.std({ axis: [0, 1] })],
  "image/palette": ({ rgb }) =>
    tw.take(tw.arange(768).astype("uint8").reshape([256, 3]), rgb.slice(":, :, 0"), 0),
  "image/gradient": ({ sq }) => tw.hypot(tw.gradient(sq, { axis: 0 }), tw.gradient(sq, { axis: 1 })),

  "learn/covariance": ({ tall20 }) => tw.cov(tall20.T),
  "learn/gram"({ sq }) {
    const columns = sq.slice(":, :2048");
    return columns.T.matmul(columns);
  },
  "learn/neighbours"({ tall }) {
    const points = firstPart(tall, 300);
    const distances = tw.square(points.slice(":", tw.newaxis).sub(tall.slice(":1000"))).sum({ axis: 2 });
    return tw.argtopk(distances, -5, 1);
  },
  "learn/softmax"({ tall20 }) {
    const powers = tall20.sub(tall20.max({ axis: 1, keepdims: true })).exp();
    return powers.div(powers.sum({ axis: 1, keepdims: true }));
  },
  async "learn/newton"({ vec, steps }) {
    const squares = await firstPart(vec, 4).add(1).persist();
    let root = squares;
    let change = 0;
    for (let step = 0; step < steps(10); step++) {
      const next = await root.add(squares.div(root)).div(2).persist();
      change += await next.sub(root).abs().max().item();
      root = next;
    }
    return change;
  },
  "learn/along_time": ({ series }) =>
    tw.applyAlongAxis(({ data }) => (data[0] ?? 0) - (data[100] ?? 0), 0, series),
};
