// The two arrays that the model test writes to, and what each should hold after a list of writes.
import { modes } from "../../../src/tiledb/codes.js";
import { tiledb } from "../../../src/tiledb/library.js";
import { connect } from "../../../src/tiledb/location.js";
import { encodeMetadata } from "../../../src/tiledb/metadata.js";
import { openArray, openStateOf } from "../../../src/tiledb/open-array.js";
import { Reader } from "../../../src/tiledb/reader.js";
import { encodeSchema } from "../../../src/tiledb/schema/encode.js";
import { takeSnapshot } from "../../../src/tiledb/snapshot.js";
import { StagedWrite } from "../../../src/tiledb/writing/staged-write.js";
import { inspectTarget } from "../../../src/tiledb/writing/targets.js";

/** A dense array that can grow, or a sparse one that allows duplicates, in which a row that is read twice shows. */
export type Kind = "dense" | "sparse";

/** A write gives its own number to the cells at some positions, a fragment each, and maybe to an entry of metadata. */
export interface Write {
  id: number;
  intent: "create" | "replace" | "update";
  positions: number[];
  metadataKey?: string;
  timestamp?: number;
}

export interface Contents {
  /** A dense array's cells, or a sparse one's rows as 1000 times the position plus the value, in order. */
  cells: number[];
  metadata: Record<string, number>;
}

export const firstLength = 4;
const operation = "model";

const schemaOf = (kind: Kind) =>
  encodeSchema(operation, {
    sparse: kind === "sparse",
    dimensions: [{ name: "d", dtype: "int32", domain: [0, 99], tile: 1 }],
    attributes: [{ name: "a", dtype: "int32", fill: 0 }],
    ...(kind === "sparse" ? { allowsDuplicates: true } : { currentDomain: [[0, firstLength - 1]] }),
  });

/** What an array holds once these writes have landed, in this order. The first one made it. */
export function contentsAfter(kind: Kind, writes: Write[]): Contents {
  const inTime = writes.toSorted((first, second) => (first.timestamp ?? 2e12) - (second.timestamp ?? 2e12));
  const metadata = Object.fromEntries(
    inTime.flatMap(({ metadataKey, id }) => (metadataKey ? [[metadataKey, id]] : [])).sort(byKey),
  );
  const rows = inTime.flatMap(({ positions, id }) => positions.map((position) => [position, id]));
  if (kind === "sparse") return { cells: sortedRows(rows), metadata };
  const cells = Array(Math.max(firstLength, ...rows.map(([position]) => position + 1))).fill(0);
  for (const [position, id] of rows) cells[position] = id;
  return { cells, metadata };
}

const byKey = ([first]: any[], [second]: any[]) => first.localeCompare(second);
export const sortedRows = (rows: number[][]) =>
  rows.map(([position, value]) => 1000 * position + value).sort((first, second) => first - second);

const field = (name: string, values: Int32Array) => ({ name, data: [values, values.byteLength] }) as any;
const bytes = (value: number) => new Uint8Array(Int32Array.of(value).buffer);

/** Runs one query, as a task does. */
function query(kind: Kind, array, box: [number, number], fields) {
  const native = tiledb();
  const ranges = kind === "dense" ? [[box.map(bytes)]] : [];
  const selection = native.createSelection(array, kind === "dense" ? 0 : 3, ranges as any, []);
  try {
    const { dataSizes } = native.submitQuery(selection, kind === "dense" ? fields.slice(1) : fields);
    return { count: dataSizes[0] / 4, selection };
  } catch (error) {
    native.close(selection);
    throw error;
  }
}

export async function write(
  kind: Kind,
  uri: string,
  { id, intent, positions, metadataKey, timestamp }: Write,
) {
  const location = { uri, parameters: {} };
  await connect(operation, location, inspectTarget);
  const snapshot = intent === "update" ? await takeSnapshot(operation, location, undefined) : undefined;
  const hasBox = kind === "dense" && positions.length > 0;
  const box: any = hasBox ? [[BigInt(positions[0]), BigInt(positions.at(-1))]] : undefined;
  const staged = await StagedWrite.begin(
    operation,
    location,
    intent === "update"
      ? { kind: intent, snapshot, box, timestamp }
      : { kind: intent, schema: schemaOf(kind), timestamp },
  );
  try {
    const fragments = [];
    for (const position of positions) {
      await connect(operation, staged.staged, async (connection) => {
        const array = await connection.open(modes.write, [0, staged.timestamp]);
        const fields = [field("d", Int32Array.of(position)), field("a", Int32Array.of(id))];
        const { selection } = query(kind, array, [position, position], fields);
        fragments.push(tiledb().writtenFragments(selection)[0].replace(/^.*\//, ""));
        tiledb().close(selection);
      });
    }
    await staged.setMetadata(encodeMetadata(operation, metadataKey ? { [metadataKey]: id } : {}));
    await staged.commit(fragments);
  } finally {
    await staged.abandon();
  }
}

function readCells(kind: Kind, array, schema): number[] {
  const positions = new Int32Array(500);
  const values = new Int32Array(500);
  const last = kind === "dense" ? Buffer.from(schema.currentDomain[0][1]).readInt32LE() : 0;
  const { count, selection } = query(kind, array, [0, last], [field("d", positions), field("a", values)]);
  tiledb().close(selection);
  const found = [...values.subarray(0, count)];
  return kind === "dense" ? found : sortedRows(found.map((value, row) => [positions[row], value]));
}

/** Reads as tilewise does: a version first, and later its cells and its metadata. */
export async function read(kind: Kind, uri: string, onOpen = () => undefined): Promise<Contents> {
  const opened = await openArray(uri);
  onOpen();
  const { pinned, schema } = openStateOf(operation, opened).snapshot;
  const reader = new Reader(pinned.location, false);
  try {
    const cells = await reader.use(pinned, 1, (array) => Promise.resolve(readCells(kind, array, schema)));
    return {
      cells,
      metadata: Object.fromEntries(Object.entries(await opened.getMetadata()).sort(byKey)) as any,
    };
  } finally {
    reader.close();
  }
}

/** Reads as any other program does, through libtiledb alone. */
export function readPlainly(kind: Kind, uri: string): Promise<number[]> {
  return connect(operation, { uri, parameters: {} }, async (connection) => {
    const array = await connection.open(modes.read, [0, Number.MAX_SAFE_INTEGER]);
    return readCells(kind, array, tiledb().describeSchema(array, []));
  });
}
