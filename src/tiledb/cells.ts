// Reading and writing a rectangle of a dense array at once, in memory.
import { addon } from "../core/addon.js";
import type { Ranges, RawAttribute, RawSchema } from "../core/addon-types.js";
import { type Shape, wholeBox } from "../core/boxes.js";
import { checkDType, type DType, itemSize, type TypedArray } from "../core/dtypes.js";
import { invalid, show, TilewiseError } from "../core/errors.js";
import { noteGarbage } from "../core/garbage.js";
import { at, isList, isPlainObject, product, range, sameItems, sum } from "../core/lists.js";
import {
  allocateData,
  checkHoldable,
  checkTypedCells,
  copyDense,
  ndarray,
  type NdArray,
} from "../core/ndarrays.js";
import { checkList, checkText } from "../core/options.js";
import { formatShape } from "../core/sizes.js";
import { checkPlain, findAttribute, pinAttribute, type PinnedAttribute } from "./attributes.js";
import { GuardedReads, usingReaders } from "./direct/guarded-reads.js";
import { createDirectReader } from "./direct/native.js";
import { checkReadable } from "./evolution.js";
import { decodeRanges, lengthsOf, subarrayOf, usableDomain } from "./geometry.js";
import { Reader } from "./reader.js";
import { decodeEnumeration } from "./schema/decode.js";
import { encodeRange } from "./schema/encode.js";
import { plainDTypeOf, typeOfCode } from "./schema/values.js";
import type { Pinned, Snapshot } from "./snapshot.js";
import { checkDense, matchAttributes, writableDomain } from "./writing/fit.js";
import { StagedWrite, type WriteResult } from "./writing/staged-write.js";
import { Writer } from "./writing/writer.js";

/** The coordinates that a user's ranges stand for. A dimension that is left out, or null, is taken whole. */
function checkRanges(operation: string, schema: RawSchema, given: unknown, allowed: Ranges): Ranges {
  const { dimensions } = schema;
  const list = given ?? [];
  if (!isList(list) || list.length > dimensions.length)
    throw invalid(operation, "the ranges", `a list of up to ${dimensions.length} pairs [low, high]`, given);
  const whole = usableDomain(schema);
  const encoded = dimensions.map(({ name, type }, axis) =>
    encodeRange(operation, `the range of ${show(name)}`, list[axis] ?? whole[axis], typeOfCode(type)),
  );
  const ranges = decodeRanges(schema, encoded);
  for (const [axis, [low, high]] of ranges.entries()) {
    const [first, last] = at(allowed, axis);
    if (low <= high && low >= first && high <= last) continue;
    const fault = low > high ? "runs backwards" : `is outside its domain, ${first} to ${last}`;
    throw new TilewiseError(
      "INVALID_INDEX",
      operation,
      `the range ${low} to ${high} of dimension ${show(at(dimensions, axis).name)} ${fault}`,
      { received: list[axis] },
    );
  }
  return ranges;
}

/** The attributes that the option `attributes` names. By default they are those with one number in each cell. */
function chooseAttributes(operation: string, uri: string, schema: RawSchema, given: unknown): RawAttribute[] {
  const plain = schema.attributes.filter(plainDTypeOf);
  const all = (plain.length > 0 ? plain : schema.attributes).map(({ name }) => name);
  const list = given ?? all;
  if (!isList(list) && !isPlainObject(list))
    throw invalid(operation, "attributes", "a list of names, or an object of names and dtypes", given);
  const entries = isList(list)
    ? checkList(operation, "attributes", list).map((name) => [name, undefined])
    : Object.entries(list);
  return entries.map(([name, dtype]) => {
    const attribute = findAttribute(
      operation,
      uri,
      schema,
      checkText(operation, "an attribute's name", name),
    );
    checkPlain(operation, uri, attribute, dtype === undefined ? undefined : checkDType(operation, dtype));
    return attribute;
  });
}

/** Reads for an open array, off the JavaScript thread, with either reader. */
export class CellReader {
  readonly #libtiledb: Reader;
  readonly #direct: GuardedReads;

  constructor(pinned: Pinned) {
    this.#libtiledb = new Reader(pinned.location, false);
    this.#direct = new GuardedReads(pinned, false);
  }

  /** Fills `data` with all of an attribute, in row-major order. */
  read(stored: PinnedAttribute, data: TypedArray): Promise<void> {
    const cellOrder = range(stored.shape.length);
    const box = wholeBox(stored.shape);
    const read = (): Promise<void> => this.#libtiledb.read({ ...stored, cellOrder }, box, data);
    if (stored.choice.reader === "libtiledb") return read();
    const reader = createDirectReader(stored.choice.index, cellOrder, stored.fill);
    // No memory limit applies to an open array.
    const fallback = { read, bytes: () => 0, spareBytes: Infinity };
    return usingReaders([reader], () =>
      this.#direct.attempt([reader], () => addon().later.readBox(reader, box, data), fallback),
    );
  }

  close(): void {
    this.#libtiledb.close();
  }
}

export async function readCells(
  snapshot: Snapshot,
  reader: CellReader,
  given: unknown,
  options: { attributes?: unknown; fill?: unknown },
): Promise<Record<string, NdArray>> {
  const operation = "read";
  const { schema } = snapshot;
  const { uri } = snapshot.pinned.location;
  checkDense(operation, uri, schema);
  const ranges = checkRanges(operation, schema, given, usableDomain(schema));
  const sources: PinnedAttribute[] = [];
  for (const attribute of chooseAttributes(operation, uri, schema, options.attributes))
    sources.push(await pinAttribute(operation, snapshot, attribute, ranges, options.fill));
  await checkReadable(
    operation,
    snapshot,
    sources.map(({ attribute }) => attribute),
  );
  const bytes = sources.reduce((held, source) => held + checkHoldable(operation, source, held), 0);
  // What an earlier call returned has most likely been dropped by now.
  noteGarbage(bytes);
  const results: [string, NdArray][] = [];
  for (const source of sources) {
    const data = allocateData(operation, source.dtype, product(source.shape));
    await reader.read(source, data);
    results.push([source.attribute, ndarray(data, source.shape)]);
  }
  return Object.fromEntries(results);
}

/** A row-major copy of the cells for an attribute, so that the user may change the original during the write. */
function checkCells(
  operation: string,
  attribute: RawAttribute,
  dtype: DType,
  shape: Shape,
  given: unknown,
): TypedArray {
  const name = `the data for ${show(attribute.name)}`;
  const array = checkTypedCells(operation, given, dtype, (found) => {
    if (!found) return invalid(operation, name, "a typed array or an ndarray", given);
    const problem = `${name} holds ${found}, but the attribute is ${dtype}`;
    return new TilewiseError("DTYPE_MISMATCH", operation, problem, { received: found });
  });
  if (!sameItems(array.shape, shape) && !sameItems(array.shape, [product(shape)])) {
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      `${name} has shape ${formatShape(array.shape)}, but the ranges have ${formatShape(shape)}`,
      { received: array.shape },
    );
  }
  const cells = copyDense(operation, dtype, array);
  const labels = attribute.enumeration && decodeEnumeration(attribute.enumeration).values.length;
  if (labels !== undefined && cells.some((code: number | bigint) => code < 0 || code >= labels)) {
    throw new TilewiseError(
      "INVALID_VALUE",
      operation,
      `${name} has a code outside its enumeration of ${labels} labels`,
    );
  }
  return cells;
}

export async function writeCells(
  snapshot: Snapshot,
  timestamp: number | undefined,
  given: unknown,
  data: unknown,
): Promise<WriteResult> {
  const operation = "write";
  const { schema } = snapshot;
  const { location } = snapshot.pinned;
  const { uri } = location;
  checkDense(operation, uri, schema);
  const ranges = checkRanges(operation, schema, given, writableDomain(schema));
  if (!isPlainObject(data))
    throw invalid(operation, "the data", "an object with a typed array for each attribute", data);
  const attributes = matchAttributes(
    operation,
    uri,
    schema,
    Object.keys(data).map((name) => ({ name })),
  ).map((attribute) => {
    const dtype = checkPlain(operation, uri, attribute);
    return {
      name: attribute.name,
      dtype,
      isNullable: attribute.nullable,
      cells: checkCells(operation, attribute, dtype, lengthsOf(ranges), data[attribute.name]),
    };
  });

  const write = await StagedWrite.begin(operation, location, {
    kind: "update",
    snapshot,
    box: ranges,
    timestamp,
  });
  const subarray = subarrayOf(schema, ranges);
  const writer = new Writer({
    ...subarray,
    location: write.staged,
    timestamp: write.timestamp,
    finalUri: uri,
    attributes,
  });
  try {
    const fragment = await writer
      .writeLater(
        wholeBox(subarray.shape),
        attributes.map(({ cells }) => cells),
      )
      .finally(() => writer.close());
    return await write.commit([fragment]);
  } finally {
    await write.abandon();
    noteGarbage(sum(attributes.map(({ dtype }) => product(subarray.shape) * itemSize(dtype))));
  }
}
