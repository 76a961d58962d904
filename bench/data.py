"""Has TileDB-Py write the arrays that the benchmarks read, unless they are there."""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import tiledb
from numpy.typing import NDArray

SHAPE = (8192, 16384)
Band = Callable[[int, int], NDArray[np.float64]]


def uniform(seed: int) -> Band:
    return lambda start, rows: np.random.default_rng([seed, start]).random((rows, SHAPE[1]))


def smooth(start: int, rows: int) -> NDArray[np.float64]:
    y, x = np.ogrid[start : start + rows, : SHAPE[1]]
    noise = np.random.default_rng([3, start]).normal(0, 0.1, (rows, SHAPE[1]))
    field: NDArray[np.float64] = 280 + 15 * np.sin(y / 900) * np.cos(x / 1300) + noise
    return field.round(2)


def store(path: Path, band: Band, tile: tuple[int, int], compressed: bool = False) -> None:
    if path.exists():
        return
    unfinished = path.with_suffix(".unfinished")
    shutil.rmtree(unfinished, ignore_errors=True)
    dimensions = [tiledb.Dim(f"__dim_{a}", (0, SHAPE[a] - 1), tile[a], dtype="uint64") for a in (0, 1)]
    filters = [tiledb.ByteShuffleFilter(), tiledb.ZstdFilter(3)] if compressed else []
    attribute = tiledb.Attr("", dtype="float64", filters=filters)
    tiledb.Array.create(str(unfinished), tiledb.ArraySchema(tiledb.Domain(dimensions), [attribute]))
    rows = max(SHAPE[0] // 4, tile[0])
    for start in range(0, SHAPE[0], rows):
        with tiledb.open(str(unfinished), "w") as array:
            array[start : start + rows] = band(start, rows)
    unfinished.rename(path)


ARRAYS: dict[str, Callable[[Path], None]] = {
    "u": lambda path: store(path, uniform(1), (256, 1024)),
    "v": lambda path: store(path, uniform(2), (256, 1024)),
    "z": lambda path: store(path, smooth, (256, 1024), compressed=True),
    "smallTiles": lambda path: store(path, uniform(1), (64, 64)),
    "hugeTiles": lambda path: store(path, uniform(1), (4096, 4096)),
}

if __name__ == "__main__":
    for name in sys.argv[2:]:
        ARRAYS[name](Path(sys.argv[1]) / name)
