"""The Dask side of the jobs in reported.mjs."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import dask.array as da
import numpy as np
from dask.array.lib.stride_tricks import sliding_window_view
from positions import scattered, scattered_cells

DAYS = np.arange(1460)


def month_anomaly(maps: Any) -> Any:
    months = DAYS // 31 % 12
    return maps - da.stack([maps[months == month].mean(0) for month in range(12)])[months]


def window_percentile(maps: Any) -> Any:
    places = np.arange(20)
    around = places % 5 + 365 * (places // 5)
    return da.stack([da.quantile(maps[day + around], 0.9, axis=0) for day in range(30)])


def detrend(series: Any) -> Any:
    days = np.linspace(-1, 1, 1460).astype("f4")[:, None, None]
    slope = (series * days).sum(0) / (days * days).sum()
    return (series - days * slope).std(0)


def correlation(maps: Any, series: Any) -> Any:
    covariance = ((maps - maps.mean(0)) * (series - series.mean(0))).mean(0)
    return covariance / (maps.std(0) * series.std(0))


def interpolate(maps: Any) -> Any:
    before = np.arange(1000) * 1459 // 1000
    return maps[before] * 0.25 + maps[before + 1] * 0.75


def regions(sq: Any, lab: Any) -> Any:
    labels = (lab % 18).ravel()
    return da.bincount(labels, weights=sq.ravel(), minlength=18) / da.bincount(labels, minlength=18)


def life(sq: Any) -> Any:
    def advance(padded: Any) -> Any:
        rows, columns = padded.shape[0] - 2, padded.shape[1] - 2
        alive = reduce(add, [padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)])
        return ((alive == 3) | ((alive == 4) & (padded[1:-1, 1:-1] == 1))).astype("u1")

    board = (sq > 0.7).astype("u1")
    for _ in range(5):
        board = advance(da.pad(board, 1, "wrap")).rechunk(sq.chunks)
    return board.sum(0)


def overlap_edges(maps: Any) -> Any:
    for _ in range(5):
        maps = maps.map_overlap(lambda block: block, depth=(2, 0, 0), boundary="none") * 1.01
    return maps.mean(0)


def histogram2d(tall: Any) -> Any:
    bins = da.floor(tall * 100).astype("i8")
    return da.bincount(bins[:, 0] * 100 + bins[:, 1])


def masks_assigned(sq: Any) -> Any:
    x = sq.copy()
    for step in range(10):
        x[x > 0.99 - step / 200] = step / 100
    return x.sum(0)


def colour_index(rgb: Any) -> Any:
    red, green = rgb[:, :, 0].astype("f4"), rgb[:, :, 1].astype("f4")
    return (red - green) / (red + green + 1)


def neighbours(tall: Any) -> Any:
    points = tall[:20_000].rechunk((1000, 3))
    return da.argtopk(((points[:, None] - tall[:1000]) ** 2).sum(2), -5, 1)


def softmax(tall20: Any) -> Any:
    powers = da.exp(tall20 - tall20.max(1, keepdims=True))
    return powers / powers.sum(1, keepdims=True)


def newton(vec: Any) -> Any:
    root = squares = (vec[:4_000_000] + 1).persist()
    change = 0
    for _ in range(10):
        following = ((root + squares / root) / 2).persist()
        change += abs(following - root).max().compute()
        root = following
    return change


REPORTED_JOBS: dict[str, Callable[..., Any]] = {
    "climate/month_anomaly": month_anomaly,
    "climate/season_means": lambda maps: da.stack(
        [maps[season == DAYS // 91 % 4].mean(0) for season in range(4)]
    ),
    "climate/year_quantile": lambda series: da.quantile(series.reshape(4, 365, 180, 180), 0.9, axis=1),
    "climate/window_percentile": window_percentile,
    "climate/resample": lambda series: da.stack(
        [series[30 * month : 30 * month + 30].mean(0) for month in range(48)]
    ),
    "climate/weighted_mean": lambda maps: da.average(
        maps, axis=1, weights=np.cos(np.linspace(-1.5, 1.5, 180))
    ).mean(1),
    "climate/detrend": detrend,
    "climate/correlation": correlation,
    "climate/interpolate": interpolate,
    "climate/degree_days": lambda maps: (da.maximum(maps - 0.5, 0).astype("f8").cumsum(0) > 50).argmax(0),
    "climate/regions": regions,
    "climate/composite": lambda short: da.nanmedian(short[:, :500], axis=0),
    "rolling/sum_long": lambda vec: sliding_window_view(vec[:4_000_000], 365).sum(-1),
    "rolling/max_long": lambda vec: sliding_window_view(vec[:4_000_000], 200).max(-1),
    "rolling/std": lambda series: sliding_window_view(series[:, :18], 30, axis=0).std(-1),
    "rolling/nansum": lambda short: da.nansum(sliding_window_view(short[:, :250], 20, axis=0), axis=-1),
    "rolling/box_mean": lambda sq: sliding_window_view(sq[:512], (15, 15)).mean((-1, -2)),
    "rolling/median": lambda vec: da.median(sliding_window_view(vec[:2_000_000], 21), axis=-1),
    "rolling/lags": lambda vec: [(vec[lag:] * vec[:-lag]).mean() for lag in range(1, 21)],
    "rolling/life": life,
    "rolling/overlap_edges": overlap_edges,
    "sets/isin": lambda lab: da.isin(lab, scattered(1000, 10**6)).sum(0),
    "sets/isin_few": lambda lab: da.isin(lab % 20, [3, 5, 11]).sum(0),
    "sets/unique_labels": lambda lab: da.unique(lab % 1000, return_counts=True)[1],
    "sets/unique_many": lambda lab: da.unique(lab),
    "sets/unique_rounded": lambda sq: da.unique(da.round(sq * 100)),
    "sets/bincount": lambda lab: da.bincount(lab.ravel()),
    "sets/mode": lambda geno: da.stack([(geno == allele).sum((1, 2)) for allele in range(3)], -1).argmax(1),
    "sets/histogram2d": histogram2d,
    "sets/digitize": lambda vec: da.digitize(vec, np.array([0.1, 0.25, 0.5, 0.75, 0.9])).sum(),
    "sets/topk": lambda vec: da.topk(vec, 100),
    "sets/topk_rows": lambda sq: da.topk(sq, 10, 1),
    "sets/topk_days": lambda maps: da.topk(maps, 3, 0),
    "sets/risk": lambda tall20: tall20[da.argtopk(tall20.sum(1), 1000)],
    "sets/median_maps": lambda maps: da.median(maps, axis=(1, 2)),
    "sets/median_columns": lambda tall20: da.median(tall20, axis=0),
    "sample/points": lambda sq: sq.vindex[scattered(10**5, 4096, 1), scattered(10**5, 4096, 2)],
    "sample/crops": lambda rgb: da.stack(
        [rgb[row : row + 224, column : column + 224] for row, column in scattered_cells(50, 5900)]
    ),
    "sample/bootstrap": lambda tall20: [tall20[scattered(5000, 10**6, seed)].mean(0) for seed in range(20)],
    "sample/filter_rows": lambda tall20: tall20[tall20[:, 0] > 0.5].mean(0),
    "sample/shuffle_vec": lambda vec: vec[scattered(2_000_000, 16_000_000)],
    "sample/shuffle_days": lambda series: series[scattered(1460, 1460)],
    "sample/masks_assigned": masks_assigned,
    "image/index": colour_index,
    "image/rotate": lambda rgb: rgb.transpose(1, 0, 2)[::-1],
    "image/mirror": lambda rgb: rgb[:, ::-1],
    "image/channel_stats": lambda rgb: [rgb.mean((0, 1)), rgb.std((0, 1))],
    "image/palette": lambda rgb: rgb[:, :, 0].map_blocks(
        lambda block: np.arange(768).astype("u1").reshape(256, 3)[block],
        dtype="u1",
        new_axis=2,
        chunks=(1024, 3072, 3),
    ),
    "image/gradient": lambda sq: da.hypot(da.gradient(sq, axis=0), da.gradient(sq, axis=1)),
    "learn/covariance": lambda tall20: da.cov(tall20.T),
    "learn/gram": lambda sq: sq[:, :2048].T @ sq[:, :2048],
    "learn/neighbours": neighbours,
    "learn/softmax": softmax,
    "learn/newton": newton,
    "learn/along_time": lambda series: da.apply_along_axis(
        lambda days: days[0] - days[100], 0, series, dtype="f4", shape=()
    ),
}
