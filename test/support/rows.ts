import { tableFromIPC, tableToIPC } from "apache-arrow";

import { python } from "./python.js";

const plain = (value) =>
  value?.toJSON && value.data ? [...value].map(plain) : value instanceof Uint8Array ? [...value] : value;

/** The rows of an Arrow table, each a list. */
export function rowsOf(table): any[][] {
  const columns = table.schema.fields.map((_, place) => [...table.getChildAt(place)].map(plain));
  return Array.from({ length: table.numRows }, (_, row) => columns.map((column) => column[row]));
}

export const columnOf = (table, name: string) => [...table.getChild(name)].map(plain);

export const ipcOf = (table) => Buffer.from(tableToIPC(table)).toString("base64");

const prelude = `
import base64, datetime as dt, pyarrow as pa
def from_ipc(text): return pa.ipc.open_stream(base64.b64decode(text)).read_all()
def to_ipc(table):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer: writer.write_table(table)
    return base64.b64encode(sink.getvalue()).decode()
`;

/** As `python`, with pyarrow, `from_ipc` and `to_ipc`. */
export async function pyarrow(code: string, values = {}) {
  await python(prelude);
  return python(code, values);
}

/** The table that a pyarrow expression gives. */
export async function arrowFromPython(expression: string) {
  return tableFromIPC(Buffer.from(await pyarrow(`result = to_ipc(${expression})`), "base64"));
}
