// Reads a partition of a dense array with the direct reader. It fills the same buffers as a query of libtiledb would,
// with the rows in the same order.
import { addon } from "../../core/addon.js";
import type { NativeReader, RawRange, RawSchema } from "../../core/addon-types.js";
import { type Box, boxFrom, boxOnAxes, cellsIn, denseStrides } from "../../core/boxes.js";
import { boxesOf, rowMajorGrid, within } from "../../core/grid.js";
import { at, pick, range } from "../../core/lists.js";
import { layouts } from "../../tiledb/codes.js";
import type { ReaderChoice } from "../../tiledb/direct/choice.js";
import { createDirectReader, type DirectIndex } from "../../tiledb/direct/native.js";
import { decodeRanges, lengthsOf, type Subarray } from "../../tiledb/geometry.js";
import { type StoredField, valueBytes } from "../stored-fields.js";
import { axesInOrder } from "./ordering.js";
import type { Submit, SubmittedField } from "./read-buffers.js";
import { dimensionsOf, type StoredTable } from "./stored-table.js";

/** Where a field's cells come from: an axis's coordinates, or an attribute's files. */
type FieldOrigin = { readonly axis: number } | { readonly index: DirectIndex };

/** What the tasks of a scan need in order to read directly. */
export interface DirectScan {
  /** The written box, from whose corner positions count. */
  readonly subarray: Subarray;
  /** One for each field that is read. */
  readonly origins: readonly FieldOrigin[];
}

export type ScanReader =
  ({ readonly reader: "direct" } & DirectScan) | Extract<ReaderChoice, { reader: "libtiledb" }>;

/** How some fields are read. One attribute that needs libtiledb takes the others with it. */
export function chooseScanReader(table: StoredTable, fields: readonly StoredField[]): ScanReader {
  const { readers } = table;
  if ("reason" in readers) return readers;
  const rank = dimensionsOf(table).length;
  const origins: FieldOrigin[] = [];
  for (const place of fields.map((field) => table.fields.indexOf(field))) {
    const choice = place < rank ? undefined : at(readers.choices, place - rank);
    if (choice?.reader === "libtiledb") return choice;
    origins.push(choice ?? { axis: place });
  }
  return { reader: "direct", subarray: readers.subarray, origins };
}

/** The positions of a partition, which in a dense array has one range on each dimension. */
export function boxOfRanges(
  { subarray }: DirectScan,
  schema: RawSchema,
  given: readonly (readonly RawRange[])[],
): Box {
  const ranges = decodeRanges(
    schema,
    given.map((own) => at(own, 0)),
  );
  return {
    start: ranges.map(([low], axis) => Number(low - at(subarray.origin, axis))),
    shape: lengthsOf(ranges),
  };
}

/** Boxes of at most `cells` cells that make up a box, one after another in an order that is its own inverse. */
function* contiguousParts(box: Box, order: readonly number[], cells: number): Generator<Box> {
  for (const part of boxesOf(rowMajorGrid(pick(box.shape, order), cells)))
    yield boxFrom(
      box.start.map((start) => -start),
      boxOnAxes(part, order),
    );
}

function* partsInGlobalOrder(
  { tiles, tileOrder, cellOrder }: Subarray,
  box: Box,
  cells: number,
): Generator<Box> {
  for (const tile of boxesOf(pick(within(tiles, box), tileOrder)))
    yield* contiguousParts(boxOnAxes(tile, tileOrder), cellOrder, cells);
}

/** Writes the coordinate on one axis of each cell of a box. `first` is that of its first cell. */
function writeCoordinates(
  target: Uint8Array,
  size: number,
  first: bigint,
  length: number,
  stride: number,
): void {
  // The coordinates are counted in two halves, since bigints would take twenty times as long.
  const low = Number(BigInt.asUintN(32, first));
  const high = Number(BigInt.asUintN(32, first >> 32n));
  const period = length * stride;
  const { buffer, byteOffset } = target;
  if (size === 8) {
    const words = new Uint32Array(buffer, byteOffset, 2 * period);
    for (let step = 0, word = 0; step < length; step++) {
      const carry = Math.floor((low + step) / 2 ** 32);
      for (let repeat = 0; repeat < stride; repeat++, word += 2) {
        words[word] = low + step;
        words[word + 1] = high + carry;
      }
    }
  } else {
    const cells = new (size === 4 ? Uint32Array : size === 2 ? Uint16Array : Uint8Array)(
      buffer as ArrayBuffer,
      byteOffset,
      period,
    );
    for (let step = 0, cell = 0; step < length; step++)
      for (let repeat = 0; repeat < stride; repeat++, cell++) cells[cell] = low + step;
  }
  for (let done = period * size; done < target.length; done *= 2) target.copyWithin(done, 0, done);
}

/** The native readers of one scan on one thread. */
export class DirectScanner {
  readonly #scan: DirectScan;
  readonly #layout: number;
  readonly #cellOrder: readonly number[];
  readonly #fields: readonly {
    size: number;
    axis?: number;
    values?: NativeReader;
    validity?: NativeReader;
  }[];

  constructor(scan: DirectScan, fields: readonly StoredField[], layout: number) {
    const { cellOrder } = scan.subarray;
    this.#scan = scan;
    this.#layout = layout;
    this.#cellOrder = layout === layouts.global ? cellOrder : axesInOrder(cellOrder.length, layout);
    this.#fields = scan.origins.map((origin, place) => {
      const size = valueBytes(at(fields, place).stored.dtype);
      if ("axis" in origin) return { size, axis: origin.axis };
      const { index } = origin;
      const values = createDirectReader(index, this.#cellOrder);
      if (!index.validity) return { size, values };
      return {
        size,
        values,
        validity: createDirectReader({ ...index, values: index.validity }, this.#cellOrder),
      };
    });
  }

  get readers(): NativeReader[] {
    return this.#fields.flatMap(({ values, validity }) => [values ?? [], validity ?? []].flat());
  }

  /** Begins a read of a box. Each submission takes as many of the rows left as its buffers hold. */
  query(box: Box): Submit {
    const { subarray } = this.#scan;
    let parts: Generator<Box> | undefined;
    let next: IteratorResult<Box> | undefined;
    return (buffers) => {
      const room = Math.min(...this.#fields.map(({ size }, place) => at(buffers, place).data[1] / size));
      parts ??=
        this.#layout === layouts.global
          ? partsInGlobalOrder(subarray, box, room)
          : contiguousParts(box, this.#cellOrder, room);
      let rows = 0;
      for (next ??= parts.next(); !next.done && rows + cellsIn(next.value) <= room; next = parts.next()) {
        for (const place of range(buffers.length))
          this.#readPart(place, at(buffers, place), next.value, rows);
        rows += cellsIn(next.value);
      }
      return {
        complete: next.done === true,
        dataSizes: this.#fields.map(({ size }) => rows * size),
        offsetSizes: [],
      };
    };
  }

  close(): void {
    for (const reader of this.readers) addon().close(reader);
  }

  #readPart(place: number, buffers: SubmittedField, part: Box, firstRow: number): void {
    const { size, axis = 0, values, validity } = at(this.#fields, place);
    const target = buffers.data[0].subarray(firstRow * size, (firstRow + cellsIn(part)) * size);
    if (validity && buffers.validity) addon().readBox(validity, part, buffers.validity[0].subarray(firstRow));
    if (values) {
      addon().readBox(values, part, target);
      return;
    }
    const first = at(this.#scan.subarray.origin, axis) + BigInt(at(part.start, axis));
    writeCoordinates(
      target,
      size,
      first,
      at(part.shape, axis),
      at(denseStrides(part.shape, this.#cellOrder), axis),
    );
  }
}
