"""Random dense schemas, and random cells for them. Each function takes a `random.Random`."""

import math

import numpy as np
import tiledb
from dense.queries import context

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DTYPES = [*INTEGERS, "bool", "float32", "float64", "datetime64[ns]", "timedelta64[ms]"]

FILTERS = {
    "none": tiledb.NoOpFilter,
    "byteshuffle": tiledb.ByteShuffleFilter,
    "bitshuffle": tiledb.BitShuffleFilter,
    "zstd": lambda: tiledb.ZstdFilter(1),
    "lz4": tiledb.LZ4Filter,
    "gzip": lambda: tiledb.GzipFilter(1),
}

OTHER_FILTERS = {
    "rle": tiledb.RleFilter,
    "bzip2": tiledb.Bzip2Filter,
    "delta": tiledb.DeltaFilter,
    "doubleDelta": tiledb.DoubleDeltaFilter,
    "bitWidthReduction": tiledb.BitWidthReductionFilter,
    "xor": tiledb.XORFilter,
    "checksumMd5": tiledb.ChecksumMD5Filter,
    "checksumSha256": tiledb.ChecksumSHA256Filter,
}


def filter_list(names, max_chunk=65536):
    return tiledb.FilterList([{**FILTERS, **OTHER_FILTERS}[name]() for name in names], chunksize=max_chunk)


def random_chain(random):
    return random.choices(list(FILTERS), k=random.choice([0, 0, 1, 1, 2, 2, 3, 4]))


def random_attribute(random, wanted):
    """Plain data that describes an attribute. `wanted` has the choices that are not left to chance."""
    return {
        "dtype": random.choice(DTYPES),
        "filters": random_chain(random),
        "maxChunk": random.choice([65536, 65536, 1000, 2**20]),
        "nullable": random.random() < 0.35,
        "fill": random.choice([None, 0, 1, 42]),
        **wanted,
    }


def make_attribute(name, described):
    dtype = np.dtype(described["dtype"])
    fill = None if described["fill"] is None else np.array(described["fill"]).astype(dtype)[()]
    filters = filter_list(described["filters"], described["maxChunk"])
    return tiledb.Attr(name, dtype, fill=fill, nullable=described["nullable"], filters=filters, ctx=context)


def random_tile(random, rank, cells):
    """A shape of at least so many cells, and not many more."""
    tile = []
    for axes_left in range(rank, 1, -1):
        tile.append(max(1, round(cells ** (1 / axes_left) * random.uniform(0.6, 1.4))))
        cells /= tile[-1]
    return random.sample([*tile, int(cells) + 1], rank)


def random_grid(random, rank, tile_cells):
    """The shapes of an array and its tiles. Most tiles at the upper ends overhang."""
    if tile_cells is None:
        shape = [random.randint(1, [60, 20, 9, 6][rank - 1]) for _ in range(rank)]
        return shape, [random.randint(1, random.choice([length, (length + 1) // 2])) for length in shape]
    tile = random_tile(random, rank, tile_cells)
    longer = random.sample(range(rank), min(rank, 2))
    return [size + (random.randint(1, size) if axis in longer else 0) for axis, size in enumerate(tile)], tile


def limits_of(dtype):
    limits = np.iinfo(dtype if dtype in INTEGERS else "int64")
    # The least time stands for no time.
    return limits.min + (dtype not in INTEGERS), limits.max


def random_axis(random, dtype, length, extent, is_roomy):
    """A dimension's domain, and the part that gets cells. A roomy domain is far longer than that part."""
    least, most = limits_of(dtype)
    before = random.randrange(min(2**40, (most - least) // 4)) if is_roomy else 0
    total = before + length + (before // 2)
    # Even the tile that overhangs must fit the type.
    highest = most - -(-total // extent) * extent
    origins = [least, highest, 0, 1, -total // 2, random.randint(least, highest)]
    origin = random.choice([origin for origin in origins if least <= origin <= highest])
    return [origin, origin + total - 1], [origin + before, origin + before + length - 1]


def is_wide_enough(dtype, shape):
    """Whether an array of a shape can have coordinates of a dtype, with room round it.

    libtiledb also holds strides in that dtype: those between tiles as it reads, and between cells as it
    writes. In three dimensions or more they can overflow, and it then gives wrong cells or crashes.
    """
    least, most = limits_of(dtype)
    return 4 * max(shape) <= most - least and math.prod(sorted(shape)[1:]) <= most


def random_layout(random, wanted):
    """Plain data that describes a schema, and in `area` the box that writes fall in."""
    rank = wanted.get("rank") or random.randint(1, 4)
    while True:
        if "shape" in wanted:
            shape, tile = wanted["shape"], wanted["tile"]
        else:
            shape, tile = random_grid(random, rank, wanted.get("tileCells"))
        coordinates = wanted.get("coordinates") or random.choice(INTEGERS)
        if is_wide_enough(coordinates, shape):
            break
    axes = [
        random_axis(random, coordinates, *sizes, wanted.get("isRoomy"))
        for sizes in zip(shape, tile, strict=True)
    ]
    attributes = wanted.get("attributes") or [{}] * random.randint(1, 3)
    chosen = {
        "coordinates": coordinates,
        "tile": tile,
        "domain": [domain for domain, _ in axes],
        "area": [area for _, area in axes],
        "tileOrder": random.choice(["row-major", "col-major"]),
        "cellOrder": random.choice(["row-major", "col-major"]),
        "validityFilters": random.choice([["rle"], random_chain(random)]),
        "hasValidFills": random.random() < 0.3,
        "format": 22,
    }
    described = {f"a{place}": random_attribute(random, one) for place, one in enumerate(attributes)}
    return {**chosen, **wanted, "attributes": described}


def make_schema(layout):
    dtype = np.dtype(layout["coordinates"])
    dimensions = [
        tiledb.Dim(f"d{axis}", tuple(np.array(domain, dtype)), extent, dtype=dtype, ctx=context)
        for axis, (domain, extent) in enumerate(zip(layout["domain"], layout["tile"], strict=True))
    ]
    return tiledb.ArraySchema(
        tiledb.Domain(dimensions, ctx=context),
        [make_attribute(name, described) for name, described in layout["attributes"].items()],
        cell_order=layout["cellOrder"],
        tile_order=layout["tileOrder"],
        validity_filters=filter_list(layout["validityFilters"]),
        ctx=context,
    )


def random_cells(random, dtype, shape):
    """Values and validity. Values are any bits at all, which do not compress, or small numbers, which do."""
    generator = np.random.default_rng(random.getrandbits(32))
    count = int(np.prod(shape))
    if dtype.kind == "b":
        values = generator.random(count) < 0.5
    elif random.random() < 0.5:
        values = np.frombuffer(generator.bytes(count * dtype.itemsize), dtype).copy()
    else:
        values = (np.arange(count) % 101 + generator.integers(1, 20, count)).astype(dtype)
    # Nulls are scattered, or so rare or so common that a run can pass the 65,535 cells that one count holds.
    validity = generator.random(count) >= random.choice([0.3, 0.3, 0.9, 1e-5, 1 - 1e-5])
    # Any byte but 0 stands for a cell that is not null.
    return values, validity.astype("uint8") * np.uint8(random.choice([1, 1, 1, 2, 255]))
