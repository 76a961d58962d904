// Finds and checks the attribute that a lazy array, or an open array's `read`, is to read.
import type { Ranges, RawAttribute, RawSchema } from "../core/addon-types.js";
import { balancedShape } from "../core/boxes.js";
import { type DType, isDType, isFloat, isTime, itemSize } from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { regularAxis } from "../core/grid.js";
import { range } from "../core/lists.js";
import { suggest } from "../core/options.js";
import { MiB } from "../core/sizes.js";
import { variableLength } from "./codes.js";
import { chooseReader, type ReaderChoice } from "./direct/choice.js";
import { coordinateTypes, type Subarray, subarrayOf } from "./geometry.js";
import { encodeSingle, plainDTypeOf, typeOfCode } from "./schema/values.js";
import { digestOf, type Pinned, type Snapshot } from "./snapshot.js";

/** One attribute over a rectangle of one version of an array, as plain data. */
export interface PinnedAttribute extends Subarray {
  /** A digest that is equal for equal attributes. It must not be shown, since it is made from the key too. */
  readonly identity: string;
  readonly pinned: Pinned;
  readonly choice: ReaderChoice;
  readonly attribute: string;
  readonly dtype: DType;
  readonly isNullable: boolean;
  /** Whether its tiles are compressed, or otherwise filtered. */
  readonly isFiltered: boolean;
  /** The bytes of the value of null and absent cells. It is undefined if there can be none. */
  readonly fill: Uint8Array | undefined;
  /** The dimensions, if the array is sparse. */
  readonly dimensions: readonly { readonly name: string; readonly dtype: DType }[] | undefined;
}

export const tablesRemedy = "Use readTable and writeTable of tilewise/table.";

/** The attribute of a given name, or without a name the only one. */
export function findAttribute(
  operation: string,
  uri: string,
  { attributes }: RawSchema,
  name: string | undefined,
): RawAttribute {
  const names = attributes.map((attribute) => attribute.name);
  const found =
    name === undefined && attributes.length === 1
      ? attributes[0]
      : attributes.find((attribute) => attribute.name === name);
  if (found) return found;
  const list = names.map(show).join(", ");
  if (name === undefined) {
    const problem =
      names.length === 0 ? `${uri} has no attributes` : `${uri} has several attributes: ${list}`;
    throw new TilewiseError("INVALID_ARGUMENT", operation, problem, {
      remedy: names.length === 0 ? tablesRemedy : "Choose one with the option attribute.",
    });
  }
  const remedy = suggest(name, names);
  throw new TilewiseError("NOT_FOUND", operation, `${uri} has no attribute ${show(name)}`, {
    received: name,
    remedy: remedy.startsWith("Did") ? `${remedy} It has ${list}.` : remedy,
  });
}

/** The dtype of an attribute, which must have one number in each cell. */
export function checkPlain(operation: string, uri: string, attribute: RawAttribute, expected?: DType): DType {
  const dtype = plainDTypeOf(attribute);
  const name = `attribute ${show(attribute.name)} of ${uri}`;
  if (!dtype) {
    const type = typeOfCode(attribute.type);
    const count =
      attribute.valuesPerCell === variableLength ? "a varying number of" : attribute.valuesPerCell;
    const content = isDType(type) ? `${count} values in each cell` : `strings or bytes (${type})`;
    throw new TilewiseError(
      "UNSUPPORTED",
      operation,
      `${name} holds ${content}, which an array of numbers cannot`,
      { remedy: tablesRemedy },
    );
  }
  if (expected === undefined || expected === dtype) return dtype;
  throw new TilewiseError("DTYPE_MISMATCH", operation, `${name} holds ${dtype}, not ${expected}`, {
    received: expected,
    remedy: "Nothing is converted by itself; use astype.",
  });
}

/** The dtypes of the dimensions, which must be integers or times, so that cells have positions. */
export function checkPositional(operation: string, uri: string, schema: RawSchema): DType[] {
  const types = coordinateTypes(schema);
  if (types) return types;
  throw new TilewiseError(
    "UNSUPPORTED",
    operation,
    `${uri} has float or string dimensions, so its cells have no positions`,
    { remedy: tablesRemedy },
  );
}

function fillFor(operation: string, attribute: RawAttribute, dtype: DType, given: unknown): Uint8Array {
  const value = given ?? (isFloat(dtype) || isTime(dtype) ? NaN : undefined);
  if (value === undefined) {
    const problem = `attribute ${show(attribute.name)} may have ${attribute.nullable ? "null" : "absent"} cells, and ${dtype} has no NaN to stand for them`;
    throw new TilewiseError("INVALID_ARGUMENT", operation, problem, {
      remedy: "Give a value for them with the option fill.",
    });
  }
  return encodeSingle(operation, "fill", value, dtype);
}

/** A sparse array's tiles say nothing of what a read costs, so it is read in tiles of our own, of this size. */
const sparseTileBytes = 2 * MiB;

function withOwnTiles(subarray: Subarray, dtype: DType): Subarray {
  const order = range(subarray.shape.length);
  const ones = subarray.shape.map(() => 1);
  const tileShape = balancedShape(subarray.shape, ones, sparseTileBytes / itemSize(dtype));
  return {
    ...subarray,
    tiles: tileShape.map((size) => regularAxis(size, size)),
    cellOrder: order,
    tileOrder: order,
  };
}

/** Pins an attribute over some coordinates, and chooses its reader. */
export async function pinAttribute(
  operation: string,
  snapshot: Snapshot,
  attribute: RawAttribute,
  ranges: Ranges,
  fill: unknown,
): Promise<PinnedAttribute> {
  const { pinned, schema } = snapshot;
  const types = checkPositional(operation, pinned.location.uri, schema);
  const dtype = checkPlain(operation, pinned.location.uri, attribute);
  const subarray = subarrayOf(schema, ranges);
  const described = {
    ...(schema.sparse ? withOwnTiles(subarray, dtype) : subarray),
    attribute: attribute.name,
    dtype,
    isNullable: attribute.nullable,
    isFiltered: attribute.filters.length > 0,
    fill: schema.sparse || attribute.nullable ? fillFor(operation, attribute, dtype, fill) : undefined,
    dimensions: schema.sparse
      ? schema.dimensions.map(({ name }, axis) => ({ name, dtype: types[axis] as DType }))
      : undefined,
  };
  const choice = await chooseReader(snapshot, attribute, ranges);
  return { ...described, pinned, choice, identity: digestOf([pinned.identity, described, choice.reader]) };
}
