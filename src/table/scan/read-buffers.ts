// The buffers of a read query, and the loop that submits the query until it is complete.
import type { Submission } from "../../core/addon-types.js";
import type { IntegerDType } from "../../core/dtypes.js";
import { TilewiseError } from "../../core/errors.js";
import { at, largest } from "../../core/lists.js";
import { allocateData } from "../../core/ndarrays.js";
import { formatSize } from "../../core/sizes.js";
import { allValid, cellsOver, type Column, mostColumnBytes, noBytes, type RowBatch } from "../columns.js";
import {
  columnOfBuffers,
  isVariableLength,
  offsetBytes,
  plainField,
  type StoredField,
  valueBytes,
} from "../stored-fields.js";

/** The bytes for a field's values, and for their offsets if it has any. */
export type BufferSizes = readonly [data: number, offsets: number];

/** Some bytes, and how many of them may be filled. */
type SizedBytes = readonly [bytes: Uint8Array, size: number];

export interface SubmittedField {
  readonly name: string;
  readonly data: SizedBytes;
  readonly offsets: SizedBytes | undefined;
  readonly validity: SizedBytes | undefined;
}

/** Fills some buffers with a query's next rows. */
export type Submit = (fields: readonly SubmittedField[]) => Submission | Promise<Submission>;

interface FieldBuffers {
  readonly data: Uint8Array;
  readonly offsets: Uint8Array | undefined;
  readonly validity: Uint8Array | undefined;
}

/**
 * Prepares a buffer of offsets for a submission. If the one cell that libtiledb takes from a tile is the tile's first,
 * and does not fit, it reads the offset after those it has written, and goes on for as long as that seems to fit. So
 * every unwritten offset is made too large, and the last is kept back.
 */
function guardedOffsets(offsets: Uint8Array): SizedBytes {
  return [offsets.fill(0xff), offsets.length - offsetBytes];
}

/** The memory that some fields are read into. */
export class ReadBuffers {
  readonly #fields: readonly StoredField[];
  readonly #mayGrow: boolean;
  #sizes: readonly BufferSizes[];
  #buffers: readonly FieldBuffers[];

  constructor(fields: readonly StoredField[], sizes: readonly BufferSizes[], mayGrow: boolean) {
    this.#fields = fields;
    this.#sizes = sizes;
    this.#mayGrow = mayGrow;
    this.#buffers = this.#allocate();
  }

  /** The query's rows. Each record batch is a view of the buffers, and is valid only until the next is asked for. */
  async *read(submit: Submit): AsyncGenerator<RowBatch> {
    const fields = this.#fields.map(plainField);
    const whole = (bytes: Uint8Array): SizedBytes => [bytes, bytes.length];
    for (let isDone = false; !isDone;) {
      const { complete, dataSizes, offsetSizes } = await submit(
        this.#buffers.map(({ data, offsets, validity }, place) => ({
          name: at(fields, place).name,
          data: whole(data),
          offsets: offsets && guardedOffsets(offsets),
          validity: validity && whole(validity),
        })),
      );
      const columns = this.#buffers.map(({ data, offsets = noBytes, validity }, place) => {
        const { stored, labels } = at(this.#fields, place);
        const column = columnOfBuffers(
          stored,
          data.subarray(0, dataSizes[place]),
          offsets.subarray(0, offsetSizes[place]),
          validity,
        );
        return labels ? withLabels(stored.dtype as IntegerDType, column, labels) : column;
      });
      const { length } = at(columns, 0);
      if (length > 0) yield { length, fields, columns };
      else if (!complete) this.#grow();
      isDone = complete;
    }
  }

  #allocate(): FieldBuffers[] {
    const allocate = (bytes: number, unit: number): Uint8Array =>
      allocateData("read", "uint8", Math.floor(Math.min(bytes, mostColumnBytes) / unit) * unit);
    return this.#fields.map(({ stored: { dtype, valuesPerCell, isNullable } }, place) => {
      const [data, offsets] = at(this.#sizes, place);
      const isVariable = valuesPerCell === "variable";
      const cell = valueBytes(dtype) * (isVariable ? 1 : valuesPerCell);
      if (!this.#mayGrow && (data < cell || (isVariable && offsets < offsetBytes))) throw this.#tooSmall();
      return {
        data: allocate(Math.max(data, cell), cell),
        offsets: isVariable ? allocate(Math.max(offsets, offsetBytes) + offsetBytes, offsetBytes) : undefined,
        validity: isNullable
          ? allocate(Math.max(isVariable ? offsets / offsetBytes : data / cell, 1), 1)
          : undefined,
      };
    });
  }

  /** Doubles the buffers of variable-length data, after a submission in which not even one cell fitted. */
  #grow(): void {
    const isVariable = (place: number): boolean => isVariableLength(at(this.#fields, place));
    if (!this.#mayGrow || !this.#sizes.some(([data], place) => isVariable(place) && data < mostColumnBytes))
      throw this.#tooSmall();
    this.#sizes = this.#sizes.map(([data, offsets], place) => [isVariable(place) ? 2 * data : data, offsets]);
    this.#buffers = this.#allocate();
  }

  #tooSmall(): TilewiseError {
    return new TilewiseError(
      "TOO_LARGE",
      "read",
      `one cell does not fit a read buffer of ${formatSize(largest(this.#sizes.map(([data]) => data)))}`,
      {
        remedy: this.#mayGrow ? undefined : "Raise readBufferSize, or leave allowReadBufferRealloc on.",
      },
    );
  }
}

/** Makes a dictionary column of codes. A code without a label, which is what a dense array fills with, becomes null. */
function withLabels(dtype: IntegerDType, column: Column, labels: Column): Column {
  const codes = cellsOver(dtype, column.data);
  const validity = column.validity ?? allValid(column.length);
  for (let row = 0; row < codes.length; row++)
    if (!((codes[row] as number) >= 0 && (codes[row] as number) < labels.length)) validity[row] = 0;
  return { ...column, validity, child: labels };
}
