// The table functions by which DuckDB reads our tables.
import type {
  DuckDBConnection,
  DuckDBDataChunk,
  DuckDBTableFunctionBindInfo,
  DuckDBType,
} from "@duckdb/node-api";

import { at } from "../../core/lists.js";
import { batchBytes, type Field, indexOfField } from "../../table/columns.js";
import type { EngineRequest, OpenedTable, ScanIdentity, ScanName } from "../protocol.js";
import { bindings, duckdb } from "./bindings.js";
import { noteEngineGarbage } from "./garbage.js";
import { scanFunctions } from "./pruning.js";
import { requestReply } from "./requests.js";
import { sqlTypeOf } from "./sql-types.js";
import { type VectorWriter, vectorWriterFor } from "./write-vectors.js";

/** A table that a query names, once its fields are known. */
interface BoundTable {
  readonly table: ScanIdentity;
  readonly fields: readonly Field[];
}

/**
 * The size that is claimed for a table of unknown size. DuckDB would assume one row, and hold it in memory for a join.
 */
const unknownRowCount = 2 ** 40;

let lastScanId = 0;

/** One scan of a table. It asks the parent process for record batches, and copies them into DuckDB's chunks. */
class TableScan {
  readonly #request: EngineRequest;
  /** The name of the column for each of DuckDB's vectors, or undefined for a vector that stands for no column. */
  readonly #names: readonly (string | undefined)[];
  #writers: readonly (VectorWriter | undefined)[] = [];
  /** The number of rows in the current record batch. */
  #length = 0;
  #position = 0;
  #bytes = 0;

  constructor({ table, fields }: BoundTable, columnIndices: readonly number[]) {
    this.#names = columnIndices.map((index) => fields[index]?.name);
    lastScanId++;
    this.#request = {
      kind: "next",
      scan: lastScanId,
      table,
      columns: [...new Set(this.#names.filter((name) => name !== undefined))],
    };
  }

  /** Fills one of DuckDB's chunks. An empty chunk tells DuckDB that the scan has ended. */
  fill(output: DuckDBDataChunk): void {
    while (this.#position === this.#length) if (!this.#readBatch()) break;
    const count = Math.min(this.#length - this.#position, bindings.vector_size());
    output.rowCount = count;
    if (count === 0) return;
    for (const [index, write] of this.#writers.entries())
      write?.(bindings.data_chunk_get_vector(output.chunk, index), this.#position, count);
    this.#position += count;
  }

  /** Moves on to the next record batch, and says whether there was one. */
  #readBatch(): boolean {
    this.#writers = [];
    noteEngineGarbage(this.#bytes);
    const { batch } = requestReply(this.#request);
    if (!batch) return false;
    this.#position = 0;
    this.#length = batch.length;
    this.#bytes = batchBytes(batch);
    this.#writers = this.#names.map((name) => {
      if (name === undefined) return undefined;
      const index = indexOfField("sql", batch.fields, name);
      return vectorWriterFor(name, at(batch.fields, index).type, at(batch.columns, index));
    });
    return true;
  }
}

/** Opens the table that a call of a table function names, and declares its columns and its size to DuckDB. */
function bindTable(info: DuckDBTableFunctionBindInfo): BoundTable {
  const time = info.getNamedParameter("timestamp");
  const table = {
    name: (info.getParameter(0) ?? "") as ScanName,
    timestamp: time === null ? undefined : Number(time),
  };
  const { fields, estimatedRows = unknownRowCount } = requestReply({ kind: "open", table })
    .body as OpenedTable;
  // DuckDB's C API has this flag backwards. With `false` it takes the number for an upper bound, and sums
  // in 64 bits if so many rows could not overflow them.
  info.setCardinality(Math.min(estimatedRows, unknownRowCount), true);
  // "__attr" is TileDB's own name for an attribute that has none.
  for (const field of fields) info.addResultColumn(field.name || "__attr", sqlTypeOf(field.type));
  return { table, fields };
}

/** Registers our table functions. The map that it gives gains the fields of each table as DuckDB binds it. */
export function registerScans(
  connection: DuckDBConnection,
  onFailure: (error: unknown) => void,
): ReadonlyMap<ScanName, readonly Field[]> {
  const fieldsByTable = new Map<ScanName, readonly Field[]>();
  const register = (name: string, parameterType: DuckDBType): void =>
    connection.registerTableFunction(
      duckdb.DuckDBTableFunction.create({
        name,
        parameterTypes: [parameterType],
        namedParameterTypes: { timestamp: duckdb.BIGINT },
        supportsProjectionPushdown: true,
        bindFunction(info) {
          const bound = bindTable(info);
          fieldsByTable.set(bound.table.name, bound.fields);
          info.setBindData(bound);
        },
        initFunction: (info) =>
          info.setInitData(new TableScan(info.bindData as BoundTable, info.getColumnIndexes())),
        mainFunction(info, output) {
          try {
            (info.initData as TableScan).fill(output);
          } catch (error) {
            // DuckDB would pass on only the error's message, and lose its code.
            onFailure(error);
            throw error;
          }
        },
      }),
    );
  register(scanFunctions.byUri, duckdb.VARCHAR);
  register(scanFunctions.byIndex, duckdb.INTEGER);
  return fieldsByTable;
}
