// A write as part of a graph: what it finds at its target, the tasks that stage it, and its commit.
import { inspect } from "node:util";

import type { Ranges, RawSchema } from "../../core/addon-types.js";
import type { Shape } from "../../core/boxes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at, sameItems } from "../../core/lists.js";
import { formatShape } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { Location } from "../../tiledb/contexts.js";
import { lengthsOf, rangesOf, tilingOf } from "../../tiledb/geometry.js";
import { connect } from "../../tiledb/location.js";
import { decodeEnumeration } from "../../tiledb/schema/decode.js";
import { takeSnapshot } from "../../tiledb/snapshot.js";
import { checkDense, matchAttributes, writableDomain } from "../../tiledb/writing/fit.js";
import { type Intent, StagedWrite, type WriteResult } from "../../tiledb/writing/staged-write.js";
import { existsError, followLinks, inspectTarget } from "../../tiledb/writing/targets.js";
import { castBits, guard, like, reinterpret, test } from "../expr/build.js";
import type { Node } from "../expr/nodes.js";
import { ArrayJob, type Prepared } from "../jobs.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";

export interface WriteRequest {
  /** All of one shape. Without a name, the array is for the target's only attribute, or an unnamed new one. */
  readonly columns: readonly { readonly name: string | undefined; readonly array: LazyArray }[];
  readonly location: Location;
  readonly ifExists: "error" | "update" | "replace";
  /** Whether the target is known to exist, so that its absence is an error. */
  readonly mustExist: boolean;
  readonly offset: Shape;
  readonly timestamp: number | undefined;
  /** The schema for a target that has to be created. */
  readonly inferSchema: (columns: WriteRequest["columns"]) => RawSchema;
}

const operation = "toTileDB";

export function checkOneShape(arrays: readonly LazyArray[]): void {
  const shapes = arrays.map(({ shape }) => shape);
  if (!shapes.every((shape) => sameItems(shape, at(shapes, 0)))) {
    throw new TilewiseError(
      "SHAPE_MISMATCH",
      operation,
      `the attributes must have one shape, not ${shapes.map(formatShape).join(" and ")}`,
      { received: shapes },
    );
  }
}

function placeIn(uri: string, schema: RawSchema, shape: Shape, offset: Shape): Ranges {
  const domain = writableDomain(schema);
  const room = lengthsOf(domain);
  if (
    room.length === shape.length &&
    shape.every((length, axis) => at(offset, axis) + length <= at(room, axis))
  ) {
    return rangesOf({ origin: domain.map(([low]) => low) }, { start: offset, shape });
  }
  const placed = offset.some(Boolean) ? ` at offset ${formatShape(offset)}` : "";
  throw new TilewiseError(
    "SHAPE_MISMATCH",
    operation,
    `shape ${formatShape(shape)}${placed} does not fit ${uri}, whose shape is at most ${formatShape(room)}`,
    { received: shape },
  );
}

/** libtiledb would store a code that has no label. */
function withinLabels(node: Node, name: string, labels: number): Node {
  const codes = reinterpret(castBits(node, "int64"), "uint64");
  return guard(
    node,
    test("less", codes, like(codes, labels)),
    `a code for ${show(name)} is outside its enumeration of ${labels} labels`,
  );
}

export class WriteJob extends ArrayJob<WriteResult> {
  readonly #request: WriteRequest;

  constructor(request: WriteRequest) {
    super(request.columns.map(({ array }) => array));
    this.#request = request;
  }

  /** Never its fields, which hold the key. */
  [inspect.custom](): string {
    return `toTileDB { uri: ${this.#request.location.uri} }`;
  }

  async prepare(run: LoweringContext, arrays: readonly LazyArray[]): Promise<Prepared<WriteResult>> {
    checkOneShape(arrays);
    const columns = this.#request.columns.map(({ name }, place) => ({ name, array: at(arrays, place) }));
    const { ifExists, mustExist, offset, timestamp, inferSchema } = this.#request;
    const { uri } = this.#request.location;
    const location = await followLinks(this.#request.location);
    const exists =
      (await connect(operation, location, (connection) => inspectTarget(connection, run.signal))) ||
      mustExist;
    if (exists && ifExists === "error") throw existsError(operation, uri, true);
    const isUpdate = exists && ifExists === "update";
    const snapshot = isUpdate ? await takeSnapshot(operation, location, undefined) : undefined;
    const schema = snapshot?.schema ?? inferSchema(columns);

    const { shape, dtype } = at(columns, 0).array;
    checkDense(operation, uri, schema);
    const matched = matchAttributes(
      operation,
      uri,
      schema,
      columns.map(({ name, array }) => ({ name, dtype: array.dtype })),
    );
    const ranges = placeIn(uri, schema, shape, offset);
    if (shape.includes(0))
      return { root: undefined, finish: () => ({ uri, timestamp: timestamp ?? Date.now(), fragments: 0 }) };

    const intent: Intent = isUpdate
      ? { kind: "update", snapshot, box: ranges, timestamp }
      : { kind: ifExists === "replace" ? "replace" : "create", schema, timestamp };
    const write = await StagedWrite.begin(operation, location, intent);
    run.onFailure(() => write.abandon());
    const attributes = matched.map(({ name, nullable }, index) => ({
      name,
      dtype: at(columns, index).array.dtype,
      isNullable: nullable,
    }));
    const inputs = matched.map(({ name, enumeration }, index) => {
      const node = nodeOf(at(columns, index).array);
      return enumeration ? withinLabels(node, name, decodeEnumeration(enumeration).values.length) : node;
    });
    const target = {
      ...tilingOf(schema, ranges),
      location: write.staged,
      timestamp: write.timestamp,
      finalUri: uri,
      attributes,
    };
    return {
      root: { kind: "write", shape, dtype, inputs, target },
      finish: async (values) => ({
        ...(await write.commit((await values()).flat() as string[], run.signal)),
        uri,
      }),
    };
  }
}
