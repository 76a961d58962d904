"""Reads and writes boxes of dense arrays with TileDB-Py's plain queries.

Its subscripts take negative coordinates as counting from the end, and hide what lies under a null. A box here
is a list of [low, high] in domain coordinates, both included. They may be text, which is how those beyond
2^53 cross JSON.
"""

import numpy as np
import tiledb
import tiledb.libtiledb as lt

# The defaults start many threads, which costs more than small arrays do.
context = tiledb.Ctx({"sm.compute_concurrency_level": 1, "sm.io_concurrency_level": 1})


def open_for_reading(uri, timestamp):
    window = tuple(timestamp) if isinstance(timestamp, list) else timestamp
    return tiledb.open(uri, timestamp=window, ctx=context)


def submit(array, kind, box, buffers):
    """`buffers` has the values and the validity of each attribute, in row-major order."""
    subarray = tiledb.Subarray(array, context)
    for axis, (low, high) in enumerate(box):
        subarray.add_dim_range(axis, (int(low), int(high)))
    query = lt.Query(context, array.array, kind)
    query.layout = lt.LayoutType.ROW_MAJOR
    query.set_subarray(subarray)
    for name, (values, validity) in buffers.items():
        query.set_data_buffer(name, values, values.size)
        if array.schema.attr(name).isnullable:
            query.set_validity_buffer(name, validity, validity.size)
    query._submit()
    assert query.query_status() == lt.QueryStatus.COMPLETE


def shape_of(box):
    return [int(high) - int(low) + 1 for low, high in box]


def write(uri, timestamp, box, cells_for):
    """`cells_for` gives the values and the validity for a dtype and a shape."""
    with tiledb.open(uri, "w", timestamp=timestamp, ctx=context) as array:
        buffers = {attribute.name: cells_for(attribute.dtype, shape_of(box)) for attribute in array.schema}
        submit(array, lt.QueryType.WRITE, box, buffers)


def read(uri, timestamp, name, box, steps):
    """The values and the validity of one attribute, at every so many coordinates of a box."""
    with open_for_reading(uri, timestamp) as array:
        values = np.zeros(shape_of(box), array.schema.attr(name).dtype)
        validity = np.ones(shape_of(box), "uint8")
        submit(array, lt.QueryType.READ, box, {name: (values, validity)})
    chosen = tuple(slice(None, None, step) for step in steps)
    return {"values": values[chosen], "validity": np.minimum(validity[chosen], 1)}


def as_text(box):
    return [
        [str(np.asarray(end).astype("int64" if is_time(end) else object)) for end in ends] for ends in box
    ]


def is_time(value):
    return np.asarray(value).dtype.kind in "mM"


def describe(uri, timestamp):
    """The attributes of one version, its domain or current domain, and the box round what it has written."""
    with open_for_reading(uri, timestamp) as array:
        schema = array.schema
        domain = [dimension.domain for dimension in schema.domain]
        if not schema.current_domain.is_empty:
            domain = [schema.current_domain.ndrectangle.range(axis) for axis in range(schema.ndim)]
        written = array.nonempty_domain()
        return {
            "attributes": [{"name": one.name, "dtype": str(one.dtype)} for one in schema],
            "domain": as_text(domain),
            "written": written and as_text(written),
        }
