// Whether some cells fit an array that exists, which is checked before anything is written.
import type { Ranges, RawAttribute, RawRange, RawSchema } from "../../core/addon-types.js";
import type { DType } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { encodeCells } from "../../core/scalars.js";
import { checkPlain, findAttribute, tablesRemedy } from "../attributes.js";
import { coordinateTypes, declaredDomain, usableDomain } from "../geometry.js";
import { checkWritable } from "../schema/filter-checks.js";

export function checkDense(operation: string, uri: string, schema: RawSchema): void {
  if (schema.sparse)
    throw new TilewiseError(
      "UNSUPPORTED",
      operation,
      `${uri} is sparse, and its cells come with coordinates`,
      { remedy: tablesRemedy },
    );
}

/** The attribute for each of the values given. A dense write must have them all. */
export function matchAttributes(
  operation: string,
  uri: string,
  schema: RawSchema,
  given: readonly { name: string | undefined; dtype?: DType }[],
): RawAttribute[] {
  checkWritable(operation, schema);
  const matched = given.map(({ name }) => findAttribute(operation, uri, schema, name));
  const missing = schema.attributes.filter((attribute) => !matched.includes(attribute));
  for (const attribute of missing) checkPlain(operation, uri, attribute);
  if (missing.length > 0) {
    const names = missing.map(({ name }) => name);
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      `a write to ${uri} must have every attribute, and this one lacks ${names.map(show).join(", ")}`,
      {
        received: names,
        remedy: "Give them all in one object; fromTileDB can supply those that do not change.",
      },
    );
  }
  for (const [index, attribute] of matched.entries())
    checkPlain(operation, uri, attribute, at(given, index).dtype);
  return matched;
}

/** Where a write may go: from the start of the current domain to the end of the whole one. */
export function writableDomain(schema: RawSchema): Ranges {
  return usableDomain(schema).map(([low], axis) => [low, at(declaredDomain(schema), axis)[1]]);
}

/** The current domain that would also hold a box, or undefined if the schema's own does. */
export function domainHolding(schema: RawSchema, box: Ranges): RawRange[] | undefined {
  const current = usableDomain(schema);
  if (box.every(([, high], axis) => high <= at(current, axis)[1])) return undefined;
  return current.map(([low, high], axis) => {
    const encode = (coordinate: bigint): Uint8Array =>
      encodeCells("write", [coordinate], at(coordinateTypes(schema) ?? [], axis));
    return [encode(low), encode(high > at(box, axis)[1] ? high : at(box, axis)[1])];
  });
}
