"""The scattered positions that the Dask jobs use."""

import numpy as np
from numpy.typing import NDArray


def scattered(count: int, below: int, seed: int = 0) -> NDArray[np.int32]:
    """Positions that look random, and that parts.mjs repeats exactly."""
    first = (np.arange(count, dtype="u4") + np.uint32(1 + 7919 * seed)) * np.uint32(0x9E3779B1)
    second = (first ^ (first >> 15)) * np.uint32(0x85EBCA6B)
    return np.asarray((second ^ (second >> 13)) % below, dtype=np.int32)


def scattered_cells(count: int, below: int) -> list[tuple[int, int]]:
    return list(zip(scattered(count, below, 1).tolist(), scattered(count, below, 2).tolist(), strict=True))
