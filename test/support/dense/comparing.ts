// Random reads of a dense array, each made by both of tilewise's readers and compared with TileDB-Py's, bit for bit.
import * as tw from "tilewise";
import { col, readTable } from "tilewise/table";
import { expect, vi } from "vitest";

import { addon } from "../../../src/core/addon.js";
import { type Cells, cells, constructorOf, withReport } from "../cells.js";
import type { Dice } from "../expressions.js";
import {
  type Box,
  describeVersion,
  expectedCells,
  shapeOf,
  type StoredArray,
  type Timestamp,
  type Version,
} from "./arrays.js";

export type ReaderName = "direct" | "libtiledb";

/** What a read is of, and how it is run. */
interface Subject {
  readonly uri: string;
  readonly timestamp: Timestamp;
  readonly version: Version;
  readonly attribute: Version["attributes"][number];
  /** The box that may hold cells. */
  readonly area: Box;
  /** Chooses the part of a box to read. */
  readonly chooseBox: (outer: Box) => Box;
  readonly runOptions: tw.RunOptions;
}

interface Outcome {
  /** Row-major, with `nullValue` for each null. */
  readonly data: any;
  /** For a table, 0 for each null and 1 for each other cell. */
  readonly validity?: Uint8Array;
  readonly readers: readonly { reader: ReaderName; reason?: string }[];
}

interface Read {
  readonly description: string;
  readonly box: Box;
  readonly steps?: number[];
  run(reader: "auto" | "libtiledb"): Promise<Outcome>;
}

const nullValue = (dtype: string) => cells(dtype, [dtype === "bool" ? 1 : 77]).data[0];
const fillOption = (dtype: string) => (dtype === "bool" ? true : nullValue(dtype));

const lower = (first: bigint, second: bigint) => (first < second ? first : second);
const higher = (first: bigint, second: bigint) => (first > second ? first : second);

const intersection = (first: Box, second: Box): Box =>
  first.map(([low, high], axis) => [higher(low, second[axis][0]), lower(high, second[axis][1])]);

/** A box within another, which along some axes takes all of it. */
function boxWithin(dice: Dice, outer: Box): Box {
  return outer.map(([low, high]) => {
    const ends = [0, 1].map(() => low + BigInt(dice.below(Number(high - low) + 1)));
    return dice.below(2) === 0 ? [low, high] : [lower(ends[0], ends[1]), higher(ends[0], ends[1])];
  });
}

function lazyRead(
  dice: Dice,
  { uri, timestamp, version, attribute, area, chooseBox, runOptions }: Subject,
): Read | undefined {
  const isDomainHuge = shapeOf(version.domain).reduce((total, length) => total * length) >= 2 ** 53;
  const extent = isDomainHuge || (version.written && dice.below(3) === 0) ? "written" : "domain";
  const whole = version[extent];
  if (!whole) return undefined;
  const box = chooseBox(intersection(whole, area));
  const steps = box.map(() => dice.pick([1, 1, 1, 2, 3, 7]));
  const slices = box
    .map(([low, high], axis) => `${low - whole[axis][0]}:${high - whole[axis][0] + 1n}:${steps[axis]}`)
    .join();
  // An expression is computed in pieces by the addon, where a plain read may go straight to its place.
  const isInExpression = dice.below(2) === 0;
  return {
    description: `fromTileDB of the ${extent} part, sliced ${slices}${isInExpression ? ", in an expression" : ""}`,
    box,
    steps,
    async run(reader) {
      const options = { attribute: attribute.name, fill: fillOption(attribute.dtype), timestamp, reader };
      const array = await tw.fromTileDB(uri, { ...options, extent });
      expect(array.shape).toEqual(shapeOf(whole));
      const sliced = array.slice(slices);
      const always = tw.arange(sliced.shape.at(-1)).ge(0);
      const value = isInExpression ? tw.where(always, sliced, tw.zerosLike(sliced)) : sliced;
      const [{ data }, report] = await withReport(value, runOptions);
      return { data, readers: report.readers };
    },
  };
}

function openRead(_dice: Dice, { uri, timestamp, version, attribute, area, chooseBox }: Subject): Read {
  const box = chooseBox(intersection(version.domain, area));
  return {
    description: "an open array's read",
    box,
    async run(reader) {
      const array = await tw.openArray(uri, { timestamp, reader });
      // This call makes no report. Only the direct reader comes to `readBox`, which fails if it has to fall back.
      const readBox = vi.spyOn(addon().later, "readBox");
      try {
        const options = { attributes: [attribute.name], fill: fillOption(attribute.dtype) };
        const read = await array.read(box, options);
        const isDirect = readBox.mock.settledResults.at(-1)?.type === "fulfilled";
        return { data: read[attribute.name].data, readers: [{ reader: isDirect ? "direct" : "libtiledb" }] };
      } finally {
        readBox.mockRestore();
        await array.close();
      }
    },
  };
}

/** A column's cells as they are stored. Arrow's getters would turn times into numbers, and lose the bits of a NaN. */
function storedValues(column, dtype: string) {
  if (dtype === "bool") return Uint8Array.from(column);
  const parts = column.data.map(({ values, length }) => bytesOf(values.subarray(0, length)));
  return new (constructorOf(dtype))(new Uint8Array(Buffer.concat(parts)).buffer);
}

/** Puts each row's value where its coordinates say, so that the order of the rows does not matter. */
function cellsOfRows(rows, { name, dtype }: Subject["attribute"], box: Box) {
  const shape = shapeOf(box);
  const count = shape.reduce((total, length) => total * length);
  expect(rows.numRows).toBe(count);
  const places = new Uint32Array(count);
  for (const [axis, [low]] of box.entries()) {
    const coordinates = rows.getChild(`d${axis}`).toArray();
    const origin = typeof coordinates[0] === "bigint" ? low : Number(low);
    for (let row = 0; row < count; row++)
      places[row] = places[row] * shape[axis] + Number(coordinates[row] - (origin as any));
  }
  const column = rows.getChild(name);
  const values = storedValues(column, dtype);
  const data = new values.constructor(count).fill(nullValue(dtype));
  // A place that no row has keeps a validity that is neither 0 nor 1.
  const validity = new Uint8Array(count).fill(2);
  const [source, target] = [values, data].map(bitsOf);
  for (let row = 0; row < count; row++) {
    validity[places[row]] = Number(column.isValid(row));
    if (validity[places[row]]) target[places[row]] = source[row];
  }
  return { data, validity };
}

function tableRead(
  dice: Dice,
  { uri, timestamp, version, attribute, chooseBox, runOptions }: Subject,
): Read | undefined {
  if (!version.written) return undefined;
  const box = chooseBox(version.written);
  const order = dice.pick(["unordered", "row-major", "col-major", "global"] as const);
  const partitionCount = dice.pick([undefined, 1, 3]);
  return {
    description: `readTable in ${order} order, in ${partitionCount ?? "the default"} partitions`,
    box,
    async run(reader) {
      const table = await readTable(uri, { timestamp, order, partitionCount, reader });
      const inBox = box.reduce(
        (part, [low, high], axis) => part.filter(col(`d${axis}`).between(low, high)),
        table,
      );
      const selected = inBox.select(...box.map((_, axis) => `d${axis}`), attribute.name);
      const [rows, report] = await withReport(selected, runOptions);
      return { ...cellsOfRows(rows, attribute, box), readers: report.readers };
    },
  };
}

export const routes = ["lazy", "open", "table"] as const;
export type Route = (typeof routes)[number];

const randomReads = { lazy: lazyRead, open: openRead, table: tableRead };

const bytesOf = ({ buffer, byteOffset, byteLength }) => Buffer.from(buffer, byteOffset, byteLength);

/** The same memory as unsigned integers, which keep every bit when they are copied and compared. */
const bitsOf = (data) =>
  new (constructorOf(`uint${8 * data.BYTES_PER_ELEMENT}`))(data.buffer, data.byteOffset, data.length);

function expectSameBits(actual, expected, label: string) {
  expect([actual.constructor.name, actual.length], label).toEqual([
    expected.constructor.name,
    expected.length,
  ]);
  if (bytesOf(actual).equals(bytesOf(expected))) return;
  const [found, wanted] = [actual, expected].map(bitsOf);
  const cell = wanted.findIndex((bits, place) => bits !== found[place]);
  expect(found[cell], `${label}: the bits of cell ${cell}`).toBe(wanted[cell]);
}

const NaT = -(2n ** 63n);

function expectOutcome(outcome: Outcome, { dtype, data }: Cells, stored: Uint8Array, label: string) {
  // A table shows a time that is NaT as a null.
  const hidesNaT = outcome.validity && dtype.includes("time");
  const validity = hidesNaT ? stored.map((isValid, cell) => (data[cell] === NaT ? 0 : isValid)) : stored;
  const expected = data.slice();
  const substitute = nullValue(dtype);
  for (let cell = validity.indexOf(0); cell >= 0 && cell < validity.length; cell++)
    if (!validity[cell]) expected[cell] = substitute;
  if (outcome.validity) expectSameBits(outcome.validity, validity, `${label}, validity`);
  expectSameBits(outcome.data, expected, label);
}

/** Now, the end of time, or a window whose ends lie at or next to the times of the array's steps. */
function randomTimestamp(dice: Dice, times: number[]): Timestamp {
  const [start, end] = [0, 1].map(() => Math.max(1, dice.pick(times) + dice.pick([0, 0, -1, 1])));
  const window: Timestamp = [Math.min(start, end), Math.max(start, end)];
  return dice.pick([undefined, 2 ** 50, end, window]);
}

function isWithin(time: number, timestamp: Timestamp = Date.now()) {
  const [start, end] = typeof timestamp === "number" ? [0, timestamp] : timestamp;
  return start <= time && time <= end;
}

export interface Comparison {
  readonly route: Route;
  /** Whether to read the array as it is now. Otherwise the time is random. */
  readonly isNow?: boolean;
  /** By default it is a random one. */
  readonly attribute?: string;
  /** If `"auto"` must use libtiledb, this matches the reason that it reports. */
  readonly reason?: RegExp;
  /** Whether to read all that has been written. Otherwise the box is random. */
  readonly isWhole?: boolean;
  /** Matches the messages with which tilewise may refuse the read. */
  readonly refusal?: RegExp;
  readonly runOptions?: tw.RunOptions;
}

/** Makes one random read. It gives the reader that `"auto"` chose, or else why no cells were compared. */
export async function compareRead(
  dice: Dice,
  { uri, area, times, overlappingTies, log }: StoredArray,
  { route, isNow, isWhole, refusal, runOptions = { scheduler: "sync" }, ...wanted }: Comparison,
): Promise<ReaderName | "refused" | "nothing to read"> {
  const timestamp = isNow ? undefined : randomTimestamp(dice, times);
  const version = await describeVersion(uri, timestamp);
  const attribute =
    version.attributes.find(({ name }) => name === wanted.attribute) ?? dice.pick(version.attributes);
  const chooseBox = (outer: Box) => (isWhole ? outer : boxWithin(dice, outer));
  const read = randomReads[route](dice, { uri, timestamp, version, attribute, area, chooseBox, runOptions });
  if (!read) return "nothing to read";
  const what = `${read.description}: ${attribute.name} in ${read.box.join(" x ")} at ${String(timestamp ?? "now")}`;
  const label = [...log, what].join("\n");

  const attempt = (reader: "auto" | "libtiledb") =>
    read.run(reader).catch((error: Error) => {
      if (error instanceof tw.TilewiseError && refusal?.test(error.message))
        return `${error.code} ${error.message}`;
      throw new Error(`${label}\nwith the reader ${reader}`, { cause: error });
    });
  const automatic = await attempt("auto");
  const forced = await attempt("libtiledb");
  if (typeof automatic === "string" || typeof forced === "string") {
    expect(automatic, label).toEqual(forced);
    return "refused";
  }

  const { values, validity } = await expectedCells(uri, timestamp, attribute.name, read.box, read.steps);
  expectOutcome(forced, values, validity.data, `${label}\nby libtiledb`);
  expectOutcome(automatic, values, validity.data, `${label}\nby the reader "auto"`);
  const meetsTie = overlappingTies.some((time) => isWithin(time, timestamp));
  const reason = wanted.reason ?? (meetsTie ? /overlap share the timestamp/ : undefined);
  const reader = reason ? "libtiledb" : "direct";
  expect([automatic.readers, forced.readers], label).toMatchObject([[{ reader }], [{ reader: "libtiledb" }]]);
  if (reason && route !== "open") expect(automatic.readers[0].reason, label).toMatch(reason);
  return reader;
}
