// Plans a scan: from a stored table, the columns wanted and a condition, to a task for each partition.
//
// The condition is pushed down, what it leaves is partitioned, and each task's memory is estimated. If the largest
// task is too large, the scan is partitioned more finely, and as a last resort it is streamed.
//
// For example, 10 million rows of 24 bytes are 229 MiB. With ample memory a task should output 16 MiB, so the scan
// has 15 partitions.
import type { RawRange } from "../../core/addon-types.js";
import { at, largest, sum } from "../../core/lists.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { addTask, type TaskMemory } from "../../graph/task.js";
import { spareBytes } from "../../scheduler/shared/memory-limits.js";
import { layouts } from "../../tiledb/codes.js";
import { checkFieldsReadable } from "../../tiledb/evolution.js";
import { bindTest, type BoundTest, columnsTested } from "../filter/binding.js";
import { encodeKey } from "../filter/keys.js";
import type { RowTest } from "../filter/predicate.js";
import { boundingInterval, intersectionOf, intervalsOf, valuesInInterval } from "../filter/value-sets.js";
import type { RowsTask } from "../rounds.js";
import { isVariableLength, offsetBytes, type StoredField } from "../stored-fields.js";
import { cellsInRegion, densePartitions } from "./dense-partitions.js";
import { boxOfRanges, chooseScanReader } from "./direct-scan.js";
import { type Ordering, orderingFor } from "./ordering.js";
import type { Partition } from "./partitions.js";
import { conditionTerms, pushDown, type Pushdown, rangesHolding } from "./pushdown.js";
import type { BufferSizes } from "./read-buffers.js";
import {
  reservation,
  roomForTask,
  libtiledbBytes,
  scanMemory,
  scanTooLarge,
  storedBytes,
  streamingFor,
} from "./scan-memory.js";
import type { Overwrites, PartitionRead, ScanArgument, ScanPayload, Streaming } from "./scan-task.js";
import { cellsOfPoints, samplePoints, sparsePartitions } from "./sparse-partitions.js";
import { dimensionsOf, type StoredTable } from "./stored-table.js";

/** What a scan must give: these columns of the rows that pass the test. */
export interface ScanRequest {
  readonly table: StoredTable;
  readonly columns: readonly string[];
  readonly test: RowTest;
}

interface PlannedPartition extends Partition {
  readonly argument: PartitionRead;
}

export interface ScanPlan extends Pushdown {
  readonly table: StoredTable;
  readonly payload: ScanPayload;
  readonly partitions: readonly PlannedPartition[];
  /** The memory of each partition's task. */
  readonly memory: readonly TaskMemory[];
}

export const mostPartitions = 2 ** 17;

/** A task's output is a twelfth of a worker's memory, since a few outputs must fit beside the tiles they come from. */
const outputsPerWorker = 12;
/** The bounds on a task's output. A larger one saves no more overhead, and a smaller one is mostly overhead. */
const outputBounds = { most: 16 * MiB, least: 64 * KiB };
/** A small scan has two partitions for each worker, to even out their loads, if each then has at least 1 MiB. */
const smallScan = { partitionsPerWorker: 2, leastBytes: MiB };
/** Whatever `partitionCount` asks for, a partition's rows take at most an eighth of the memory. */
const leastPartitionsInMemory = 8;
/** Buffers are this much larger than a size that is only estimated, so that one submission usually reads all. */
const estimateSlack = 1.25;
/** Buffers have room for this many more rows, since the estimate for a small partition can be far out. */
const spareRows = 64;
/** The shares of the memory that one task's buffers of data and of offsets may take. */
const bufferShare = { data: 1 / 4, offsets: 1 / 8 };

/** The size to aim at for the rows that one task outputs. */
export function targetBatchBytes({ usableBytes, workers }: LoweringContext): number {
  return Math.max(Math.min(usableBytes / workers / outputsPerWorker, outputBounds.most), outputBounds.least);
}

/** The usual number of partitions for rows that take `bytes` in all. */
function usualPartitionCount({ partitionCount }: StoredTable, bytes: number, run: LoweringContext): number {
  if (partitionCount)
    return Math.ceil(Math.max(partitionCount, bytes / (run.usableBytes / leastPartitionsInMemory)));
  const forWorkers = Math.min(smallScan.partitionsPerWorker * run.workers, bytes / smallScan.leastBytes);
  return Math.ceil(Math.max(bytes / targetBatchBytes(run), forWorkers, 1));
}

function partitionScan(
  table: StoredTable,
  { sets, keepsGaps }: Pushdown,
  rowBytes: number,
  fineness: number,
  run: LoweringContext,
): Partition[] {
  if (sets.some(({ boundaries }) => boundaries.length === 0)) return [];
  const countFor = (cells: number): number =>
    Math.min(usualPartitionCount(table, cells * rowBytes, run) * fineness, mostPartitions);
  if (table.schema.sparse) {
    const points = samplePoints(table, sets);
    return sparsePartitions(
      table,
      keepsGaps ? sets : sets.map(boundingInterval),
      points,
      countFor(cellsOfPoints(points)),
    );
  }
  const box = sets.map((set) => at(intervalsOf(boundingInterval(set)), 0));
  return densePartitions(table, box, countFor(cellsInRegion(box)), table.storedBoxes);
}

/** How a scan deals with overwritten cells. It is undefined if they are simply left to libtiledb. */
function overwritesFor(table: StoredTable, { layout }: Ordering, streams: boolean): Overwrites | undefined {
  const dimensions = dimensionsOf(table);
  const skipsMerge = table.maySkipMerge && layout === layouts.unordered;
  const distrustsMerge = table.mayHaveOverwrites && dimensions.some(({ type }) => type.kind === "text");
  if (!skipsMerge && !distrustsMerge) return undefined;
  const droppedBy = distrustsMerge || table.isConsolidated || streams ? "timestamps" : "libtiledb";
  return { dimensionCount: dimensions.length, skipsMerge, droppedBy };
}

function mayPushCondition(
  table: StoredTable,
  { layout }: Ordering,
  overwrites: Overwrites | undefined,
): boolean {
  // A condition could hide a cell and leave the one that it overwrote.
  if (overwrites) return false;
  // With a condition, libtiledb's sorting reader fails on a merged fragment whose deletions came after the time being
  // read.
  return !table.isConsolidated || layout === layouts.unordered || layout === layouts.global;
}

/** The argument of a partition's task. It is undefined if the condition leaves nothing of the partition. */
function argumentFor(table: StoredTable, pushed: Pushdown, partition: Partition): PartitionRead | undefined {
  const { region, cellsDecoded } = partition;
  const dimensions = dimensionsOf(table);
  const sets = region.map((interval, axis) =>
    intersectionOf([at(pushed.sets, axis), valuesInInterval(interval)]),
  );
  if (sets.some(({ boundaries }) => boundaries.length === 0)) return undefined;
  // A range of text includes its end, which is the next partition's start, so the task must test for it.
  const edges = dimensions.flatMap(({ name, type }, axis): BoundTest[] =>
    type.kind === "text" && at(region, axis).some((end) => end !== undefined)
      ? [{ kind: "values", column: name, set: valuesInInterval(at(region, axis)), hasNaN: false }]
      : [],
  );
  const ranges = dimensions.map(({ type }, axis) =>
    rangesHolding(type, pushed.keepsGaps ? at(sets, axis) : boundingInterval(at(sets, axis))).map(
      ([low, high]): RawRange => [
        new Uint8Array(encodeKey(type, low)),
        new Uint8Array(encodeKey(type, high)),
      ],
    ),
  );
  return { ranges, edges, cellsDecoded };
}

/** The sizes of the read buffers of some fields, which hold the largest partition if memory allows. */
function bufferSizesFor(
  table: StoredTable,
  fields: readonly StoredField[],
  partitions: readonly Partition[],
  run: LoweringContext,
): BufferSizes[] {
  const mostCells = largest(partitions.map(({ cells }) => cells));
  const rows = Math.ceil(mostCells * (table.schema.sparse ? estimateSlack : 1)) + spareRows;
  return fields.map((field) => {
    const cellBytes = at(table.cellBytes, table.fields.indexOf(field));
    const slack = isVariableLength(field) ? estimateSlack : 1;
    const data = table.readBufferSize ?? Math.ceil(rows * cellBytes * slack);
    const offsets = table.readBufferSize ?? rows * offsetBytes;
    return [
      Math.min(data, (run.usableBytes * bufferShare.data) / fields.length),
      Math.min(offsets, (run.usableBytes * bufferShare.offsets) / fields.length),
    ];
  });
}

/**
 * The bytes that libtiledb decodes for each cell. It decodes a sparse array's coordinates even if they are not read.
 */
function decodedRowBytes(table: StoredTable, names: ReadonlySet<string>): number {
  const { fields, schema } = table;
  const decoded = fields.filter(
    ({ name }, place) => names.has(name) || (schema.sparse && place < schema.dimensions.length),
  );
  return Math.max(sum(decoded.map((field) => storedBytes(table, field))), 1);
}

/** Plans a scan with `fineness` times the usual number of partitions. */
function planPartitions(
  { table, columns, test }: ScanRequest,
  run: LoweringContext,
  fineness: number,
  streaming: Streaming | undefined,
): ScanPlan {
  const { fields, pinned } = table;
  const ordering = orderingFor(table, streaming !== undefined);
  const overwrites = overwritesFor(table, ordering, streaming !== undefined);
  const pushed = {
    ...pushDown(table, bindTest(test, fields)),
    ...(!mayPushCondition(table, ordering, overwrites) && { condition: undefined }),
  };
  const needed = new Set([...columns, ...ordering.sortBy, ...columnsTested(pushed.rest)]);
  if (overwrites) for (const { name } of dimensionsOf(table)) needed.add(name);
  const rowBytes = decodedRowBytes(table, needed);

  const partitions: PlannedPartition[] = [];
  for (const partition of partitionScan(table, pushed, rowBytes, fineness, run)) {
    const argument = argumentFor(table, pushed, partition);
    if (!argument) continue;
    for (const name of argument.edges.flatMap(columnsTested)) needed.add(name);
    partitions.push({ ...partition, argument });
  }

  // Counting rows takes some column, and a dense array's cheapest is one of its coordinates.
  if (needed.size === 0) needed.add(at(fields, 0).name);
  checkFieldsReadable(run.operation, pinned.location.uri, table.evolution, [...needed]);
  const read = fields.filter(({ name }) => needed.has(name));
  const payload = {
    pinned,
    ...ordering,
    fields: read,
    reader: chooseScanReader(table, read),
    spareBytes: spareBytes(run),
    rowBytes,
    streaming,
    overwrites,
    sizes: bufferSizesFor(table, read, partitions, run),
    mayGrowBuffers: table.mayGrowBuffers,
    zeroFilled: table.zeroFilled,
    condition: conditionTerms(pushed.condition, fields),
    test: pushed.rest,
    columns,
  };
  const memory = partitions.map((partition) => scanMemory(table, payload, partition));
  return { ...pushed, table, payload, partitions, memory };
}

const largestTask = ({ memory }: ScanPlan): number =>
  largest(memory.map(({ scratch, output }) => scratch + output));

/** Finer partitions are taken only if they bring the largest task down to this share of the best so far. */
const worthwhileShare = 0.9;
/** The search for finer partitions ends after this many doublings in a row that are not worthwhile. */
const doublingsTried = 2;
/** Where it can, a task leaves a third of the memory to the two rounds of rows that wait for their reader. */
const comfortableShare = 2 / 3;

/** Partitions a scan more finely until its largest task fits, or stops shrinking because all touch the same tiles. */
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

/** Plans a scan. It is streamed only if it would not fit otherwise, and streaming makes it smaller. */
export function planTableScan(request: ScanRequest, run: LoweringContext): ScanPlan {
  const plan = planToFit(request, run);
  const bytes = largestTask(plan);
  const streaming = bytes > roomForTask(run) ? streamingFor(request.table) : undefined;
  const streamed = streaming && planToFit(request, run, streaming);
  return streamed && largestTask(streamed) < bytes ? streamed : plan;
}

/** The tasks of a planned scan. It throws if the largest does not fit in memory. */
export function scanTasks(plan: ScanPlan, run: LoweringContext): RowsTask[] {
  const bytes = largestTask(plan);
  if (bytes > roomForTask(run)) throw scanTooLarge(plan.table, bytes, run);
  const { table, payload } = plan;
  const operation = { name: "scan", handler: "scan", payload };
  return plan.partitions.map((partition, place) => {
    const argument: ScanArgument = {
      ...partition.argument,
      libtiledbBytes: libtiledbBytes(table, payload, partition),
      box:
        payload.reader.reader === "direct"
          ? boxOfRanges(payload.reader, table.schema, partition.argument.ranges)
          : undefined,
    };
    const memory = reservation(at(plan.memory, place), run);
    return { input: addTask(operation, argument, [], memory), bytes: memory.output, isHeld: false };
  });
}
