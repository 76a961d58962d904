// `fromTileDB`: a lazy array over one attribute of a TileDB array.
import type { Ranges } from "../../core/addon-types.js";
import { publicFunction } from "../../core/calls.js";
import { checkDType, type DType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { product } from "../../core/lists.js";
import { checkChoice, checkOptions, checkText } from "../../core/options.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { checkPlain, checkPositional, findAttribute, pinAttribute } from "../../tiledb/attributes.js";
import { type StorageAccess, storageOptionNames } from "../../tiledb/config.js";
import type { ReaderOption } from "../../tiledb/direct/option.js";
import { checkFieldsReadable, evolutionOf, forReading } from "../../tiledb/evolution.js";
import { decodeRanges, lengthsOf, usableDomain } from "../../tiledb/geometry.js";
import { type OpenArray, snapshotFor } from "../../tiledb/open-array.js";
import { type Snapshot, type TimeRange, writtenDomain } from "../../tiledb/snapshot.js";
import { tiledbSource } from "../../tiledb/storage/source.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { foreignCells } from "../expr/casts.js";
import { LazyArray } from "../lazy-array.js";

export interface ReadOptions<D extends DType = DType> extends StorageAccess, ReaderOption {
  /** Needed only if the array has several. */
  readonly attribute?: string | undefined;
  /** The dtype that the attribute must have. It is checked, never cast to. */
  readonly dtype?: D | undefined;
  /** Default: whole tiles. */
  readonly chunks?: Chunks | undefined;
  /** The time to look at. Default: now. */
  readonly timestamp?: TimeRange | undefined;
  /**
   * `"domain"` (the default; the current domain, if one is set), or the smallest rectangle that holds all that is
   * `"written"`.
   */
  readonly extent?: "domain" | "written" | undefined;
  /** The value of null cells, and of a sparse array's absent ones. Default: NaN for floats, NaT for times. */
  readonly fill?: Scalar | undefined;
}

const operation = "fromTileDB";

/** The coordinates that the lazy array covers. An array with nothing written has an empty written part. */
async function rangesFor({ schema, pinned }: Snapshot, extent: "domain" | "written"): Promise<Ranges> {
  const written = extent === "written" ? await writtenDomain(operation, pinned) : undefined;
  const domain = usableDomain(schema);
  let ranges: Ranges = domain;
  if (extent === "written")
    ranges = written ? decodeRanges(schema, written) : domain.map(([low]) => [low, low - 1n] as const);
  if (product(lengthsOf(ranges)) <= Number.MAX_SAFE_INTEGER) return ranges;
  throw new TilewiseError(
    "TOO_LARGE",
    operation,
    `the ${extent === "domain" ? "domain" : "written part"} of ${pinned.location.uri} is ${formatShape(lengthsOf(ranges))}, more than the 2^53 cells that an array can have`,
    {
      remedy:
        extent === "domain"
          ? 'Give extent: "written" to take just the part that holds data.'
          : "Read parts of it with openArray.",
    },
  );
}

async function readArray<D extends DType = DType>(
  from: string | URL | OpenArray,
  options?: ReadOptions<D>,
): Promise<LazyArray<NoInfer<D>>> {
  const given = checkOptions(operation, options, [
    "attribute",
    "dtype",
    "chunks",
    "timestamp",
    "extent",
    "fill",
    "reader",
    ...storageOptionNames,
  ]);
  const expected = given.dtype === undefined ? undefined : checkDType(operation, given.dtype);
  const name = given.attribute === undefined ? undefined : checkText(operation, "attribute", given.attribute);
  const extent = checkChoice(operation, "extent", given.extent ?? "domain", ["domain", "written"]);
  const snapshot = await snapshotFor(operation, from, given);

  const { uri } = snapshot.pinned.location;
  checkPositional(operation, uri, snapshot.schema);
  const attribute = findAttribute(operation, uri, snapshot.schema, name);
  const dtype = checkPlain(operation, uri, attribute, expected);
  const evolution = await evolutionOf(operation, snapshot);
  checkFieldsReadable(operation, uri, evolution, [attribute.name]);
  const ranges = await rangesFor(snapshot, extent);
  const source = tiledbSource(
    await pinAttribute(operation, forReading(snapshot, evolution), attribute, ranges, given.fill),
  );
  return new LazyArray(
    foreignCells(dtype, (stored) => ({
      kind: "source",
      shape: source.shape,
      dtype: stored,
      inputs: [],
      source,
    })),
    checkChunks(operation, given.chunks, source.shape, dtype, source.storedTiles),
  );
}

/**
 * One attribute of one version of a TileDB array. No cell is read yet. Positions count from 0, wherever the
 * domain starts.
 */
export const fromTileDB = publicFunction("fromTileDB", readArray);
