// Reads damaged arrays with the direct reader alone. Where it would fall back this stops, since libtiledb may itself
// crash on such files.
//
// The argument is a JSON file that lists `{ uri, sound }`. If there is a `sound` array, the schema and the names of
// the fragments are taken from that one, so that libtiledb parses nothing of the damaged copy. For each array this
// prints one line of JSON: the outcome, its details, and by how many bytes the peak of memory rose. The details of
// cells are their digest.
import { createHash } from "node:crypto";
import { readFileSync, writeSync } from "node:fs";

import { addon } from "../../../build/modules/core/addon.js";
import { itemSize } from "../../../build/modules/core/dtypes.js";
import { TilewiseError } from "../../../build/modules/core/errors.js";
import { pinAttribute } from "../../../build/modules/tiledb/attributes.js";
import { createDirectReader, problemOf } from "../../../build/modules/tiledb/direct/native.js";
import { usableDomain } from "../../../build/modules/tiledb/geometry.js";
import { snapshotFor } from "../../../build/modules/tiledb/open-array.js";

/** A damaged domain may be vast, and the sound ones have no more cells than this. */
const mostCells = 2 ** 17;

const soundSnapshots = new Map();

async function snapshotOf({ uri, sound }) {
  if (!sound) return snapshotFor("read", uri, { reader: "auto" });
  if (!soundSnapshots.has(sound)) soundSnapshots.set(sound, await snapshotOf({ uri: sound }));
  const snapshot = soundSnapshots.get(sound);
  const { pinned } = snapshot;
  return { ...snapshot, pinned: { ...pinned, location: { ...pinned.location, uri } } };
}

function rangesToRead(schema) {
  const domain = usableDomain(schema);
  const most = BigInt(Math.floor(mostCells ** (1 / domain.length)));
  return domain.map(([low, high]) => [low, high < low + most ? high : low + most - 1n]);
}

/** Reads a box twice, into memory that holds different bytes, to show that every cell is written. */
function readBox(reader, box, dtype) {
  const bytes = box.shape.reduce((total, length) => total * length, itemSize(dtype));
  const targets = [0, 255].map((byte) => new Uint8Array(bytes).fill(byte));
  for (const target of targets) addon().readBox(reader, box, target);
  if (Buffer.compare(...targets) !== 0) throw new Error("two reads of one box gave different cells");
  return createHash("sha256").update(targets[0]).digest("hex");
}

/** Reads one box with a new reader. It gives a digest of the cells, or else the reason why the reader gave up. */
function attempt({ choice, dtype, fill }, box, cellOrder) {
  const reader = createDirectReader(choice.index, cellOrder, fill);
  try {
    return { digest: readBox(reader, box, dtype) };
  } catch (error) {
    const problem = / is damaged: (.*)/.exec(error.message)?.[1] ?? problemOf(reader);
    if (problem === undefined) throw error;
    return { problem };
  } finally {
    addon().close(reader);
  }
}

async function readAlone(array) {
  const snapshot = await snapshotOf(array);
  const { schema } = snapshot;
  const stored = await pinAttribute("read", snapshot, schema.attributes[0], rangesToRead(schema), 0);
  if (stored.choice.reader === "libtiledb") return ["left to libtiledb", stored.choice.reason];

  // Whole chunks are decoded straight to their place, and parts of them or transposed ones through buffers.
  const { shape, cellOrder } = stored;
  const whole = { start: shape.map(() => 0), shape };
  const part = {
    start: shape.map((length) => length >> 1),
    shape: shape.map((length) => Math.ceil(length / 3)),
  };
  const attempts = [attempt(stored, whole, cellOrder), attempt(stored, part, cellOrder.toReversed())];
  const failed = attempts.find(({ problem }) => problem !== undefined);
  return failed ? ["fall-back", failed.problem] : ["cells", attempts.map(({ digest }) => digest).join()];
}

function outcomeOfError(error) {
  const isRefusal = error instanceof TilewiseError && error.code !== "INTERNAL";
  return isRefusal ? ["error", error.message] : ["fault", error.stack];
}

const peakBytes = () => 1024 * process.resourceUsage().maxRSS;

for (const array of JSON.parse(readFileSync(process.argv[2], "utf8"))) {
  const before = peakBytes();
  const [outcome, details] = await readAlone(array).catch(outcomeOfError);
  // A crash must not lose the lines before it, by which the test knows which array caused it.
  writeSync(1, `${JSON.stringify({ outcome, details, addedBytes: peakBytes() - before })}\n`);
}
