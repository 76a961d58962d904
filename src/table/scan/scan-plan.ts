// From a read of an array, its columns and its condition, to tasks.
import type { RawRange } from "../../core/addon-types.js";
import { at, largest, sum } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask } from "../../graph/task.js";
import { layouts } from "../../tiledb/codes.js";
import { checkFieldsReadable } from "../../tiledb/evolution.js";
import { bindTest, type BoundTest, columnsTested, conjunctsOf } from "../filter/binding.js";
import { encodeKey, showKey } from "../filter/keys.js";
import { type RowTest, showName, showTest } from "../filter/predicate.js";
import { hullOf, intersectionOf, intervalsOf, type ValueSet, valuesIn } from "../filter/value-sets.js";
import type { Part } from "../running.js";
import { orderingFor } from "./ordering.js";
import { densePartitions, type Partition } from "./partitions.js";
import { conditionTerms, type Pushdown, pushDown, rangesHolding, showCondition } from "./pushdown.js";
import type { BufferSizes } from "./read-buffers.js";
import type { ScanArgument, ScanPayload } from "./scan-task.js";
import { cellsOfPoints, samplePoints, sparsePartitions } from "./sparse-partitions.js";
import type { TableSource } from "./table-source.js";

export interface ScanRequest {
  readonly source: TableSource;
  readonly columns: readonly string[];
  readonly test: RowTest;
}

interface PlannedPartition extends Partition {
  readonly argument: ScanArgument;
}

export interface ScanPlan extends Pushdown {
  readonly payload: ScanPayload;
  readonly partitions: readonly PlannedPartition[];
  /** For each row: the bytes that libtiledb decodes, and those that the scan gives. */
  readonly rowBytes: { readonly decoded: number; readonly given: number };
}

export const mostPartitions = 2 ** 17;

/** The size for the rows that one task gives: a few such must fit beside the tiles they come from. */
export function partBytes({ usableBytes, workers }: LoweringContext): number {
  return Math.max(Math.min(usableBytes / workers / 12, 16 * MiB), 64 * KiB);
}

function bytesPerRow({ fields, cellBytes }: TableSource, names: ReadonlySet<string>): number {
  return sum(
    fields.map(({ name, stored }, place) =>
      names.has(name)
        ? at(cellBytes, place) + (stored.valuesPerCell === "variable" ? 8 : 0) + Number(stored.isNullable)
        : 0,
    ),
  );
}

function divideRead(
  source: TableSource,
  sets: readonly ValueSet[],
  rowBytes: number,
  run: LoweringContext,
): Partition[] {
  if (sets.some(({ cuts }) => cuts.length === 0)) return [];
  const countFor = (cells: number): number => {
    const bytes = cells * rowBytes;
    const count = Math.ceil(
      source.partitionCount
        ? Math.max(source.partitionCount, bytes / (run.usableBytes / 8))
        : Math.max(bytes / partBytes(run), Math.min(2 * run.workers, bytes / MiB), 1),
    );
    return Math.min(count, mostPartitions);
  };
  if (source.schema.sparse) {
    const points = samplePoints(source, sets);
    return sparsePartitions(source, points, countFor(cellsOfPoints(points)));
  }
  const box = sets.map((set) => at(intervalsOf(hullOf(set)), 0));
  return densePartitions(source, box, countFor(at(densePartitions(source, box, 1), 0).cells));
}

export function planScan({ source, columns, test }: ScanRequest, run: LoweringContext): ScanPlan {
  const { fields, schema, pinned } = source;
  const ordering = orderingFor(source);
  const dimensions = fields.slice(0, schema.dimensions.length);
  const skipsMerge = source.maySkipMerge && ordering.layout === layouts.unordered;
  // Unmerged, a condition could hide a cell and leave the one that it overwrote.
  const pushed = { ...pushDown(source, bindTest(test, fields)), ...(skipsMerge && { condition: undefined }) };
  const needed = new Set([
    ...columns,
    ...ordering.sortBy,
    ...columnsTested(pushed.rest),
    ...dimensions.filter(() => skipsMerge).map(({ name }) => name),
  ]);
  const rowBytes = {
    decoded: Math.max(
      bytesPerRow(
        source,
        new Set([...needed, ...dimensions.filter(() => schema.sparse).map(({ name }) => name)]),
      ),
      1,
    ),
    given: bytesPerRow(source, new Set(columns)),
  };
  const partitions = divideRead(source, pushed.sets, rowBytes.decoded, run).flatMap(
    (partition): PlannedPartition[] => {
      const sets = partition.region.map((interval, axis) =>
        intersectionOf([at(pushed.sets, axis), valuesIn(interval)]),
      );
      if (sets.some(({ cuts }) => cuts.length === 0)) return [];
      // A range of text includes its end, which is the next partition's start.
      const edges = dimensions.flatMap(({ name, type }, axis): BoundTest[] =>
        type.kind === "text" && at(partition.region, axis).some((end) => end !== undefined)
          ? [{ kind: "values", column: name, set: valuesIn(at(partition.region, axis)), hasNaN: false }]
          : [],
      );
      for (const name of edges.flatMap(columnsTested)) needed.add(name);
      const ranges = dimensions.map(({ type }, axis) =>
        rangesHolding(type, pushed.keepsGaps ? at(sets, axis) : hullOf(at(sets, axis))).map(
          ([low, high]): RawRange => [
            new Uint8Array(encodeKey(type, low)),
            new Uint8Array(encodeKey(type, high)),
          ],
        ),
      );
      return [{ ...partition, argument: { ranges, edges, cellsDecoded: partition.cellsDecoded } }];
    },
  );

  // Counting rows takes some column, and a dense array's cheapest is one of its coordinates.
  if (needed.size === 0) needed.add(at(fields, 0).name);
  checkFieldsReadable(run.operation, pinned.location.uri, source.evolution, [...needed]);
  const read = fields.filter(({ name }) => needed.has(name));
  const rows = Math.ceil(largest(partitions.map(({ cells }) => cells)) * (schema.sparse ? 1.25 : 1)) + 64;
  const sizes = read.map((field): BufferSizes => {
    const slack = field.stored.valuesPerCell === "variable" ? 1.25 : 1;
    return [
      source.readBufferSize ?? Math.ceil(rows * at(source.cellBytes, fields.indexOf(field)) * slack),
      source.readBufferSize ?? rows * 8,
    ];
  });
  const payload = {
    pinned,
    ...ordering,
    fields: read,
    rowBytes: rowBytes.decoded,
    unmergedDimensions: skipsMerge ? dimensions.length : 0,
    sizes: sizes.map(([data, offsets]): BufferSizes => [
      Math.min(data, run.usableBytes / 4 / read.length),
      Math.min(offsets, run.usableBytes / 8 / read.length),
    ]),
    mayGrowBuffers: source.mayGrowBuffers,
    zeroFilled: source.zeroFilled,
    condition: conditionTerms(pushed.condition, fields),
    test: pushed.rest,
    columns,
  };
  return { ...pushed, payload, partitions, rowBytes };
}

export function scanParts({ payload, partitions, rowBytes }: ScanPlan, run: LoweringContext): Part[] {
  const operation = { name: "scan", handler: "scan", payload };
  const buffers = sum(
    payload.sizes.map(
      ([data, offsets], place) =>
        data + (at(payload.fields, place).stored.valuesPerCell === "variable" ? offsets : 0),
    ),
  );
  return partitions.map(({ argument, cells, cellsDecoded }) => {
    const output = Math.ceil(cells * rowBytes.given);
    // libtiledb holds a partition's tiles as stored and as decoded. If that is too much, the task runs alone.
    const scratch = Math.floor(
      Math.max(
        0,
        Math.min(
          buffers + 2 * cellsDecoded * rowBytes.decoded + (payload.unmergedDimensions > 0 ? 32 * cells : 0),
          run.usableBytes / (run.scheduler === "remote" ? run.workers : 1) - output,
        ),
      ),
    );
    return { input: addTask(operation, argument, [], { scratch, output }), bytes: output, isHeld: false };
  });
}

export function explainScan(
  { source, test }: ScanRequest,
  { payload, partitions, sets, keepsGaps, condition, rest }: ScanPlan,
): string[] {
  const few = (items: readonly string[]): string =>
    `${items.slice(0, 8).join(", ")}${items.length > 8 ? ", ..." : ""}`;
  const ranges = sets.map((set, axis) => {
    const { name, type } = at(source.fields, axis);
    const shown = rangesHolding(type, keepsGaps ? set : hullOf(set)).map(
      ([low, high]) => `[${showKey(type, low)}, ${showKey(type, high)}]`,
    );
    return `${showName(name)} ${few(shown) || "none"}`;
  });
  return [
    `scan ${source.pinned.location.uri} (${source.schema.sparse ? "sparse" : "dense"}, ${source.order})`,
    `  columns: ${payload.fields.map(({ name }) => showName(name)).join(", ")}`,
    `  ranges: ${ranges.join("; ")}`,
    ...(condition ? [`  condition: ${showCondition(condition, source.fields)}`] : []),
    ...(conjunctsOf(rest).length > 0 ? [`  filter: ${showTest(test)}`] : []),
    `  partitions: ${partitions.length}${partitions.length > 0 ? `, of about ${few(partitions.map(({ cells }) => String(Math.round(cells))))} cells` : ""}`,
  ];
}
