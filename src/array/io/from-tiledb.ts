import { checkDType, type DType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { checkOptions, checkText } from "../../core/options.js";
import { type StorageAccess, storageOptionNames } from "../../tiledb/config.js";
import { checkLocation } from "../../tiledb/location.js";
import { openSource } from "../../tiledb/source.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { castBits } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { LazyArray } from "../lazy-array.js";

export interface ReadOptions<D extends DType = DType> extends StorageAccess {
  /** Needed only if the array has several. */
  readonly attribute?: string | undefined;
  /** The dtype that the attribute must have. It is checked, never cast to. */
  readonly dtype?: D | undefined;
  /** Default: whole tiles. */
  readonly chunks?: Chunks | undefined;
}

/**
 * One attribute of a TileDB array, as it is now. Only the schema and the list of fragments are read.
 * Positions count from 0, wherever the domain starts.
 */
export async function fromTileDB<D extends DType = DType>(
  uri: string | URL,
  options?: ReadOptions<D>,
): Promise<LazyArray<NoInfer<D>>> {
  const operation = "fromTileDB";
  const given = checkOptions(operation, options, ["attribute", "dtype", "chunks", ...storageOptionNames]);
  const expected = given.dtype === undefined ? undefined : checkDType(operation, given.dtype);
  const attribute =
    given.attribute === undefined ? undefined : checkText(operation, "attribute", given.attribute);
  const source = await openSource(operation, checkLocation(operation, uri, given), attribute);
  const { shape, dtype } = source;
  if (expected !== undefined && expected !== dtype) {
    throw new TilewiseError(
      "DTYPE_MISMATCH",
      operation,
      `${source.location.uri} holds ${dtype}, not ${expected}`,
      {
        received: expected,
        remedy: "The option only checks; convert with astype.",
      },
    );
  }
  // Our loops take a boolean to be 0 or 1, and another writer may have stored any byte.
  const stored: Node = {
    kind: "stored",
    shape,
    dtype: dtype === "bool" ? "uint8" : dtype,
    inputs: [],
    source,
  };
  return new LazyArray(castBits(stored, dtype), checkChunks(operation, given.chunks, shape, dtype, source));
}
