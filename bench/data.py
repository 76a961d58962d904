"""Has TileDB-Py and the other peers write the arrays that the benchmarks read, unless they are there."""

import math
import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blosc2
import numpy as np
import tiledb
from numpy.typing import NDArray

SHAPE = (8192, 16384)
Band = Callable[[int, int], NDArray[Any]]


def uniform(seed: int) -> Band:
    return lambda start, rows: np.random.default_rng([seed, start]).random((rows, SHAPE[1]))


def smooth(start: int, rows: int) -> NDArray[np.float64]:
    y, x = np.ogrid[start : start + rows, : SHAPE[1]]
    noise = np.random.default_rng([3, start]).normal(0, 0.1, (rows, SHAPE[1]))
    field: NDArray[np.float64] = 280 + 15 * np.sin(y / 900) * np.cos(x / 1300) + noise
    return field.round(2)


def hundredths(start: int, rows: int) -> NDArray[np.int16]:
    return np.random.default_rng([4, start]).integers(-3000, 3000, (rows, 2 * SHAPE[1]), dtype=np.int16)


def cube(start: int, rows: int) -> NDArray[np.float32]:
    return np.random.default_rng([5, start]).random((rows, 730, 720), dtype=np.float32)


def store(
    uri: str, band: Band, tile: tuple[int, ...], compressed: bool = False, length: int = SHAPE[0]
) -> None:
    first = band(0, 1)
    shape = (length, *first.shape[1:])
    dimensions = [
        tiledb.Dim(f"__dim_{a}", (0, shape[a] - 1), tile[a], dtype="uint64") for a in range(len(shape))
    ]
    filters = [tiledb.ByteShuffleFilter(), tiledb.ZstdFilter(3)] if compressed else []
    attribute = tiledb.Attr("", dtype=first.dtype, filters=filters)
    tiledb.Array.create(uri, tiledb.ArraySchema(tiledb.Domain(dimensions), [attribute]))
    rows = math.ceil(length / 4 / tile[0]) * tile[0]
    for start in range(0, length, rows):
        stop = min(start + rows, length)
        with tiledb.open(uri, "w") as array:
            array[start:stop] = band(start, stop - start)


def store_points(uri: str) -> None:
    side, fragments, cells = 10**6, 4, 5 * 10**6
    dimensions = [tiledb.Dim(name, (0, side - 1), side // 100, dtype="int64") for name in ("row", "col")]
    attributes = [tiledb.Attr("a", dtype="float64"), tiledb.Attr("kind", dtype="int32")]
    tiledb.Array.create(uri, tiledb.ArraySchema(tiledb.Domain(dimensions), attributes, sparse=True))
    generator = np.random.default_rng(6)
    for positions in np.split(generator.choice(side**2, fragments * cells, replace=False), fragments):
        with tiledb.open(uri, "w") as array:
            array[np.divmod(positions, side)] = {
                "a": generator.random(cells),
                "kind": generator.integers(0, 100, cells, dtype=np.int32),
            }


def store_shuffled(uri: str) -> None:
    """The rows that `sparseWrite` writes. As the attributes of a dense array, they keep their order."""
    side, cells = 10**6, 5 * 10**6
    generator = np.random.default_rng(7)
    row, col = np.divmod(generator.choice(side**2, cells, replace=False), side)
    columns = {"row": row, "col": col, "a": generator.random(cells)}
    domain = tiledb.Domain(tiledb.Dim("index", (0, cells - 1), cells // 20, dtype="int64"))
    attributes = [tiledb.Attr(name, dtype=column.dtype) for name, column in columns.items()]
    tiledb.Array.create(uri, tiledb.ArraySchema(domain, attributes))
    with tiledb.open(uri, "w") as array:
        array[:] = columns


def store_blosc2(path: str, band: Band) -> None:
    """Blosc2's own format, uncompressed, in the chunks and blocks that it chooses."""
    rows = SHAPE[0] // 4
    cells = np.concatenate([band(start, rows) for start in range(0, SHAPE[0], rows)])
    blosc2.asarray(cells, urlpath=path, mode="w", cparams=blosc2.CParams(clevel=0))


ARRAYS: dict[str, Callable[[str], None]] = {
    "u": lambda uri: store(uri, uniform(1), (256, 1024)),
    "v": lambda uri: store(uri, uniform(2), (256, 1024)),
    "w": lambda uri: store(uri, uniform(2), (300, 700)),
    "z": lambda uri: store(uri, smooth, (256, 1024), compressed=True),
    "smallTiles": lambda uri: store(uri, uniform(1), (64, 64)),
    "hugeTiles": lambda uri: store(uri, uniform(1), (4096, 4096)),
    "cube": lambda uri: store(uri, cube, (48, 100, 96), length=500),
    "hundredths": lambda uri: store(uri, hundredths, (512, 2048), length=2 * SHAPE[0]),
    "points": store_points,
    "shuffled": store_shuffled,
    "u.b2nd": lambda path: store_blosc2(path, uniform(1)),
    "v.b2nd": lambda path: store_blosc2(path, uniform(2)),
}

if __name__ == "__main__":
    for name in sys.argv[2:]:
        path = Path(sys.argv[1]) / name
        if not path.exists():
            unfinished = path.with_suffix(".unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            ARRAYS[name](str(unfinished))
            unfinished.rename(path)
