"""The Dask side of the benchmarks. Prints one workload's best time, peak memory and answer as JSON."""

import json
import operator
import os
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import zip_longest
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import tiledb

REMOTE = "s3://arrays/u"

Chunks = tuple[int, ...] | None
Opener = Callable[[str], Any]
Workload = Callable[[Opener, Path], Any]


def fused(load: Opener, _: Path) -> Any:
    u, v = load("u"), load("v")
    return (da.sin(u) ** 2 + da.exp(-v) * da.sqrt(u * u + v * v)).mean().compute()


def quadratic(load: Opener, _: Path) -> Any:
    u, v = load("u"), load("v")
    return [mean.sum() for mean in dask.compute((u * u).mean(0), (v * v).mean(0), (u * v).mean(0))]


def anomaly(load: Opener, _: Path) -> Any:
    u = load("u")
    return abs(u - u.mean()).max().compute()


def stencil(load: Opener, _: Path) -> Any:
    u = load("u")
    return (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] - 4 * u[1:-1, 1:-1]).std().compute()


def corner(_: Opener, __: Path) -> Any:
    return ((da.ones((10**6, 1000), chunks=(1, 1000)) + 1) * 2).T[:5, :5].sum().compute()


def write(load: Opener, output: Path) -> None:
    (load("u") * 1.8 + 32).to_tiledb(str(output))


def rechunk(load: Opener, _: Path) -> Any:
    columns = load("u").rechunk((8192, 1024))
    differences = columns.map_blocks(lambda block: block[-1:] - block[:1], chunks=(1, 1024), dtype="f8")
    return differences.sum().compute()


def matmul(load: Opener, _: Path) -> Any:
    return (load("u")[:, :2048].T @ load("v")[:, :2048]).sum().compute()


def grouped_anomaly(load: Opener, _: Path) -> Any:
    """Dask has no grouped reduction. Sums for each block, added in a tree, are what flox does."""
    u = load("u")
    labels = np.arange(u.shape[0]) % 12
    members = da.from_array((labels == np.arange(12)[:, None]).astype("f8"), chunks=(12, u.chunks[0]))
    climatology = (members @ u / np.bincount(labels)[:, None]).compute()

    def subtract(block: Any, block_info: Any) -> Any:
        rows, columns = (slice(*bounds) for bounds in block_info[0]["array-location"])
        return block - climatology[labels[rows], columns]

    return abs(u.map_blocks(subtract, dtype="f8")).max().compute()


def map_overlap(load: Opener, _: Path) -> Any:
    def laplacian(block: Any) -> Any:
        result = np.zeros_like(block)
        result[1:-1, 1:-1] = (
            block[:-2, 1:-1] + block[2:, 1:-1] + block[1:-1, :-2] + block[1:-1, 2:] - 4 * block[1:-1, 1:-1]
        )
        return result

    return load("u").map_overlap(laplacian, depth=1, boundary="reflect", dtype="f8").std().compute()


def along(axis: int) -> Workload:
    return lambda load, _: load("cube").mean(axis).compute().sum(dtype="f8")


def read_points(output: Path, rows: slice = slice(None), **query: Any) -> Any:
    with tiledb.open(str(output.with_name("points"))) as array:
        return array.query(return_arrow=True, order="U", **query).df[rows]


def sql_group(_: Opener, output: Path) -> Any:
    import duckdb

    points = duckdb.from_arrow(read_points(output, attrs=["a", "kind"], dims=False))
    means = points.aggregate("kind, avg(a)", "kind").order("kind")
    return [mean for _, mean in means.fetchall()]


@cache
def shuffled_rows(uri: Path) -> Any:
    """Only the first run reads the rows, so the best time is that of the write alone."""
    with tiledb.open(str(uri)) as array:
        return array[:]


def sparse_write(_: Opener, output: Path) -> None:
    rows = shuffled_rows(output.with_name("shuffled"))
    dimensions = [tiledb.Dim(name, (0, 999_999), 10_000, dtype="int64") for name in ("row", "col")]
    schema = tiledb.ArraySchema(tiledb.Domain(dimensions), [tiledb.Attr("a", dtype="float64")], sparse=True)
    tiledb.Array.create(str(output), schema)
    with tiledb.open(str(output), "w") as array:
        array[rows["row"], rows["col"]] = rows["a"]


def checksum(array: Any) -> Any:
    """The sum of a written array. Each value of a sparse one is weighted by its coordinates."""
    if array.schema.sparse:
        cells = array.query(order="U")[:]
        return (cells["a"] * (cells["row"] + 2 * cells["col"])).sum()
    return sum(array[row : row + 512].sum() for row in range(0, array.shape[0], 512))


def cold_start(_: Opener, output: Path) -> float:
    uri, chunks = str(output.with_name("u")), json.loads(sys.argv[1])["chunks"]
    script = f"import dask.array as da; print(da.from_tiledb({uri!r}, chunks={chunks!r}).sum().compute())"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def increment(value: int) -> int:
    return value + 1


def sum_pairwise(**options: Any) -> Any:
    lazy_increment, add = dask.delayed(increment), dask.delayed(operator.add)
    level = [lazy_increment(value) for value in range(10_000)]
    while len(level) > 1:
        level = [add(first, second) for first, second in zip_longest(level[::2], level[1::2], fillvalue=0)]
    return level[0].compute(**options)


@cache
def warm_processes() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(dask.config.get("num_workers"), get_context("spawn"))


WORKLOADS: dict[str, Workload] = {
    "sum": lambda load, _: load("u").sum().compute(),
    "sumZstd": lambda load, _: load("z").sum().compute(),
    "fused": fused,
    "quadratic": quadratic,
    "anomaly": anomaly,
    "window": lambda load, _: (load("u") * 2 + load("v"))[1000:1100, 3000:3100].sum().compute(),
    "write": write,
    "stencil": stencil,
    "rechunk": rechunk,
    "matmul": matmul,
    "groupedAnomaly": grouped_anomaly,
    "cumulativeSum": lambda load, _: load("u").cumsum(axis=0).mean().compute(),
    "histogram": lambda load, _: da.histogram(load("u"), bins=100, range=(0, 1))[0].compute(),
    "mapOverlap": map_overlap,
    **{f"cubeAxis{axis}": along(axis) for axis in range(3)},
    "scaledIntegers": lambda load, _: (load("hundredths") * 0.01 + 273.15).mean().compute(),
    "mixedGrids": lambda load, _: (load("u") * load("w")).sum().compute(),
    "coldStart": cold_start,
    "tableScan": lambda _, output: read_points(output).num_rows,
    "tableRange": lambda _, output: read_points(output, slice(505_000, 514_999)).num_rows,
    "sqlGroup": sql_group,
    "sparseWrite": sparse_write,
    "tasksOnThreads": lambda _, __: sum_pairwise(scheduler="threads"),
    "tasksOnProcesses": lambda _, __: sum_pairwise(scheduler="processes", pool=warm_processes()),
    "corner": corner,
    "cluster": fused,
    "smallTiles": lambda load, _: load("smallTiles").sum().compute(),
    "objectStore": lambda load, _: load("remote").sum().compute(),
    "hugeTiles": lambda load, _: load("hugeTiles").sum().compute(),
}


class PeakMemory(threading.Thread):
    """Watches the resident memory of this process and its children."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.peak = 0
        self.start()

    def run(self) -> None:
        me = psutil.Process()
        while True:
            try:
                self.peak = max(self.peak, sum(p.memory_info().rss for p in [me, *me.children()]))
            except psutil.Error:
                continue
            time.sleep(0.05)


def measure(name: str, folder: Path, chunks: Chunks, runs: int) -> dict[str, Any]:
    def load(array: str) -> Any:
        if array == "remote":
            return da.from_tiledb(
                REMOTE, chunks=chunks, storage_options=json.loads(os.environ["BENCH_STORE"])
            )
        return da.from_tiledb(str(folder / array), chunks=chunks)

    output = folder / "output"
    memory = PeakMemory()
    times = []
    for _ in range(runs):
        shutil.rmtree(output, ignore_errors=True)
        start = time.perf_counter()
        answer = WORKLOADS[name](load, output)
        times.append(time.perf_counter() - start)
    peak = memory.peak
    if output.exists():
        with tiledb.open(str(output)) as array:
            answer = checksum(array)
        shutil.rmtree(output)
    return {"seconds": min(times), "peakBytes": peak, "answer": np.ravel(answer).tolist()}


if __name__ == "__main__":
    request = json.loads(sys.argv[1])
    chunks = request["chunks"] and tuple(request["chunks"])
    if "BENCH_CLUSTER" in os.environ:
        from distributed import Client

        client = Client(os.environ["BENCH_CLUSTER"])
    with dask.config.set(num_workers=request["workers"]):
        print(json.dumps(measure(request["name"], Path(request["folder"]), chunks, request["runs"])))
