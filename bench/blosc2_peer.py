"""The Blosc2 side of some benchmarks. Prints one workload's best time and answer as JSON."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blosc2
import numpy as np

Opener = Callable[[str], Any]


def fused(load: Opener) -> Any:
    u, v = load("u"), load("v")
    return (blosc2.sin(u) ** 2 + blosc2.exp(-v) * blosc2.sqrt(u * u + v * v)).mean()


def quadratic(load: Opener) -> Any:
    u, v = load("u"), load("v")
    return [product.mean(axis=0).sum() for product in (u * u, v * v, u * v)]


WORKLOADS: dict[str, Callable[[Opener], Any]] = {
    "sum": lambda load: load("u").sum(),
    "fused": fused,
    "quadratic": quadratic,
}


def measure(name: str, folder: Path, runs: int) -> dict[str, Any]:
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        answer = WORKLOADS[name](lambda array: blosc2.open(str(folder / f"{array}.b2nd"), mode="r"))
        times.append(time.perf_counter() - start)
    return {"seconds": min(times), "answer": np.ravel(answer).tolist()}


if __name__ == "__main__":
    name, folder, runs, workers = sys.argv[1:]
    blosc2.set_nthreads(int(workers))
    print(json.dumps(measure(name, Path(folder), int(runs))))
