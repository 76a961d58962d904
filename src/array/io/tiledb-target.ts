// Begins a write to TileDB: it looks at what is at the target, fits the arrays to that or to a new schema, and stages
// it.
import type { Ranges, RawAttribute, RawSchema } from "../../core/addon-types.js";
import type { Shape } from "../../core/boxes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { formatShape } from "../../core/sizes.js";
import type { Location } from "../../tiledb/contexts.js";
import { lengthsOf, rangesOf, subarrayOf } from "../../tiledb/geometry.js";
import { connect } from "../../tiledb/location.js";
import { decodeEnumeration } from "../../tiledb/schema/decode.js";
import { takeSnapshot } from "../../tiledb/snapshot.js";
import { tiledbSink } from "../../tiledb/storage/sink.js";
import { checkDense, matchAttributes, writableDomain } from "../../tiledb/writing/fit.js";
import { type Intent, StagedWrite, type WriteResult } from "../../tiledb/writing/staged-write.js";
import { existsError, followLinks, inspectTarget } from "../../tiledb/writing/targets.js";
import { castBits, reinterpret } from "../expr/casts.js";
import { hasCells, type Node } from "../expr/nodes.js";
import { guard, ops } from "../expr/ops.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { OpenedWrite } from "./write-action.js";

/** An array to write. Without a name, it is for the target's only attribute, or for an unnamed new one. */
export interface NamedArray {
  readonly name: string | undefined;
  readonly array: LazyArray;
}

export interface TileDBTarget {
  readonly location: Location;
  readonly ifExists: "error" | "update" | "replace";
  /** Whether the target is known to exist, so that its absence is an error. */
  readonly mustExist: boolean;
  readonly offset: Shape;
  readonly timestamp: number | undefined;
  /** The schema for a target that has to be created. */
  readonly inferSchema: (columns: readonly NamedArray[]) => RawSchema;
}

const operation = "toTileDB";

/** The coordinates that an array takes when it is written at an offset. */
function placeIn(uri: string, schema: RawSchema, shape: Shape, offset: Shape): Ranges {
  const domain = writableDomain(schema);
  const room = lengthsOf(domain);
  const fits = (length: number, axis: number): boolean => at(offset, axis) + length <= at(room, axis);
  if (room.length === shape.length && shape.every(fits))
    return rangesOf({ origin: domain.map(([low]) => low) }, { start: offset, shape });
  const placed = offset.some(Boolean) ? ` at offset ${formatShape(offset)}` : "";
  const problem = `shape ${formatShape(shape)}${placed} does not fit ${uri}, whose shape is at most ${formatShape(room)}`;
  throw new TilewiseError("SHAPE_MISMATCH", operation, problem, { received: shape });
}

/** The node to write to an attribute. libtiledb would store a code that has no label, so codes are checked here. */
function nodeFor({ name, enumeration }: RawAttribute, array: LazyArray): Node {
  const node = nodeOf(array);
  if (!enumeration) return node;
  const labels = decodeEnumeration(enumeration).values.length;
  const codes = reinterpret(castBits(node, "int64"), "uint64");
  return guard(
    node,
    ops.less(codes, labels),
    `a code for ${show(name)} is outside its enumeration of ${labels} labels`,
  );
}

export async function beginTileDBWrite(
  target: TileDBTarget,
  columns: readonly NamedArray[],
  signal: AbortSignal | undefined,
): Promise<OpenedWrite<WriteResult>> {
  const { ifExists, mustExist, offset, timestamp } = target;
  const { uri } = target.location;
  const location = await followLinks(target.location);
  const isFound = await connect(operation, location, (connection) => inspectTarget(connection, signal));
  const exists = isFound || mustExist;
  if (exists && ifExists === "error") throw existsError(operation, uri, true);
  const isUpdate = exists && ifExists === "update";
  const snapshot = isUpdate ? await takeSnapshot(operation, location, undefined) : undefined;
  const schema = snapshot?.schema ?? target.inferSchema(columns);

  checkDense(operation, uri, schema);
  const wanted = columns.map(({ name, array }) => ({ name, dtype: array.dtype }));
  const matched = matchAttributes(operation, uri, schema, wanted);
  const { shape } = at(columns, 0).array;
  const ranges = placeIn(uri, schema, shape, offset);
  if (!hasCells({ shape })) return { result: { uri, timestamp: timestamp ?? Date.now(), fragments: 0 } };

  const nodes = matched.map((attribute, index) => nodeFor(attribute, at(columns, index).array));
  const attributes = matched.map(({ name, nullable }, index) => ({
    name,
    dtype: at(wanted, index).dtype,
    isNullable: nullable,
  }));
  const intent: Intent = isUpdate
    ? { kind: "update", snapshot, box: ranges, timestamp }
    : { kind: ifExists === "replace" ? "replace" : "create", schema, timestamp };
  const write = await StagedWrite.begin(operation, location, intent);
  const staged = { location: write.staged, timestamp: write.timestamp, finalUri: uri, attributes };
  return { sink: tiledbSink(write, { ...subarrayOf(schema, ranges), ...staged }), nodes };
}
