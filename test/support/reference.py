"""What the array functions should give: NumPy's own, or here those it lacks or that differ on purpose."""

import numpy as np


def __getattr__(name):
    return getattr(np, name)


def widened(function):
    """tilewise adds float32 in float64."""

    def call(x, *rest, **options):
        if x.dtype != np.float32 or options.get("dtype"):
            return function(x, *rest, **options)
        return function(x.astype("float64"), *rest, **options).astype("float32")

    return call


cumulative_sum, cumulative_prod = widened(np.cumulative_sum), widened(np.cumulative_prod)
cumsum, cumprod = widened(np.cumsum), widened(np.cumprod)
nancumsum, nancumprod = widened(np.nancumsum), widened(np.nancumprod)
median, nanmedian = widened(np.median), widened(np.nanmedian)
empty_like = np.zeros_like
sliding_window_view = np.lib.stride_tricks.sliding_window_view


def norm(x, **options):
    return widened(np.linalg.norm)(x, **options)


def count_nonzero(x, **options):
    return np.asarray(np.count_nonzero(x, **options), "int64")


def argsort(x, axis=-1, descending=False):
    if axis is None:
        x, axis = x.ravel(), 0
    if not descending:
        return np.argsort(x, axis, kind="stable")
    return x.shape[axis] - 1 - np.flip(np.argsort(np.flip(x, axis), axis, kind="stable"), axis)


def sort(x, axis=-1, descending=False):
    return np.take_along_axis(x.ravel() if axis is None else x, argsort(x, axis, descending), axis or 0)


def argtopk(x, k, axis):
    return argsort(x, axis, k > 0).take(range(min(abs(k), x.shape[axis])), axis)


def topk(x, k, axis):
    return np.take_along_axis(x, argtopk(x, k, axis), axis)


def unique_all(x):
    return list(np.unique(x, True, True, True, equal_nan=False))


def unique_values(x):
    return unique_all(x)[0]


def unique_counts(x):
    return unique_all(x)[::3]


def unique_inverse(x):
    return unique_all(x)[::2]


def by_lanes(function):
    """NumPy subtracts neighbours in their own dtype, where they may wrap."""

    def call(x, q, axis, keepdims, method):
        picks = method in ("lower", "higher", "nearest")
        if not picks and x.dtype.kind in "biu":
            x = x.astype("float64")
        dtype = x.dtype if picks or np.ndim(q) == 0 or x.dtype.kind in "mM" else "float64"
        result = function(x.astype(dtype), q, axis=axis, keepdims=keepdims, method=method)
        return np.asarray(result).astype(dtype)

    return call


quantile, nanquantile = by_lanes(np.quantile), by_lanes(np.nanquantile)
percentile, nanpercentile = by_lanes(np.percentile), by_lanes(np.nanpercentile)


def histogram(x, **options):
    return np.histogram(x.astype("uint8") if x.dtype == bool else x, **options)


def bincount(x, **options):
    counts = np.bincount(x, **options)
    return counts.astype("float64") if "weights" in options else counts


def assign(x, index, value):
    copy = x.copy()
    copy[index] = value
    return copy


def coarsen(x, factors):
    counts = [length // factor for length, factor in zip(x.shape, factors, strict=True)]
    trimmed = x[tuple(slice(count * factor) for count, factor in zip(counts, factors, strict=True))]
    split = trimmed.reshape([length for pair in zip(counts, factors, strict=True) for length in pair])
    return split.max(axis=tuple(range(1, split.ndim, 2)))


def group(name, x, labels, axis, groups):
    def reduce(cells):
        if name == "count":
            return (cells == cells).sum(axis)
        if name[-3:] in ("min", "max") and cells.shape[axis] == 0:
            return np.full_like(function(np.zeros_like(cells, shape=shape), axis=axis), 1)
        return function(cells, axis=axis)

    function = getattr(np, name, None)
    if name.removeprefix("nan") in ("sum", "prod", "mean", "var", "std"):
        function = widened(function)
    shape = [1 if own == axis else length for own, length in enumerate(x.shape)]
    groups = max(labels.max(initial=-1) + 1, 0) if groups is None else groups
    results = [reduce(x.compress(labels == label, axis)) for label in range(max(groups, 1))]
    if name.startswith("arg"):
        places = [np.flatnonzero(labels == label) for label in range(max(groups, 1))]
        results = [own[found] if len(own) else found for own, found in zip(places, results, strict=True)]
    return np.stack(results, axis).take(range(groups), axis)


def neighbour_sum(x, axis, depth, boundary):
    """Each cell plus the one `depth` further along an axis, where there is one."""
    mode = {"reflect": "symmetric", "periodic": "wrap", "nearest": "edge"}.get(boundary, "constant")
    widths = [(0, depth if own == axis else 0) for own in range(x.ndim)]
    options = {"constant_values": boundary} if isinstance(boundary, int) else {}
    if x.size == 0:
        return x
    return x + np.pad(x, widths, mode, **options).take(range(depth, depth + x.shape[axis]), axis)
