import { inspect } from "node:util";

import { publicFunction, publicMethods } from "../core/calls.js";
import { type DataOf, type DType, isDType, itemSize } from "../core/dtypes.js";
import { TilewiseError } from "../core/errors.js";
import type { NdArray, StridedArray } from "../core/ndarrays.js";
import { checkChoice, checkOptions } from "../core/options.js";
import type { Scalar } from "../core/scalars.js";
import { CellReader, readCells, writeCells } from "./cells.js";
import { type StorageAccess, storageOptionNames } from "./config.js";
import { checkReaderOption, type ReaderOption } from "./direct/option.js";
import { boundsOf } from "./geometry.js";
import { tiledb } from "./library.js";
import { checkLocation } from "./location.js";
import { encodeMetadata, type MetadataValue, readMetadata, writeMetadata } from "./metadata.js";
import { withVersion } from "./pinned.js";
import { decodeCoordinateRanges, decodeSchema } from "./schema/decode.js";
import type { ArraySchema, CoordinateRange } from "./schema/types.js";
import { typeOfCode } from "./schema/values.js";
import {
  checkTimestamp,
  checkWindow,
  type Snapshot,
  takeSnapshot,
  type TimeRange,
  writtenDomain,
} from "./snapshot.js";
import { lastPart } from "./uris.js";
import type { WriteResult } from "./writing/staged-write.js";

export interface OpenOptions extends StorageAccess, ReaderOption {
  /** Default: `"r"`. */
  readonly mode?: "r" | "w" | undefined;
  /** For reading, the time to look at. For writing, the time to stamp every write with. */
  readonly timestamp?: TimeRange | undefined;
}

export interface Fragment {
  readonly name: string;
  readonly timestamps: readonly [start: number, end: number];
  readonly bytes: number;
  readonly cells: number;
  /** Absent if a dimension holds strings. */
  readonly nonEmptyDomain?: CoordinateRange[];
}

/** Inclusive domain coordinates for each dimension. One that is left out, or null, is taken whole. */
export type ReadRanges = readonly (CoordinateRange | null | undefined)[];

interface OpenState {
  readonly snapshot: Snapshot;
  /** For writing, the timestamp that was asked for. */
  readonly timestamp: number | undefined;
}

/** What an array was opened with, provided that it is still open, and in this mode. */
export let openStateOf: (operation: string, array: OpenArray, mode?: "r" | "w") => OpenState;

/** A TileDB array. One that is open for reading keeps showing the version that it opened. */
export class OpenArray {
  readonly uri: string;
  readonly mode: "r" | "w";
  /** In the form that `createArray` takes. */
  readonly schema: ArraySchema;

  readonly #state: OpenState;
  readonly #reader: CellReader;
  readonly #writes = new Set<Promise<unknown>>();
  #isOpen = true;

  static {
    publicMethods(this);
    openStateOf = (operation, array, mode = array.mode) => {
      if (!array.#isOpen)
        throw new TilewiseError("INVALID_ARGUMENT", operation, `${array.uri} has been closed`);
      if (mode === array.mode) return array.#state;
      throw new TilewiseError(
        "INVALID_ARGUMENT",
        operation,
        `${array.uri} is open for ${mode === "r" ? "writing" : "reading"}`,
        { remedy: `Open it with mode: "${mode}".` },
      );
    };
  }

  /** @internal */
  constructor(mode: "r" | "w", opening: OpenState) {
    const { schema, pinned } = opening.snapshot;
    this.uri = pinned.location.uri;
    this.mode = mode;
    this.schema = decodeSchema(schema);
    this.#state = opening;
    this.#reader = new CellReader(pinned);
  }

  /** The cells of a rectangle of a dense array. By default, of every attribute that has one number in each cell. */
  read<const Types extends Readonly<Record<string, DType>>>(
    ranges: ReadRanges | undefined,
    options: { readonly attributes: Types; readonly fill?: Scalar },
  ): Promise<{ -readonly [Name in keyof Types]: NdArray<DataOf<Types[Name]>> }>;
  read<const Name extends string = string>(
    ranges?: ReadRanges,
    options?: { readonly attributes?: readonly Name[]; readonly fill?: Scalar },
  ): Promise<Record<Name, NdArray>>;
  async read(
    ranges?: ReadRanges,
    options?: { readonly attributes?: unknown; readonly fill?: unknown },
  ): Promise<Record<string, NdArray>> {
    return readCells(
      openStateOf("read", this, "r").snapshot,
      this.#reader,
      ranges,
      checkOptions("read", options, ["attributes", "fill"]),
    );
  }

  /** Writes every attribute of a rectangle of a dense array, all or nothing. */
  async write(
    ranges: ReadRanges,
    data: Readonly<Record<string, NodeJS.TypedArray | StridedArray>>,
  ): Promise<WriteResult> {
    const { snapshot, timestamp } = openStateOf("write", this, "w");
    return this.#track(writeCells(snapshot, timestamp, ranges, data));
  }

  /** The smallest rectangle that holds all that has been written, or null if nothing has. */
  async nonEmptyDomain(): Promise<CoordinateRange[] | null> {
    const { schema, pinned } = await this.#visible("nonEmptyDomain");
    const written = await writtenDomain("nonEmptyDomain", pinned);
    return written ? decodeCoordinateRanges(schema, written) : null;
  }

  /** Oldest first. */
  async fragments(): Promise<Fragment[]> {
    const { schema, pinned } = await this.#visible("fragments");
    const types = schema.dimensions.map(({ type }) => typeOfCode(type));
    const sizes = types.every(isDType) ? types.map(itemSize) : [];
    const listed = await withVersion("fragments", pinned, ({ context }) =>
      tiledb().later.listFragments(context, this.uri, sizes.length),
    );
    const names = new Set(pinned.version.names);
    return listed
      .filter(({ uri }) => names.has(lastPart(uri)))
      .map((fragment) => {
        const { uri, timestamps, bytes, cells } = fragment;
        const ranges = boundsOf(fragment, sizes);
        return {
          name: lastPart(uri),
          timestamps,
          bytes,
          cells,
          ...(ranges.length > 0 && { nonEmptyDomain: decodeCoordinateRanges(schema, ranges) }),
        };
      });
  }

  async getMetadata(): Promise<Record<string, MetadataValue>> {
    return readMetadata(await this.#visible("getMetadata"));
  }

  /** Sets some entries, all or none, and leaves the others. `null` deletes one. */
  async setMetadata(
    entries: Readonly<Record<string, MetadataValue | null>> | ReadonlyMap<string, MetadataValue | null>,
  ): Promise<void> {
    const { snapshot, timestamp } = openStateOf("setMetadata", this, "w");
    const encoded = encodeMetadata("setMetadata", entries);
    if (encoded.length > 0) await this.#track(writeMetadata(snapshot.pinned.location, encoded, timestamp));
  }

  /** Waits for the writes in progress. Lazy arrays made from this one go on working. */
  async close(): Promise<void> {
    this.#isOpen = false;
    this.#reader.close();
    await Promise.allSettled(this.#writes);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** @internal */
  [inspect.custom](): string {
    return `OpenArray { uri: ${JSON.stringify(this.uri)}, mode: ${this.mode}${this.#isOpen ? "" : ", closed"} }`;
  }

  /** The version to answer from. An array that is open for writing shows its own writes. */
  async #visible(operation: string): Promise<Snapshot> {
    const { snapshot } = openStateOf(operation, this);
    return this.mode === "r"
      ? snapshot
      : takeSnapshot(operation, snapshot.pinned.location, undefined, { withMetadata: true });
  }

  #track<T>(write: Promise<T>): Promise<T> {
    this.#writes.add(write);
    return write.finally(() => this.#writes.delete(write));
  }
}

async function open(uri: string | URL, options?: OpenOptions): Promise<OpenArray> {
  const operation = "openArray";
  const given = checkOptions(operation, options, ["mode", "timestamp", "reader", ...storageOptionNames]);
  const mode = checkChoice(operation, "mode", given.mode ?? "r", ["r", "w"]);
  const timestamp =
    mode === "w" && given.timestamp !== undefined ? checkTimestamp(operation, given.timestamp, 1) : undefined;
  const window = mode === "r" ? checkWindow(operation, given.timestamp) : undefined;
  const location = checkLocation(operation, uri, given);
  const readerOff = checkReaderOption(operation, given.reader);
  const snapshot = await takeSnapshot(operation, location, window, { withMetadata: mode === "r" });
  return new OpenArray(mode, { snapshot: { ...snapshot, readerOff }, timestamp });
}

/** Opens an array, dense or sparse. It works inside tasks too. */
export const openArray = publicFunction("openArray", open);

/** The version to read: that of an open array, or else the one that the options ask for. */
export async function snapshotFor(
  operation: string,
  array: unknown,
  given: Omit<OpenOptions, "mode">,
): Promise<Snapshot> {
  const readerOff = checkReaderOption(operation, given.reader);
  if (!(array instanceof OpenArray)) {
    const location = checkLocation(operation, array, given);
    return {
      ...(await takeSnapshot(operation, location, checkWindow(operation, given.timestamp))),
      readerOff,
    };
  }
  if (given.timestamp === undefined) {
    const { snapshot } = openStateOf(operation, array, "r");
    return given.reader === undefined ? snapshot : { ...snapshot, readerOff };
  }
  throw new TilewiseError("INVALID_ARGUMENT", operation, "an open array has its timestamp already", {
    remedy: "Give it to openArray.",
  });
}
