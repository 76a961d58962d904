// The task that writes some record batches to a staging array, as one or more fragments.
import type { ArrayHandle, QueryField, RawRange } from "../../core/addon-types.js";
import { messageOf, show, TilewiseError } from "../../core/errors.js";
import { noteGarbage } from "../../core/garbage.js";
import { at, sum } from "../../core/lists.js";
import type { TaskFunction, TaskResult } from "../../graph/task.js";
import { layouts, modes } from "../../tiledb/codes.js";
import { ContextLease, type Location } from "../../tiledb/contexts.js";
import { tiledb } from "../../tiledb/library.js";
import { storageError } from "../../tiledb/location.js";
import { lastPart } from "../../tiledb/uris.js";
import { batchBytes, cellsOver, type Column, indexOfField, type RowBatch } from "../columns.js";
import { batchesIn, headersIn } from "../serialization.js";
import { concatBatches, sliceBatch } from "../rows.js";
import type { StoredField } from "../stored-fields.js";
import { checkColumnsFit, convertColumn } from "./conversion.js";
import { queryFieldOf } from "./write-buffers.js";

/** The staging array that all the tasks of a write share. */
export interface RowsTarget {
  readonly location: Location;
  /** The array that the rows are for, which is the one that errors name. */
  readonly finalUri: string;
  readonly timestamp: number;
  readonly fields: readonly StoredField[];
  /** The bounds of each dimension, as two cells. A dimension of text has none. */
  readonly domains: readonly (Uint8Array | undefined)[];
  /** The size at which a sparse write ends one fragment and starts the next. */
  readonly bufferBytes: number;
}

/** For a dense write, the box that the rows fill in row-major order. */
export type RowsArgument = readonly RawRange[] | undefined;

/** The result of a write task: its fragments' names, and its number of rows. */
export interface RowsWritten {
  readonly fragments: readonly string[];
  readonly rows: number;
}

const operation = "writeTable";

/** A fragment may exceed the write buffer by this factor, so that a task's last rows seldom make a small one. */
const fragmentSlack = 1.5;
/** A write leaves two copies of its rows as garbage: the batches that it read, and their concatenation. */
const garbageCopies = 2;

export function duplicatesError(uri: string, detail: string): TilewiseError {
  return new TilewiseError(
    "INVALID_VALUE",
    operation,
    `several rows have the same coordinates (${detail}), which ${uri} does not allow`,
    {
      remedy: "Create a sparse array with allowsDuplicates: true, or add a dimension that tells them apart.",
    },
  );
}

/** Describes a coordinate that is outside its domain, if one is. libtiledb's own message prints bytes as characters. */
function describeOutlier({ fields, domains }: RowsTarget, columns: readonly Column[]): string | undefined {
  for (const [place, domain] of domains.entries()) {
    const { name, type } = at(fields, place);
    if (!domain || type.kind !== "cells") continue;
    const [low = -Infinity, high = Infinity] = cellsOver(type.dtype, domain);
    const outlier = cellsOver(type.dtype, at(columns, place).data).find(
      (cell) => !(cell >= low && cell <= high),
    );
    if (outlier !== undefined)
      return `${outlier} is out of domain [${low}, ${high}] on the dimension ${show(name)}`;
  }
  return undefined;
}

/** Turns libtiledb's error for a write into ours. Only the message tells its causes apart. */
function explainFailure(target: RowsTarget, columns: readonly Column[], error: unknown): TilewiseError {
  const { location, finalUri } = target;
  const [, coordinates] = /Duplicate coordinates \((.*)\) are not/s.exec(messageOf(error)) ?? [];
  if (coordinates !== undefined) return duplicatesError(finalUri, coordinates);
  if (/outside of the (defined )?current domain/.test(messageOf(error))) {
    const problem = `a row does not fit ${finalUri}: it lies outside the current domain, which grows only in a dense array`;
    return new TilewiseError("INVALID_VALUE", operation, problem);
  }
  const outside = describeOutlier(target, columns);
  if (outside !== undefined)
    return new TilewiseError("INVALID_VALUE", operation, `a row does not fit ${finalUri}: ${outside}`, {
      remedy: "A new array can be given a larger domain, or a wider dtype, for each dimension.",
    });
  return storageError(operation, { ...location, uri: finalUri }, error, location.uri);
}

/** Writes cells that fill a box in row-major order, and gives the fragment's URI. */
function writeDense(array: ArrayHandle, attributes: readonly QueryField[], box: readonly RawRange[]): string {
  const native = tiledb();
  const ranges = box.map((bounds) => [bounds]);
  const query = native.createSelection(array, layouts["row-major"], ranges, []);
  try {
    native.submitQuery(query, attributes);
    return at(native.writtenFragments(query), 0);
  } finally {
    native.close(query);
  }
}

/** Writes one fragment, and gives its name. A dense write leaves out the dimensions' columns. */
function writeFragment(target: RowsTarget, { length, columns }: RowBatch, box: RowsArgument): string {
  const { location, timestamp, fields, domains } = target;
  const buffers = fields.map((field, place) => queryFieldOf(field, at(columns, place)));
  const lease = ContextLease.take(location);
  let array: ArrayHandle | undefined;
  try {
    array = tiledb().openArray(lease.context, location.uri, modes.write, [0, timestamp]);
    return lastPart(
      box
        ? writeDense(array, buffers.slice(domains.length), box)
        : tiledb().writeSparse(array, length, buffers),
    );
  } catch (error) {
    throw explainFailure(target, columns, error);
  } finally {
    if (array) tiledb().close(array);
    lease.release();
  }
}

/** The record batches of a task's inputs, in slices of about `bytes` at most. */
function* slicesOf(inputs: readonly TaskResult[], bytes: number): Generator<RowBatch> {
  for (const input of inputs) {
    for (const batch of batchesIn(input)) {
      const step = Math.min(Math.ceil((batch.length * bytes) / batchBytes(batch)), batch.length);
      for (let start = 0; start < batch.length; start += step)
        yield step === batch.length ? batch : sliceBatch(batch, start, Math.min(start + step, batch.length));
    }
  }
}

/** Gives the function of a write's tasks. */
export function writeHandler(target: RowsTarget): TaskFunction {
  const { fields, domains, finalUri } = target;
  return (argument, inputs, { io, checkStop }) => {
    const box = argument as RowsArgument;
    const fragments: string[] = [];
    const pending: RowBatch[] = [];
    const most = box ? Infinity : target.bufferBytes;
    let rows = 0;
    let bytes = 0;
    const flush = (): void => {
      fragments.push(writeFragment(target, concatBatches(pending.splice(0)), box));
      io.bytesWritten += bytes;
      bytes = 0;
    };
    for (const batch of slicesOf(inputs, most)) {
      checkStop();
      checkColumnsFit(finalUri, batch.fields, fields);
      const columns = fields.map((field, place) => {
        const index = indexOfField(operation, batch.fields, field.name);
        return convertColumn(
          at(batch.fields, index).type,
          at(batch.columns, index),
          field,
          place < domains.length,
        );
      });
      if (bytes > 0 && bytes + batchBytes(batch) > fragmentSlack * most) flush();
      pending.push({ length: batch.length, fields, columns });
      rows += batch.length;
      bytes += batchBytes(batch);
    }
    if (pending.length > 0) flush();
    noteGarbage(garbageCopies * sum(inputs.flatMap(headersIn).map((header) => header.bytes)));
    return [{ value: { fragments, rows } satisfies RowsWritten, blocks: [] }];
  };
}
