// Checks a user's schema, and puts it in the addon's form. What libtiledb checks well is left to it.
import type {
  RawAttribute,
  RawDimension,
  RawEnumeration,
  RawRange,
  RawSchema,
} from "../../core/addon-types.js";
import { balancedShape } from "../../core/boxes.js";
import { bytesOf, type IntegerDType, integerRange, isDType, itemSize, storageOf } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { regularSize } from "../../core/grid.js";
import { at, isList, largest, product } from "../../core/lists.js";
import {
  checkChoice,
  checkFields,
  checkFlag,
  checkInteger,
  checkList,
  checkText,
  isAbsent,
} from "../../core/options.js";
import { decodeCell, encodeCells } from "../../core/scalars.js";
import { formatSize, GiB, MiB } from "../../core/sizes.js";
import { type CellType, layouts, variableLength } from "../codes.js";
import { coordinateTypes, declaredDomain, lengthsOf, subarrayOf } from "../geometry.js";
import { checkFilters } from "./filter-checks.js";
import { encodeFilters } from "./filters.js";
import type { ArraySchema, AttributeSchema, DimensionSchema, Enumeration } from "./types.js";
import { codeOfType, encodeSingle, encodeValue, typeOfCode } from "./values.js";

const refuse = (operation: string, problem: string, remedy?: string): TilewiseError =>
  new TilewiseError("INVALID_ARGUMENT", operation, problem, { remedy });

export function encodeRange(operation: string, parameter: string, range: unknown, type: CellType): RawRange {
  if (!isList(range) || range.length !== 2) throw invalid(operation, parameter, "a pair [low, high]", range);
  return [
    encodeSingle(operation, parameter, range[0], type),
    encodeSingle(operation, parameter, range[1], type),
  ];
}

function encodeDimension(operation: string, dimension: DimensionSchema): RawDimension {
  const { name, dtype, domain, tile, filters } = checkFields(operation, "each dimension", dimension, [
    "name",
    "dtype",
    "domain",
    "tile",
    "filters",
  ]);
  const common = {
    name: checkText(operation, "a dimension's name", name),
    filters: encodeFilters(operation, filters),
  };
  // TileDB's string dimensions are called ASCII, but take any bytes.
  const type = codeOfType(operation, dtype === "string" ? "ascii" : dtype);
  const cellType = typeOfCode(type);
  if (cellType === "ascii") {
    if (domain !== undefined || tile !== undefined)
      throw refuse(operation, `the string dimension ${show(name)} can have neither domain nor tile`);
    return { ...common, type };
  }
  if (!isDType(cellType) || cellType === "bool")
    throw invalid(
      operation,
      `the dtype of dimension ${show(name)}`,
      'a number or time type, or "string"',
      dtype,
    );
  return {
    ...common,
    type,
    domain: Buffer.concat(encodeRange(operation, `the domain of ${show(name)}`, domain, cellType)),
    tile:
      tile === undefined ? undefined : encodeSingle(operation, `the tile of ${show(name)}`, tile, cellType),
  };
}

function encodeEnumeration(operation: string, enumeration: Enumeration): RawEnumeration {
  const { name, dtype, values, ordered } = checkFields(operation, "enumeration", enumeration, [
    "name",
    "dtype",
    "values",
    "ordered",
  ]);
  const type = codeOfType(operation, dtype);
  const labels = checkList(operation, "an enumeration's values", values).map((value) =>
    encodeSingle(operation, "each label", value, typeOfCode(type)),
  );
  const isFixed = isDType(dtype);
  const offsets = new BigUint64Array(isFixed ? 0 : labels.length);
  for (let label = 1; label < offsets.length; label++)
    offsets[label] = at(offsets, label - 1) + BigInt(at(labels, label - 1).length);
  return {
    name: checkText(operation, "an enumeration's name", name),
    type,
    valuesPerCell: isFixed ? 1 : variableLength,
    ordered: checkFlag(operation, "ordered", ordered, false),
    data: Buffer.concat(labels),
    offsets: bytesOf(offsets),
  };
}

const mostValuesPerCell = 2 ** 20;

function checkValuesPerCell(operation: string, given: unknown): number {
  if (given === "variable") return variableLength;
  if (typeof given === "number" && Number.isInteger(given) && given >= 1 && given <= mostValuesPerCell)
    return given;
  throw invalid(operation, "valuesPerCell", `"variable" or a number from 1 to ${mostValuesPerCell}`, given);
}

function encodeAttribute(operation: string, attribute: AttributeSchema): RawAttribute {
  const given = checkFields(operation, "each attribute", attribute, [
    "name",
    "dtype",
    "valuesPerCell",
    "nullable",
    "fill",
    "filters",
    "enumeration",
  ]);
  const name = checkText(operation, "an attribute's name", given.name);
  const type = codeOfType(operation, given.dtype);
  const valuesPerCell = checkValuesPerCell(
    operation,
    given.valuesPerCell ?? (isDType(given.dtype) ? 1 : "variable"),
  );
  const nullable = checkFlag(operation, "nullable", given.nullable, false);
  if (given.fill === null && !nullable)
    throw refuse(operation, `the fill of ${show(name)} is null, but it is not nullable`);
  const fill =
    given.fill === undefined || given.fill === null
      ? undefined
      : encodeValue(operation, `the fill of ${show(name)}`, given.fill, typeOfCode(type));
  return {
    name,
    type,
    valuesPerCell,
    nullable,
    // TileDB cannot fill with nothing; its own default, one zero byte, is what reads as empty.
    fill: fill?.length === 0 ? Uint8Array.of(0) : fill,
    fillIsValid: true,
    filters: encodeFilters(operation, given.filters),
    enumeration: isAbsent(given.enumeration) ? undefined : encodeEnumeration(operation, given.enumeration),
  };
}

/**
 * What a cell takes in its attribute's largest tile of fixed size, which for a variable length is that of the offsets.
 */
function bytesPerCell({ type, valuesPerCell }: RawAttribute): number {
  const cellType = typeOfCode(type);
  if (valuesPerCell === variableLength) return itemSize("uint64");
  return valuesPerCell * (isDType(cellType) ? itemSize(cellType) : 1);
}

/** The size of the tiles that we choose, and of the largest that a schema may have. */
const tileBytesOfDense = { chosen: 2 * MiB, most: 4 * GiB };
/** The cells in a tile of a sparse array, by default. It is TileDB's own default. */
const defaultCapacity = 10_000;

/** Gives a dense array tiles where it has none, and refuses those that libtiledb would take and then fail on. */
function withSoundTiles(operation: string, schema: RawSchema): RawSchema {
  const types = coordinateTypes(schema);
  if (!types)
    throw refuse(
      operation,
      "the dimensions of a dense array must be integers or times",
      "Other types need sparse: true.",
    );
  const domain = declaredDomain(schema);
  const lengths = lengthsOf(domain);
  if (lengths.some((length) => length < 1))
    throw refuse(operation, "a domain's low end is above its high end");
  const cellBytes = largest(schema.attributes.map(bytesPerCell), 1);
  const highest = types.map((type) => integerRange(storageOf(type) as IntegerDType)[1]);
  const overflows = (axis: number, extent: bigint): boolean => {
    const [low, high] = at(domain, axis);
    return extent > at(highest, axis) || low + ((high - low) / extent + 1n) * extent - 1n > at(highest, axis);
  };

  const asGiven = subarrayOf(
    {
      ...schema,
      dimensions: schema.dimensions.map((item, axis) => ({
        ...item,
        // libtiledb will refuse any other extent.
        tile: item.tile && Number(decodeCell(item.tile, at(types, axis))) > 0 ? item.tile : undefined,
      })),
    },
    domain,
  ).tiles.map(regularSize);
  const isUnset = schema.dimensions.map(({ tile }) => tile === undefined);
  const cellsLeft =
    tileBytesOfDense.chosen / cellBytes / product(asGiven.filter((_, axis) => !isUnset[axis]));
  const chosen = balancedShape(
    lengths.map((length, axis) => (isUnset[axis] ? length : 1)),
    lengths.map(() => 1),
    cellsLeft,
  );
  const dimensions = schema.dimensions.map((dimension, axis) => {
    let extent = BigInt(at(isUnset[axis] ? chosen : asGiven, axis));
    while (isUnset[axis] && extent > 1n && overflows(axis, extent)) extent--;
    if (extent > 0n && overflows(axis, extent))
      throw refuse(
        operation,
        `the last tile of ${show(dimension.name)} would end past the largest ${at(types, axis)}`,
        "Use a wider dtype, or a tile that divides the domain.",
      );
    return isUnset[axis]
      ? { ...dimension, tile: encodeCells(operation, [extent], at(types, axis)) }
      : dimension;
  });
  const tileBytes =
    product(asGiven.map((extent, axis) => (isUnset[axis] ? at(chosen, axis) : extent))) * cellBytes;
  if (tileBytes > tileBytesOfDense.most)
    throw refuse(
      operation,
      `a tile would take ${formatSize(tileBytes)}, and must fit in memory`,
      "A few MiB is best, and 4 GiB the limit.",
    );
  return { ...schema, dimensions };
}

export const schemaOptionNames = [
  "dimensions",
  "attributes",
  "sparse",
  "cellOrder",
  "tileOrder",
  "capacity",
  "allowsDuplicates",
  "coordsFilters",
  "offsetsFilters",
  "validityFilters",
  "currentDomain",
] as const;

export function encodeSchema(operation: string, given: Partial<ArraySchema>): RawSchema {
  const dimensions = checkList(operation, "dimensions", given.dimensions).map((dimension) =>
    encodeDimension(operation, dimension),
  );
  if (dimensions.length === 0) throw refuse(operation, "an array needs at least one dimension");
  const sparse = checkFlag(operation, "sparse", given.sparse, false);
  const filters = (list: unknown): RawSchema["coordsFilters"] =>
    list === undefined ? undefined : encodeFilters(operation, list);
  const current = isAbsent(given.currentDomain)
    ? undefined
    : checkList(operation, "currentDomain", given.currentDomain);
  if (current && current.length !== dimensions.length)
    throw invalid(operation, "currentDomain", "a range for each dimension", current);
  const schema: RawSchema = {
    dimensions,
    attributes: checkList(operation, "attributes", given.attributes).map((attribute) =>
      encodeAttribute(operation, attribute),
    ),
    sparse,
    cellOrder:
      layouts[
        checkChoice(operation, "cellOrder", given.cellOrder ?? "row-major", [
          "row-major",
          "col-major",
          ...(sparse ? (["hilbert"] as const) : []),
        ])
      ],
    tileOrder:
      layouts[
        checkChoice(operation, "tileOrder", given.tileOrder ?? "row-major", ["row-major", "col-major"])
      ],
    capacity: checkInteger(operation, "capacity", given.capacity ?? defaultCapacity, 1),
    allowsDuplicates: checkFlag(operation, "allowsDuplicates", given.allowsDuplicates, false),
    coordsFilters: filters(given.coordsFilters),
    offsetsFilters: filters(given.offsetsFilters),
    validityFilters: filters(given.validityFilters),
    currentDomain: current?.map((range, axis) =>
      encodeRange(operation, "each range of currentDomain", range, typeOfCode(at(dimensions, axis).type)),
    ),
  };
  checkFilters(operation, schema);
  return sparse ? schema : withSoundTiles(operation, schema);
}
