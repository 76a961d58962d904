"""The Dask side of the jobs. Prints one job's best time and answer as JSON, as measure.mjs does."""

import json
import shutil
import sys
import time
import warnings
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import tiledb
from arrays import ARRAYS
from dask.array.lib.stride_tricks import sliding_window_view
from dask_reported import REPORTED_JOBS
from positions import scattered, scattered_cells

LUMINANCE = np.array([0.3, 0.59, 0.11], "f4")


def diffuse(u: Any) -> Any:
    return u * 0.6 + (da.roll(u, 1, 0) + da.roll(u, -1, 0) + da.roll(u, 1, 1) + da.roll(u, -1, 1)) * 0.1


def stack_index() -> Any:
    frames = da.stack(
        [da.from_delayed(dask.delayed(np.full)((64, 64), i, "u2"), (64, 64), "u2") for i in range(1000)]
    )
    return sum(frames[i * 7].mean().compute() for i in range(100))


def with_rows(sq: Any) -> Any:
    x = sq.copy()
    for step in range(100):
        x[step * 10] = step
    return x.sum()


def with_boxes() -> Any:
    x = da.zeros((4096, 4096), chunks=1024)
    for row, column in scattered_cells(25, 3900):
        box = np.s_[row : row + 128, column : column + 128]
        x[box] = x[box] + 1
    return x.sum()


def with_list(vec: Any) -> Any:
    x = vec.copy()
    for step in range(10):
        x[[step * 1000, step * 1000 + 7, 9_000_000 + step]] = step
    return x.sum()


def add_chain() -> Any:
    x = da.asarray(np.array([1.5]))
    return reduce(lambda total, _: total + x, range(1000), x)


def ewma_all(maps: Any) -> Any:
    averages = [maps[0]]
    for day in range(1, 100):
        averages.append(averages[-1] * 0.9 + maps[day])
    return da.stack(averages)


def roll_persist(sq: Any) -> Any:
    u = sq[:1024, :1024].persist()
    for _ in range(50):
        u = diffuse(u).rechunk(-1).persist()
    return u


def kmeans3(tall: Any) -> Any:
    points = tall.persist()
    centres = points[:8].compute()
    for _ in range(3):
        labels = ((points[:, None] - centres) ** 2).sum(2).argmin(1)
        sums, counts = dask.compute(
            [da.bincount(labels, weights=points[:, axis], minlength=8) for axis in range(3)],
            da.bincount(labels, minlength=8),
        )
        centres = np.stack(sums, 1) / counts[:, None]
    return centres


def logistic(tall20: Any) -> Any:
    x = tall20.persist()
    y = (x[:, 0] > 0.5).astype("f8").persist()
    weights = np.zeros(20)
    for _ in range(20):
        weights = (weights - x.T @ (1 / (1 + da.exp(-(x @ weights))) - y) / len(x)).compute()
    return weights


def power_lazy(sq: Any) -> Any:
    vector = da.ones(4096)
    for _ in range(10):
        product = sq @ vector
        vector = product / da.linalg.norm(product)
    return vector


def cg_lazy(vec: Any) -> Any:
    diagonal = vec[:1_000_000] + 0.001
    residual = direction = da.ones(1_000_000)
    solution = residual * 0
    error = (residual * residual).sum()
    for _ in range(25):
        product = diagonal * direction
        length = error / (direction * product).sum()
        solution = solution + direction * length
        residual = residual - product * length
        new_error = (residual * residual).sum()
        direction = residual + direction * (new_error / error)
        error = new_error
    return solution


def sinkhorn(sq: Any) -> Any:
    return reduce(lambda x, axis: x / x.sum(axis, keepdims=True), [0, 1] * 10, sq[:2048, :2048])


def sigmaclip(vec: Any) -> Any:
    return reduce(lambda x, _: x[abs(x - x.mean()) < x.std() * 1.7], range(12), vec[:4_000_000]).mean()


def gram(tall20: Any) -> Any:
    basis: list[Any] = []
    for column in range(20):
        rest = reduce(lambda v, unit: v - unit * (unit * v).sum(), basis, tall20[:, column])
        basis.append(rest / da.linalg.norm(rest))
    return basis[-1]


def group_rows(tall20: Any) -> Any:
    labels = da.asarray(scattered(10**6, 10)).rechunk(100_000)
    return da.stack([da.bincount(labels, weights=tall20[:, j], minlength=10) for j in range(20)], 1)


def batch3(tall: Any) -> Any:
    matrices = tall.reshape(2_000_000, 3, 3)
    return matrices @ matrices


def time_cov(series: Any) -> Any:
    days = series.reshape(1460, -1)
    return days @ days.T


# A job's parameters name the arrays that it is given, or `output`, a URI that does not exist yet.
JOBS: dict[str, Callable[..., Any]] = {
    "graph/stack_index": stack_index,
    "graph/stations": lambda maps: da.stack([maps[:, i, j] for i, j in scattered_cells(100, 180)]),
    "graph/permap_maps": lambda maps: [maps[day].mean() for day in range(1460)],
    "graph/columns": lambda tall20: [tall20[:, column].std() for column in range(20)],
    "graph/groupmap": lambda maps: da.concatenate([maps[g::12] - maps[g::12].mean(0) for g in range(12)]).std(
        0
    ),
    "graph/grouptake": lambda series: da.stack([series[np.arange(g, 1460, 12)].mean(0) for g in range(12)]),
    "graph/with_rows": with_rows,
    "graph/with_boxes": with_boxes,
    "graph/with_list": with_list,
    "graph/add_chain": add_chain,
    "graph/ewma_all": ewma_all,
    "loop/heat_roll": lambda sq: reduce(
        lambda u, _: diffuse(u).rechunk((1024, 2048)), range(10), sq[:2048, :2048]
    ),
    "loop/roll_persist": roll_persist,
    "loop/kmeans3": kmeans3,
    "loop/logistic": logistic,
    "loop/power_lazy": power_lazy,
    "loop/cg_lazy": cg_lazy,
    "loop/sinkhorn": sinkhorn,
    "loop/sigmaclip": sigmaclip,
    "loop/gram": gram,
    "loop/overlap": lambda sq: reduce(
        lambda u, _: u.map_overlap(lambda block: block, depth=1, boundary="periodic"), range(10), sq
    ).sum(),
    "loop/small_computes": lambda sq: sum(
        sq[i : i + 32, j : j + 32].mean().compute() for i, j in scattered_cells(100, 4000)
    ),
    "window/mean_maps": lambda maps: sliding_window_view(maps, 30, axis=0).mean(-1),
    "window/mean_vec": lambda vec: sliding_window_view(vec, 3).mean(-1),
    "window/max_2d": lambda sq: sliding_window_view(sq, (3, 3)).max((-1, -2)),
    "window/median_2d": lambda sq: da.median(sliding_window_view(sq[:2048], (3, 3)), axis=(2, 3)),
    "window/conv_vec": lambda vec: (sliding_window_view(vec, 31) * np.linspace(0, 1, 31)).sum(-1),
    "window/shifts": lambda sq: sum(
        sq[i : 4090 + i, j : 4090 + j].rechunk((1024, 2048)) * (i + j + 1) for i in range(7) for j in range(7)
    ),
    "window/padded_nanmean": lambda short: da.nanmean(
        sliding_window_view(da.pad(short, [[3, 3], [0, 0], [0, 0]], constant_values=np.nan), 7, axis=0),
        axis=-1,
    ),
    "order/quant_maps": lambda maps: da.quantile(maps, [0.1, 0.5, 0.9], axis=0),
    "order/median_rows3": lambda tall: da.median(tall, axis=1),
    "order/median_all": lambda sq: da.median(sq, axis=(0, 1)),
    "order/unique_u8": lambda rgb: da.unique(rgb),
    "order/hist_edges": lambda sq: da.histogram(sq, bins=(np.arange(51) / 50) ** 2)[0],
    "group/doy_series": lambda series: series.reshape(4, 365, 180, 180).mean(0),
    "group/zonal_big": lambda sq, lab: da.bincount(
        (lab * 16).ravel(), weights=sq.ravel(), minlength=16 * 10**6
    ),
    "group/zonal_time": lambda maps: (
        maps.reshape(1460, -1) @ (scattered(32400, 200)[:, None] == np.arange(200)).astype("f4")
    ),
    "group/rows": group_rows,
    "index/perm_tall20": lambda tall20: tall20[scattered(10**6, 10**6)],
    "index/perm_cols": lambda sq: sq[:, scattered(4096, 4096)],
    "index/outer": lambda sq: sq[scattered(2000, 4096, 1)][:, scattered(2000, 4096, 2)],
    "index/ix": lambda sq: sq.vindex[np.ix_(scattered(2000, 4096, 1), scattered(2000, 4096, 2))],
    "index/mask_land": lambda maps: maps.reshape(1460, -1)[:, (maps[0] > 0.3).compute().ravel()].mean(1),
    "index/argwhere": lambda sq: da.argwhere(sq > 0.7),
    "index/lut": lambda rgb: rgb.map_blocks(
        lambda block: np.arange(255, -1, -1, dtype="u1")[block], dtype="u1"
    ),
    "index/diag": lambda sq: da.diagonal(sq),
    "index/reverse_cols": lambda rgb: rgb[:, :, [2, 1, 0]],
    "shape/T_ravel": lambda sq: sq.T.ravel(),
    "shape/stack_xy": lambda maps: maps.transpose(1, 2, 0).reshape(32400, 1460),
    "shape/series_flat": lambda series: series.ravel(),
    "shape/blocks": lambda sq: sq.reshape(256, 16, 256, 16).transpose(0, 2, 1, 3).reshape(65536, 256).std(1),
    "shape/six_alt": lambda six: six.mean((1, 3, 5)),
    "shape/mixed_tiles": lambda maps, series: (maps * series).mean(0),
    "shape/write_rechunk": lambda maps, output: maps.rechunk((1460, 18, 18)).to_tiledb(output),
    "shape/write_back": lambda series, output: series.rechunk((146, 180, 180)).to_tiledb(output),
    "shape/chw": lambda rgb: rgb.transpose(2, 0, 1),
    "shape/stack_last": lambda sq: da.stack([sq, sq * 2, sq * 3], axis=-1),
    "shape/upsample": lambda rgb: da.repeat(da.repeat(rgb[:3072, :3072], 2, axis=0), 2, axis=1),
    "shape/pad_six": lambda six: da.pad(six, 1, "edge").sum(),
    "shape/step": lambda rgb: rgb[::2, ::2],
    "math/gray": lambda rgb: (rgb * LUMINANCE).sum(2),
    "math/gray_dot": lambda rgb: rgb @ LUMINANCE,
    "math/chan_max": lambda rgb: rgb.max(2),
    "math/chan_argmax": lambda rgb: rgb.argmax(2),
    "math/coarsen_rgb": lambda rgb: da.coarsen(np.mean, rgb, {0: 2, 1: 2}),
    "math/tall_center": lambda tall: (tall - tall.mean(0)) / tall.std(0),
    "math/tall_unit": lambda tall: tall / da.linalg.norm(tall, axis=1, keepdims=True),
    "math/geno_any": lambda geno: (geno < 0).any(2).sum(0),
    "math/along": lambda tall20: da.apply_along_axis(
        lambda row: row[0] + row[19], 1, tall20, dtype="f8", shape=()
    ),
    "product/rot3": lambda tall: tall @ np.ones((3, 3)),
    "product/batch3": batch3,
    "product/time_cov": time_cov,
    "product/tsum": lambda maps: da.einsum("tij,t->ij", maps, np.ones(1460, "f4")),
    "product/quad": lambda tall20: ((tall20 @ np.ones((20, 20))) * tall20).sum(1),
    **REPORTED_JOBS,
}


def digest(result: Any) -> list[float]:
    """The counts of cells and of NaNs, and sums that change if a cell changes its value or its place."""
    cells = np.ravel(np.asarray(result, dtype="f8"))
    weighted = np.nan_to_num(cells) * (1 + np.arange(cells.size) % 251)
    return [cells.size, int(np.isnan(cells).sum()), weighted.sum(), abs(weighted).sum()]


def measure(name: str, folder: Path, runs: int) -> dict[str, Any]:
    job = JOBS[name]
    output = folder / "output"
    given: dict[str, Any] = {"output": str(output)}
    for array, stored in ARRAYS.items():
        given[array] = da.from_tiledb(str(folder / array), chunks=stored.chunks)
    parameters = job.__code__.co_varnames[: job.__code__.co_argcount]
    given["six"].sum().compute()

    times = []
    for _ in range(runs):
        shutil.rmtree(output, ignore_errors=True)
        start = time.perf_counter()
        (result,) = dask.compute(job(*(given[parameter] for parameter in parameters)))
        times.append(time.perf_counter() - start)
    if output.exists():
        with tiledb.open(str(output)) as written:
            result = written[:]
        shutil.rmtree(output)
    return {"seconds": min(times), "answer": digest(result)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, folder, runs, workers = sys.argv[1:]
    with dask.config.set(num_workers=int(workers)):
        print(json.dumps(measure(name, Path(folder), int(runs))))
