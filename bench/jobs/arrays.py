"""Has TileDB-Py write the arrays that the jobs read, unless they are there.

Its arguments are a folder, how many times as long the first axes are to be, and "plain" or "zstd".
"""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tiledb
from numpy.typing import NDArray

Shape = tuple[int, ...]
Cells = Callable[[np.random.Generator, Shape], NDArray[Any]]


class Stored(NamedTuple):
    shape: Shape
    cells: Cells
    tile: Shape
    chunks: Shape
    """The chunks that Dask reads it in."""


def uniform(dtype: type[np.float32] | type[np.float64]) -> Cells:
    return lambda generator, shape: generator.random(shape).astype(dtype)


def integers(low: int, stop: int, dtype: str) -> Cells:
    return lambda generator, shape: generator.integers(low, stop, shape).astype(dtype)


def with_gaps(generator: np.random.Generator, shape: Shape) -> NDArray[np.float32]:
    return np.where(generator.random(shape) < 0.1, np.nan, generator.random(shape)).astype(np.float32)


ARRAYS = {
    "sq": Stored((4096, 4096), uniform(np.float64), (512, 512), (1024, 2048)),
    "lab": Stored((4096, 4096), integers(0, 10**6, "i4"), (512, 512), (1024, 2048)),
    "tall": Stored((6_000_000, 3), uniform(np.float64), (100_000, 3), (600_000, 3)),
    "tall20": Stored((1_000_000, 20), uniform(np.float64), (20_000, 20), (100_000, 20)),
    "vec": Stored((16_000_000,), uniform(np.float64), (250_000,), (2_000_000,)),
    "maps": Stored((1460, 180, 180), uniform(np.float32), (1, 180, 180), (146, 180, 180)),
    "series": Stored((1460, 180, 180), uniform(np.float32), (1460, 18, 18), (1460, 18, 180)),
    "short": Stored((40, 1000, 1000), with_gaps, (1, 500, 500), (40, 500, 500)),
    "rgb": Stored((6144, 6144, 3), integers(0, 256, "u1"), (512, 512, 3), (1024, 3072, 3)),
    "six": Stored(
        (12, 10, 8, 24, 24, 32), uniform(np.float64), (3, 2, 4, 12, 12, 16), (3, 10, 4, 24, 24, 32)
    ),
    "geno": Stored((1_000_000, 50, 2), integers(-1, 3, "i1"), (20_000, 50, 2), (200_000, 50, 2)),
}


def store(uri: str, stored: Stored, seed: int, scale: int, is_compressed: bool) -> None:
    generator = np.random.default_rng(seed)
    rows, *others = stored.shape
    dimensions = [
        tiledb.Dim(f"__dim_{axis}", (0, length - 1), stored.tile[axis], dtype="uint64")
        for axis, length in enumerate([rows * scale, *others])
    ]
    filters = [tiledb.ByteShuffleFilter(), tiledb.ZstdFilter(3)] if is_compressed else []
    attribute = tiledb.Attr("", dtype=stored.cells(generator, (1,)).dtype, filters=filters)
    tiledb.Array.create(uri, tiledb.ArraySchema(tiledb.Domain(dimensions), [attribute]))
    for start in range(0, rows * scale, rows):
        with tiledb.open(uri, "w") as array:
            array[start : start + rows] = stored.cells(generator, stored.shape)


if __name__ == "__main__":
    folder, scale, filtering = sys.argv[1:]
    for seed, (name, stored) in enumerate(ARRAYS.items()):
        path = Path(folder) / name
        if not path.exists():
            unfinished = path.with_suffix(".unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            store(str(unfinished), stored, seed, int(scale), filtering == "zstd")
            unfinished.rename(path)
