// One attribute of one version of an array, as plain data that any worker can read from.
import { createHash } from "node:crypto";

import type { RawAttribute, RawSchema } from "../core/addon-types.js";
import { type DType, isDType } from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { product } from "../core/lists.js";
import { suggest } from "../core/options.js";
import { formatShape } from "../core/sizes.js";
import { cellTypes, modes } from "./codes.js";
import { coordinateTypes, type Tiling, tilingOf, usableDomain } from "./geometry.js";
import { tiledb } from "./library.js";
import { connect, type Location } from "./location.js";
import { pinVersion, readCatalogue, type Version } from "./version.js";

export interface Source extends Tiling {
  /** Equal for equal sources. It is made from the key among other things, so it must not be shown. */
  readonly identity: string;
  readonly location: Location;
  readonly version: Version;
  readonly attribute: string;
  readonly dtype: DType;
}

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
    throw new TilewiseError("INVALID_ARGUMENT", operation, `${uri} has several attributes: ${list}`, {
      remedy: "Choose one with the option attribute.",
    });
  }
  const remedy = suggest(name, names);
  throw new TilewiseError("NOT_FOUND", operation, `${uri} has no attribute ${show(name)}`, {
    received: name,
    remedy: remedy.startsWith("Did") ? `${remedy} It has ${list}.` : remedy,
  });
}

export async function openSource(
  operation: string,
  location: Location,
  attributeName: string | undefined,
): Promise<Source> {
  return connect(operation, location, async (connection) => {
    const catalogue = await readCatalogue(connection);
    const schema = await tiledb().later.describeSchema(await connection.open(modes.read), []);
    const attribute = findAttribute(operation, location.uri, schema, attributeName);
    const dtype = cellTypes[attribute.type];
    if (
      schema.sparse ||
      attribute.nullable ||
      attribute.valuesPerCell !== 1 ||
      !isDType(dtype) ||
      !coordinateTypes(schema)
    ) {
      throw new TilewiseError(
        "UNSUPPORTED",
        operation,
        `${location.uri} is not a dense array of plain numbers`,
      );
    }
    const tiling = tilingOf(schema, usableDomain(schema));
    if (product(tiling.shape) > Number.MAX_SAFE_INTEGER) {
      throw new TilewiseError(
        "TOO_LARGE",
        operation,
        `the domain of ${location.uri} is ${formatShape(tiling.shape)}, more than 2^53 cells`,
      );
    }
    const described = {
      ...tiling,
      location,
      version: await pinVersion(connection, schema, catalogue, undefined),
      attribute: attribute.name,
      dtype,
    };
    const text = JSON.stringify(described, (_, value: unknown) =>
      typeof value === "bigint" ? String(value) : value,
    );
    return { ...described, identity: createHash("sha256").update(text).digest("base64") };
  });
}
