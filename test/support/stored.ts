import type { Cells } from "./cells.js";
import { python } from "./python.js";
import { freshPath } from "./scripts.js";

/** Has TileDB-Py store an array, in a layout of the test's choosing. */
export async function store(values: Cells, layout: any = {}): Promise<string> {
  const uri = freshPath();
  await python(
    `
    origin = layout.get("origin", [0] * values.ndim)
    tile = layout.get("tile", values.shape)
    kind = layout.get("coordinates", "int64")
    dimensions = [
        tiledb.Dim(f"d{axis}", domain=(low, low + length - 1), tile=min(extent, length), dtype=kind)
        for axis, (low, length, extent) in enumerate(zip(origin, values.shape, tile))
    ]
    filters = [tiledb.ByteShuffleFilter(), tiledb.ZstdFilter(1)] if layout.get("compressed") else []
    schema = tiledb.ArraySchema(
        tiledb.Domain(dimensions),
        [tiledb.Attr(layout.get("attribute", "a"), dtype=values.dtype, filters=filters)],
        cell_order=layout.get("cellOrder", "row-major"),
        tile_order=layout.get("tileOrder", "row-major"),
    )
    tiledb.Array.create(uri, schema)
    with tiledb.open(uri, "w") as array:
        array[:] = values
    `,
    { uri, values, layout },
  );
  return uri;
}

/** One attribute's cells, as TileDB-Py reads them. */
export function readInPython(uri: string, options = {}): Promise<Cells> {
  return python(
    `
    with tiledb.open(uri, ctx=tiledb.Ctx(options.get("config", {})), timestamp=options.get("timestamp")) as array:
        result = array[:]
        if isinstance(result, dict):
            result = result[options.get("attribute", array.schema.attr(0).name)]
    `,
    { uri, options },
  );
}

/** Has TileDB-Py consolidate and then vacuum an array, in each of some modes. */
export function tidyInPython(uri: string, modes: readonly string[], config = {}): Promise<void> {
  return python(
    `
    context = tiledb.Ctx({"sm.mem.total_budget": 200_000_000, **config})
    for mode in modes:
        settings = tiledb.Config({"sm.consolidation.mode": mode, "sm.vacuum.mode": mode, **config})
        tiledb.consolidate(uri, config=settings, ctx=context)
        tiledb.vacuum(uri, config=settings, ctx=context)
    `,
    { uri, modes, config },
  );
}
