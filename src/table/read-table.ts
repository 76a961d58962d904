// The public function `readTable`.
import { publicFunction } from "../core/calls.js";
import { invalid } from "../core/errors.js";
import { checkChoice, checkFlag, checkInteger, checkOptions } from "../core/options.js";
import { checkSize } from "../core/sizes.js";
import { type StorageAccess, storageOptionNames } from "../tiledb/config.js";
import type { ReaderOption } from "../tiledb/direct/option.js";
import { type OpenArray, snapshotFor } from "../tiledb/open-array.js";
import type { TimeRange } from "../tiledb/snapshot.js";
import { LazyTable } from "./lazy-table.js";
import { openStoredTable } from "./scan/open-table.js";
import { mostPartitions } from "./scan/scan-plan.js";
import { rowOrders, type RowOrder, type ScanSettings } from "./scan/stored-table.js";
import { planOfStoredTable } from "./table-plan.js";

export interface ReadTableOptions extends StorageAccess, ReaderOption {
  /** Default: as many as suit the workers. There are more if so few would not fit in memory. */
  readonly partitionCount?: number | undefined;
  /** The bytes that are read at a time, for each column. Default: a whole partition. */
  readonly readBufferSize?: number | string | undefined;
  /** Whether a buffer grows for a cell that does not fit. Default: true. */
  readonly allowReadBufferRealloc?: boolean | undefined;
  /** The order of the rows. Default: `"unordered"`, which is quickest. */
  readonly order?: RowOrder | "column-major" | "global-order" | undefined;
  /** The time to look at. */
  readonly timestamp?: TimeRange | undefined;
}

const operation = "readTable";

const orderAliases = new Map<string, RowOrder>([
  ["column-major", "col-major"],
  ["global-order", "global"],
]);

function checkSettings({
  partitionCount,
  readBufferSize,
  allowReadBufferRealloc,
  order = "unordered",
}: ReadTableOptions): ScanSettings {
  const count =
    partitionCount === undefined ? undefined : checkInteger(operation, "partitionCount", partitionCount, 1);
  if (count !== undefined && count > mostPartitions)
    throw invalid(operation, "partitionCount", `at most ${mostPartitions}`, count);
  return {
    partitionCount: count,
    readBufferSize:
      readBufferSize === undefined ? undefined : checkSize(operation, "readBufferSize", readBufferSize),
    mayGrowBuffers: checkFlag(operation, "allowReadBufferRealloc", allowReadBufferRealloc, true),
    order: checkChoice(operation, "order", orderAliases.get(order) ?? order, rowOrders),
  };
}

async function openTable(array: string | URL | OpenArray, options?: ReadTableOptions): Promise<LazyTable> {
  const given = checkOptions(operation, options, [
    "partitionCount",
    "readBufferSize",
    "allowReadBufferRealloc",
    "order",
    "timestamp",
    "reader",
    ...storageOptionNames,
  ]);
  const settings = checkSettings(given);
  const snapshot = await snapshotFor(operation, array, given);
  return new LazyTable(planOfStoredTable(await openStoredTable(operation, snapshot, settings)));
}

/** A lazy table of a dense or sparse array: a row for each cell, and a column for each dimension and attribute. */
export const readTable = publicFunction(operation, openTable);
