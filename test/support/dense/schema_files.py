"""Edits the schema file of a new dense array, in ways that TileDB-Py has no call for."""

import struct
import zlib
from io import BytesIO
from pathlib import Path


def take(stream, layout):
    return struct.unpack(f"<{layout}", stream.read(struct.calcsize(f"<{layout}")))


def decode_generic_tile(content):
    """The bytes of a tile that libtiledb wrote, and so gzipped."""
    stream = BytesIO(content)
    *_, pipeline_size = take(stream, "IQQBQBI")
    stream.read(pipeline_size)
    decoded = b""
    for _ in range(*take(stream, "Q")):
        _, data_size, metadata_size = take(stream, "III")
        stream.read(metadata_size)
        decoded += zlib.decompress(stream.read(data_size))
    return decoded


def encode_generic_tile(content, version):
    """A gzipped tile of characters, in one chunk."""
    data = zlib.compress(content)
    metadata = struct.pack("<IIII", 0, 1, len(content), len(data))
    tile = struct.pack("<QIII", 1, len(content), len(data), len(metadata)) + metadata + data
    pipeline = struct.pack("<IIBIBi", 65536, 1, 1, 5, 1, 1)
    return struct.pack("<IQQBQBI", version, len(tile), len(content), 4, 1, 0, len(pipeline)) + pipeline + tile


def edit_schema(schema, version, has_valid_fills):
    """Copies a schema of format 22 field by field, and leaves out those that `version` lacks."""
    stream = BytesIO(schema[4:])
    edited = bytearray(struct.pack("<I", version))

    def copy(size):
        part = stream.read(size)
        edited.extend(part)
        return int.from_bytes(part, "little")

    def copy_pipeline():
        copy(4)
        for _ in range(copy(4)):
            copy(1)
            copy(copy(4))

    def copy_field():
        """Copies the name, type, number of values and filters of a dimension or an attribute."""
        copy(copy(4))
        copy(1 + 4)
        copy_pipeline()

    def copy_since(first_version, size):
        if version >= first_version:
            copy(size)
        else:
            stream.read(size)

    copy(4 + 8)  # The kind of array, its orders and its capacity.
    for _ in ("coordinates", "offsets", "validity"):
        copy_pipeline()
    for _ in range(copy(4)):
        copy_field()
        domain_size = copy(8)
        copy(domain_size + 1 + domain_size // 2)
    for _ in range(copy(4)):
        copy_field()
        copy(copy(8))  # The fill value.
        is_nullable = copy(1)
        stream.read(1)
        edited.append(is_nullable and has_valid_fills)
        copy_since(17, 1)  # The order of the values.
        copy_since(20, 4)  # The length of an enumeration's name.
    copy_since(18, 4)  # The number of dimension labels.
    copy_since(20, 4)  # The number of enumerations.
    copy_since(22, len(schema))  # The current domain.
    return bytes(edited)


def rewrite(uri, timestamp, version, has_valid_fills):
    """Backdates the schema, and gives it a format, in which libtiledb will then write the fragments too.

    With `has_valid_fills`, the cells of nullable attributes are not null before they are written.
    """
    (path,) = (entry for entry in Path(uri, "__schema").iterdir() if entry.is_file())
    if version != 22 or has_valid_fills:
        schema = edit_schema(decode_generic_tile(path.read_bytes()), version, has_valid_fills)
        path.write_bytes(encode_generic_tile(schema, version))
    path.rename(path.with_name(f"__{timestamp}_{timestamp}_{path.name[-32:]}"))
