"""Random writes for test/tiledb/global-order.test.ts, and TileDB-Py's own fragments for them.

Each case makes two empty arrays with one schema file. TileDB-Py writes to `theirs`, leaving the sorting and
the tiling to libtiledb, and the test writes the same cells to `ours`.
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import tiledb

INTEGERS = ["int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"]
ORDERS = ["row-major", "col-major"]


def create_twins(schema, ours, theirs):
    tiledb.Array.create(ours, schema)
    shutil.copytree(ours, theirs)


def differing_files(ours, theirs):
    """The names of the files in which the one fragment of each array differs from that of the other."""
    found = []
    for uri in (ours, theirs):
        (fragment,) = Path(uri, "__fragments").iterdir()
        found.append({file.name: file.read_bytes() for file in fragment.iterdir()})
    return sorted(name for name in found[0] | found[1] if found[0].get(name) != found[1].get(name))


def random_start(random, dtype, length):
    """The start of `length` coordinates, often at an end of their type."""
    least, most = int(np.iinfo(dtype).min), int(np.iinfo(dtype).max) - length + 1
    return random.choice([least, most, min(max(-length // 2, least), most), random.randint(least, most)])


def random_sparse_dimension(random, name, rows):
    """A dimension, and coordinates that crowd round its ends and a few points. The first is its end."""
    dtype = random.choice([*INTEGERS, "datetime64[ns]"])
    integer = "int64" if dtype.startswith("datetime") else dtype
    bits = np.iinfo(integer).bits
    length = random.randint(1, 2 ** random.choice([bits, random.randint(2, bits)]) - 2)
    tile = random.randint(1, min(length, 2 ** random.randint(0, bits - 1), 2 ** (bits - 1) - 1))
    # The last tile may end beyond the domain, but not beyond the type.
    padded = length - length % tile
    length = padded - random.randrange(tile) if padded > tile else padded
    low = random_start(random, integer, padded + 2) + 1
    high = low + length - 1
    centres = [low, high, *(random.randint(low, high) for _ in range(random.choice([1, 30])))]
    spread = random.choice([2, 1000, 2 * tile])
    values = [
        min(max(random.choice(centres) + random.randint(-spread, spread), low), high) for _ in range(rows)
    ]
    values[0] = high
    domain = np.array([low, high], integer).view(dtype)
    return tiledb.Dim(name, tuple(domain), tile, dtype=dtype), np.array(values, integer).view(dtype)


def sparse_case(random, ours, theirs, rows, rank):
    """Gives the rows as an Arrow table. Rows at one position are alike, as libtiledb's sort is unstable."""
    dimensions, coordinates = zip(
        *(random_sparse_dimension(random, f"d{axis}", rows) for axis in range(rank)), strict=True
    )
    allows_duplicates = random.random() < 0.3
    positions = np.stack([values.astype("int64") for values in coordinates], axis=1)
    _, firsts, numbers = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    kept = np.arange(rows) if allows_duplicates else np.sort(firsts)
    coordinates, numbers = [values[kept] for values in coordinates], numbers.ravel()[kept]

    labels = ["low", "middle", "high"]
    texts = [None if number % 5 == 0 else f"{number}é" * (number % 3) for number in numbers.tolist()]
    words = [f"w{number}" * (number // 8 % 3) for number in numbers.tolist()]
    # The first row is stored last, and is never null here. libtiledb's two writers leave different
    # placeholders for the least and the greatest value of a last tile that has only nulls.
    is_null = (numbers % 7 == 0) & (numbers != numbers[0])
    reals = np.where(is_null, 0, numbers / 4)
    codes = (numbers % 3).astype("int8")
    triples = np.char.mod("%03d", numbers % 1000).astype("S3")
    attributes = [
        tiledb.Attr("text", "U", var=True, nullable=True),
        tiledb.Attr("word", "ascii", var=True, filters=random.choice([[], [tiledb.DictionaryFilter()]])),
        tiledb.Attr("real", "float64", nullable=True),
        tiledb.Attr("label", "int8", enum_label="labels"),
        tiledb.Attr("triple", "S3"),
    ]
    schema = tiledb.ArraySchema(
        tiledb.Domain(*dimensions),
        attributes,
        sparse=True,
        enums=[tiledb.Enumeration("labels", False, labels)],
        capacity=random.choice([max(1, rows // 50), max(1, rows // 7), 10_000]),
        allows_duplicates=allows_duplicates,
        cell_order=random.choice(ORDERS),
        tile_order=random.choice(ORDERS),
    )
    create_twins(schema, ours, theirs)
    with tiledb.open(theirs, "w") as array:
        array[tuple(coordinates)] = {
            "text": np.array(texts, object),
            "word": np.array(words, object),
            "real": np.where(is_null, np.nan, reals),
            "label": codes,
            "triple": triples,
        }
    return pa.table(
        {
            **{dimension.name: values for dimension, values in zip(dimensions, coordinates, strict=True)},
            "text": pa.array(texts, pa.string()),
            "word": pa.array(words, pa.string()),
            "real": pa.array(reals, mask=is_null),
            "label": pa.DictionaryArray.from_arrays(codes, labels),
            "triple": pa.array(triples.tolist(), pa.binary(3)),
        }
    )


def dense_case(random, ours, theirs):
    """Gives each attribute's cells for a box of whole tiles, and the box's offset in the domain."""
    rank = random.randint(1, 3)
    dtype = random.choice(INTEGERS + INTEGERS[4:])
    dimensions, offset, shape = [], [], []
    for axis in range(rank):
        tile = random.choice([1, 2, 5, 12])
        before, inside, after = random.randint(0, 2), random.randint(1, 7), random.randint(0, 1)
        length = (before + inside + after) * tile
        low = random_start(random, dtype, length)
        dimensions.append(tiledb.Dim(f"d{axis}", (low, low + length - 1), tile, dtype=dtype))
        offset.append(before * tile)
        shape.append(inside * tile)
    numbers = np.arange(np.prod(shape)).reshape(shape)
    values = {"wide": numbers / 4, "narrow": (numbers % 251).astype("uint8")}
    attributes = [
        tiledb.Attr("wide", "float64", filters=random.choice([[], [tiledb.ZstdFilter(1)]])),
        tiledb.Attr("narrow", "uint8", nullable=random.random() < 0.5),
    ]
    schema = tiledb.ArraySchema(
        tiledb.Domain(*dimensions),
        attributes,
        cell_order=random.choice(ORDERS),
        tile_order=random.choice(ORDERS),
    )
    create_twins(schema, ours, theirs)
    with tiledb.open(theirs, "w") as array:
        box = tiledb.Subarray(array)
        for axis, dimension in enumerate(dimensions):
            start = int(dimension.domain[0]) + offset[axis]
            box.add_dim_range(axis, (start, start + shape[axis] - 1))
        array[box] = values
    return {"values": values, "offset": offset}
