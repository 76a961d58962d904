import type { RawSchema } from "../../core/addon-types.js";
import type { Shape } from "../../core/boxes.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { checkOptions, checkText } from "../../core/options.js";
import { encodeCells } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { lazyKind, type LazyKind, type LoweringContext } from "../../graph/lazy.js";
import { computeOne } from "../../scheduler/compute.js";
import { runOptionNames, type RunOptions, settingsFrom } from "../../scheduler/options.js";
import { cellTypes, layouts } from "../../tiledb/codes.js";
import { type StorageAccess, storageOptionNames } from "../../tiledb/config.js";
import { declaredDomain, tilingOf } from "../../tiledb/geometry.js";
import { checkLocation, type Location } from "../../tiledb/location.js";
import { StagedArray, type WriteResult } from "../../tiledb/new-array.js";
import { toLazyArray } from "../api/asarray.js";
import { chunkingOf, type LazyArray, nodeOf } from "../lazy-array.js";
import { ArrayJob, type Wanted } from "../jobs.js";
import { arrayKind } from "../lowering.js";
import { inferTiles } from "./inferred-tiles.js";

export interface WriteOptions extends RunOptions, StorageAccess {
  /** The attribute's name. Default: none, as in Dask. */
  readonly attribute?: string | undefined;
}

const operation = "toTileDB";

function inferSchema(shape: Shape, tile: Shape, name: string, dtype: DType): RawSchema {
  const type = cellTypes.indexOf(dtype);
  if (type < 0)
    throw new TilewiseError("UNSUPPORTED", operation, `TileDB cannot store ${dtype}`, {
      remedy: 'Convert it with astype("timedelta64[h]").',
    });
  return {
    dimensions: shape.map((length, axis) => ({
      name: `__dim_${axis}`,
      type: cellTypes.indexOf("uint64"),
      domain: encodeCells(operation, [0, length - 1], "uint64"),
      tile: encodeCells(operation, [at(tile, axis)], "uint64"),
      filters: [],
    })),
    attributes: [{ name, type, valuesPerCell: 1, nullable: false, fillIsValid: true, filters: [] }],
    sparse: false,
    cellOrder: layouts["row-major"],
    tileOrder: layouts["row-major"],
    capacity: 10000,
    allowsDuplicates: false,
  };
}

class LazyWrite extends ArrayJob<WriteResult> {
  readonly #array: LazyArray;
  readonly #location: Location;
  readonly #attribute: string;

  constructor(array: LazyArray, location: Location, attribute: string) {
    super();
    this.#array = array;
    this.#location = location;
    this.#attribute = attribute;
  }

  get [lazyKind](): LazyKind {
    return arrayKind;
  }

  async prepare(run: LoweringContext): Promise<Wanted> {
    const { shape, dtype } = this.#array;
    const schema = inferSchema(
      shape,
      inferTiles(shape, chunkingOf(this.#array), itemSize(dtype)),
      this.#attribute,
      dtype,
    );
    const staged = await StagedArray.create(this.#location, schema);
    run.onFailure(() => staged.abandon());
    const attributes = [{ name: this.#attribute, dtype }];
    const target = {
      ...tilingOf(schema, declaredDomain(schema)),
      location: staged.staging,
      finalUri: this.#location.uri,
      attributes,
    };
    return {
      root: { kind: "write", shape, dtype, inputs: [nodeOf(this.#array)], target },
      deliver(grid) {
        const outputs = grid?.allBlocks() ?? [];
        return {
          outputs,
          async assemble({ fetch }) {
            const results = await Promise.all(outputs.map((_, index) => fetch(index)));
            return { value: await staged.publish(results.flatMap(({ value }) => value as string[])) };
          },
        };
      },
    };
  }
}

/** Writes an array to a new TileDB array, which appears only once it is whole. */
export async function toTileDB(
  x: LazyArray,
  target: string | URL,
  options?: WriteOptions,
): Promise<WriteResult> {
  const given = checkOptions(operation, options, ["attribute", ...storageOptionNames, ...runOptionNames]);
  const array = toLazyArray(operation, x);
  if (array.ndim === 0 || array.size === 0) {
    throw new TilewiseError(
      "UNSUPPORTED",
      operation,
      `a TileDB array needs an axis and a cell, and the shape is ${formatShape(array.shape)}`,
    );
  }
  const write = new LazyWrite(
    array,
    checkLocation(operation, target, given),
    checkText(operation, "attribute", given.attribute ?? ""),
  );
  return computeOne(write, settingsFrom(operation, given));
}
