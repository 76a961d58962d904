// The table functions by which DuckDB reads our tables.
import {
  BIGINT,
  type DuckDBConnection,
  type DuckDBDataChunk,
  DuckDBTableFunction,
  INTEGER,
  VARCHAR,
} from "@duckdb/node-api";

import { noteGarbage } from "../../core/garbage.js";
import { at } from "../../core/lists.js";
import { MiB } from "../../core/sizes.js";
import { batchBytes, type Field, placeOfField } from "../../table/columns.js";
import type { EngineRequest, OpenedTable, ScanIdentity, ScanName } from "../protocol.js";
import { ask } from "./asking.js";
import { bindings } from "./bindings.js";
import { type Filler, fillerFor } from "./filling.js";
import { scanFunctions } from "./pruning.js";
import { sqlTypeOf } from "./sql-types.js";

interface BoundTable {
  readonly table: ScanIdentity;
  readonly fields: readonly Field[];
}

/** A join holds its smaller side in memory, and DuckDB takes a table of unknown size to have one row. */
const manyRows = 2 ** 40;

let lastScan = 0;

class TableScan {
  readonly #request: EngineRequest;
  /** For each of DuckDB's vectors, its column's name, unless it stands for none. */
  readonly #names: readonly (string | undefined)[];
  #fillers: readonly (Filler | undefined)[] = [];
  #length = 0;
  #position = 0;
  #bytes = 0;

  constructor({ table, fields }: BoundTable, places: readonly number[]) {
    this.#names = places.map((place) => fields[place]?.name);
    this.#request = {
      kind: "next",
      scan: ++lastScan,
      table,
      columns: [...new Set(this.#names.filter((name) => name !== undefined))],
    };
  }

  fill(output: DuckDBDataChunk): void {
    while (this.#position === this.#length) if (!this.#advance()) break;
    const count = Math.min(this.#length - this.#position, bindings.vector_size());
    output.rowCount = count;
    if (count === 0) return;
    for (const [place, fill] of this.#fillers.entries())
      fill?.(bindings.data_chunk_get_vector(output.chunk, place), this.#position, count);
    this.#position += count;
  }

  #advance(): boolean {
    this.#fillers = [];
    noteGarbage(this.#bytes, 16 * MiB);
    const { batch } = ask(this.#request);
    if (!batch) return false;
    [this.#position, this.#length, this.#bytes] = [0, batch.length, batchBytes(batch)];
    this.#fillers = this.#names.map((name) => {
      if (name === undefined) return undefined;
      const place = placeOfField("sql", batch.fields, name);
      return fillerFor(name, at(batch.fields, place).type, at(batch.columns, place));
    });
    return true;
  }
}

/** @returns The fields of each table that has been bound, as they come. */
export function registerScans(
  connection: DuckDBConnection,
  onFailure: (error: unknown) => void,
): ReadonlyMap<ScanName, readonly Field[]> {
  const known = new Map<ScanName, readonly Field[]>();
  for (const [name, parameter] of [
    [scanFunctions.byUri, VARCHAR],
    [scanFunctions.byPlace, INTEGER],
  ] as const) {
    connection.registerTableFunction(
      DuckDBTableFunction.create({
        name,
        parameterTypes: [parameter],
        namedParameterTypes: { timestamp: BIGINT },
        supportsProjectionPushdown: true,
        bindFunction(info) {
          const time = info.getNamedParameter("timestamp");
          const table = {
            name: (info.getParameter(0) ?? "") as ScanName,
            timestamp: time === null ? undefined : Number(time),
          };
          const { fields, estimatedRows = manyRows } = ask({ kind: "open", table }).message as OpenedTable;
          // DuckDB's C API has this flag backwards. With `false` it takes the number for an upper bound, and sums
          // in 64 bits if so many rows could not overflow them.
          info.setCardinality(Math.min(estimatedRows, manyRows), true);
          known.set(table.name, fields);
          // TileDB's own name for an attribute without one.
          for (const field of fields) info.addResultColumn(field.name || "__attr", sqlTypeOf(field.type));
          info.setBindData({ table, fields } satisfies BoundTable);
        },
        initFunction: (info) =>
          info.setInitData(new TableScan(info.bindData as BoundTable, info.getColumnIndexes())),
        mainFunction(info, output) {
          try {
            (info.initData as TableScan).fill(output);
          } catch (error) {
            // DuckDB would keep only the message.
            onFailure(error);
            throw error;
          }
        },
      }),
    );
  }
  return known;
}
