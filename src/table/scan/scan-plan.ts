// From a read of an array, its columns and its condition, to tasks.
import type { RawRange } from "../../core/addon-types.js";
import { at, largest, sum } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type TaskMemory } from "../../graph/task.js";
import { layouts } from "../../tiledb/codes.js";
import { checkFieldsReadable } from "../../tiledb/evolution.js";
import { bindTest, type BoundTest, columnsTested, conjunctsOf } from "../filter/binding.js";
import { encodeKey, showKey } from "../filter/keys.js";
import { type RowTest, showName, showTest } from "../filter/predicate.js";
import { hullOf, intersectionOf, intervalsOf, valuesIn } from "../filter/value-sets.js";
import type { Part } from "../running.js";
import { type Ordering, orderingFor } from "./ordering.js";
import { cellsInRegion, densePartitions, type Partition } from "./partitions.js";
import { conditionTerms, pushDown, type Pushdown, rangesHolding, showCondition } from "./pushdown.js";
import type { BufferSizes } from "./read-buffers.js";
import {
  reservation,
  roomForTask,
  scanMemory,
  scanTooLarge,
  storedBytes,
  streamingFor,
} from "./scan-memory.js";
import type { Overwrites, ScanArgument, ScanPayload, Streaming } from "./scan-task.js";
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
  readonly source: TableSource;
  readonly payload: ScanPayload;
  readonly partitions: readonly PlannedPartition[];
  /** What the task of each partition holds. */
  readonly memory: readonly TaskMemory[];
}

export const mostPartitions = 2 ** 17;

/** The size for the rows that one task gives: a few such must fit beside the tiles they come from. */
export function partBytes({ usableBytes, workers }: LoweringContext): number {
  return Math.max(Math.min(usableBytes / workers / 12, 16 * MiB), 64 * KiB);
}

function divideRead(
  source: TableSource,
  { sets, keepsGaps }: Pushdown,
  rowBytes: number,
  fineness: number,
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
    return Math.min(count * fineness, mostPartitions);
  };
  if (source.schema.sparse) {
    const points = samplePoints(source, sets);
    return sparsePartitions(
      source,
      keepsGaps ? sets : sets.map(hullOf),
      points,
      countFor(cellsOfPoints(points)),
    );
  }
  const box = sets.map((set) => at(intervalsOf(hullOf(set)), 0));
  return densePartitions(source, box, countFor(cellsInRegion(box)), source.stored);
}

function overwritesFor(source: TableSource, { layout }: Ordering, streams: boolean): Overwrites | undefined {
  const dimensions = source.fields.slice(0, source.schema.dimensions.length);
  const skipsMerge = source.maySkipMerge && layout === layouts.unordered;
  const distrustsMerge = source.mayHaveOverwrites && dimensions.some(({ type }) => type.kind === "text");
  if (!skipsMerge && !distrustsMerge) return undefined;
  const droppedBy = distrustsMerge || streams ? "timestamps" : "libtiledb";
  return { dimensionCount: dimensions.length, skipsMerge, droppedBy };
}

function mayPushCondition(
  source: TableSource,
  { layout }: Ordering,
  overwrites: Overwrites | undefined,
): boolean {
  // A condition could hide a cell and leave the one that it overwrote.
  if (overwrites) return false;
  // With a condition, the reader that sorts fails on a merged fragment whose deletions came after the time being read.
  return !source.isConsolidated || layout === layouts.unordered || layout === layouts.global;
}

/** `fineness` multiplies the usual number of partitions. */
function planPartitions(
  { source, columns, test }: ScanRequest,
  run: LoweringContext,
  fineness: number,
  streaming: Streaming | undefined,
): ScanPlan {
  const { fields, schema, pinned } = source;
  const ordering = orderingFor(source, streaming !== undefined);
  const dimensions = fields.slice(0, schema.dimensions.length);
  const overwrites = overwritesFor(source, ordering, streaming !== undefined);
  const takesCondition = mayPushCondition(source, ordering, overwrites);
  const pushed = {
    ...pushDown(source, bindTest(test, fields)),
    ...(!takesCondition && { condition: undefined }),
  };
  const needed = new Set([
    ...columns,
    ...ordering.sortBy,
    ...columnsTested(pushed.rest),
    ...dimensions.filter(() => overwrites).map(({ name }) => name),
  ]);
  const decoded = fields.filter(
    (field) => needed.has(field.name) || (schema.sparse && dimensions.includes(field)),
  );
  const rowBytes = Math.max(sum(decoded.map((field) => storedBytes(source, field))), 1);
  const partitions = divideRead(source, pushed, rowBytes, fineness, run).flatMap(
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
    rowBytes,
    streaming,
    overwrites,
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
  const memory = partitions.map((partition) => scanMemory(source, payload, partition));
  return { ...pushed, source, payload, partitions, memory };
}

const largestTask = ({ memory }: ScanPlan): number =>
  largest(memory.map(({ scratch, output }) => scratch + output));

/** A finer cut must bring the largest task down to this share of the best so far, within so many doublings. */
const worthwhileShare = 0.9;
const doublingsTried = 2;
/** Where cutting can do it, a task leaves a third of the room to the two rounds of rows that wait for their reader. */
const comfortableShare = 2 / 3;

/** Cuts a read finer until its largest task fits, or no longer shrinks because all its parts touch the same tiles. */
function planToFit(request: ScanRequest, run: LoweringContext, streaming?: Streaming): ScanPlan {
  const room = comfortableShare * roomForTask(run);
  let best = planPartitions(request, run, 1, streaming);
  for (let fineness = 2, misses = 0; largestTask(best) > room && misses < doublingsTried; fineness *= 2) {
    const finer = planPartitions(request, run, fineness, streaming);
    const isBetter = largestTask(finer) <= Math.max(room, worthwhileShare * largestTask(best));
    if (isBetter) best = finer;
    misses = isBetter ? 0 : misses + 1;
  }
  return best;
}

export function planScan(request: ScanRequest, run: LoweringContext): ScanPlan {
  const plan = planToFit(request, run);
  const bytes = largestTask(plan);
  const streaming = bytes > roomForTask(run) ? streamingFor(request.source) : undefined;
  const streamed = streaming && planToFit(request, run, streaming);
  return streamed && largestTask(streamed) < bytes ? streamed : plan;
}

export function scanParts(plan: ScanPlan, run: LoweringContext): Part[] {
  const bytes = largestTask(plan);
  if (bytes > roomForTask(run)) throw scanTooLarge(plan.source, bytes, run);
  const operation = { name: "scan", handler: "scan", payload: plan.payload };
  return plan.partitions.map(({ argument }, place) => {
    const memory = reservation(at(plan.memory, place), run);
    return { input: addTask(operation, argument, [], memory), bytes: memory.output, isHeld: false };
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
    ...(payload.streaming ? ["  tiles: a few at a time, since so many overlap"] : []),
    `  partitions: ${partitions.length}${partitions.length > 0 ? `, of about ${few(partitions.map(({ cells }) => String(Math.round(cells))))} cells` : ""}`,
  ];
}
