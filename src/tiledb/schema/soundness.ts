// libtiledb checks a schema when it creates an array, but hardly at all when it loads one. It would divide by a tile
// extent of zero, and so would we. So what the arithmetic on positions relies on is checked when an array is opened.
import type { RawSchema } from "../../core/addon-types.js";
import { holdsWholeNumbers, isDType, itemSize } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { decodeCell } from "../../core/scalars.js";
import { cellTypes, layouts, variableLength } from "../codes.js";

function dimensionFault(schema: RawSchema, axis: number): string | undefined {
  const { type, domain, tile } = at(schema.dimensions, axis);
  const dtype = cellTypes[type];
  if (!isDType(dtype) || !holdsWholeNumbers(dtype)) return undefined;
  if (!domain) return "has no domain";
  const coordinate = (bytes: Uint8Array, index = 0): bigint => BigInt(decodeCell(bytes, dtype, index));
  const low = coordinate(domain);
  const high = coordinate(domain, 1);
  if (low > high) return `runs backwards, from ${low} to ${high}`;
  if (tile && coordinate(tile) === 0n) return "has a tile extent of 0";

  const current = schema.currentDomain?.[axis];
  if (!current) return undefined;
  const [first, last] = current;
  const isInside =
    current.every((bound) => bound.length === itemSize(dtype)) &&
    low <= coordinate(first) &&
    coordinate(first) <= coordinate(last) &&
    coordinate(last) <= high;
  return isInside ? undefined : "has a current domain that is not a part of its domain";
}

function schemaFault(schema: RawSchema): string | undefined {
  const { dimensions, attributes, sparse, tileOrder, cellOrder } = schema;
  if (dimensions.length === 0) return "it has no dimensions";
  const denseOrders: readonly number[] = [layouts["row-major"], layouts["col-major"]];
  if (!sparse && ![tileOrder, cellOrder].every((order) => denseOrders.includes(order)))
    return "it is dense, but not in row-major or column-major order";
  for (const [axis, { name }] of dimensions.entries()) {
    const fault = dimensionFault(schema, axis);
    if (fault !== undefined) return `dimension ${show(name)} ${fault}`;
  }
  for (const { name, type, valuesPerCell, fill } of attributes) {
    const dtype = cellTypes[type];
    if (
      isDType(dtype) &&
      valuesPerCell !== variableLength &&
      fill?.length !== valuesPerCell * itemSize(dtype)
    )
      return `attribute ${show(name)} has a fill value that is not the size of its cells`;
  }
  return undefined;
}

/** Throws if a stored schema says something that libtiledb would never have written. */
export function checkSchemaSound(operation: string, uri: string, schema: RawSchema): void {
  const fault = schemaFault(schema);
  if (fault !== undefined)
    throw new TilewiseError("STORAGE", operation, `the schema of ${uri} is damaged: ${fault}`, {
      received: uri,
    });
}
