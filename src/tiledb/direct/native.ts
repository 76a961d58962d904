// What the addon is told in order to read an attribute straight from its files. See native/tiledb/direct_reader.cc.
import { addonWith, bundledLibrary } from "../../core/addon.js";
import type { NativeReader } from "../../core/addon-types.js";
import type { Box, Shape } from "../../core/boxes.js";
import { KiB, MiB } from "../../core/sizes.js";
import type { TileFileEntry } from "../format/footer.js";

export interface TileFile extends TileFileEntry {
  /** Its name in its fragment's folder. */
  readonly name: string;
}

/** The values of an attribute, or their validity, which is one byte for each. */
export interface StoredCells {
  /** The codes of the filters, in the order in which they were applied. */
  readonly filters: readonly number[];
  /** The bytes of a cell that no fragment holds. */
  readonly fill: Uint8Array;
  /** One file for each fragment. */
  readonly files: readonly TileFile[];
}

/** Where the cells of an attribute are, as plain data. Positions count from the first cell of what is read. */
export interface DirectIndex {
  readonly uri: string;
  readonly tileShape: Shape;
  /** The position of the first tile's first cell, which is 0 or less. */
  readonly tileOrigin: readonly number[];
  readonly cellOrder: readonly number[];
  readonly tileOrder: readonly number[];
  /** The fragments that reach into what is read, oldest first. Their boxes may reach beyond it. */
  readonly fragments: readonly { readonly name: string; readonly box: Box }[];
  readonly values: StoredCells;
  readonly validity: StoredCells | undefined;
}

interface Native {
  loadCodecs(path: string): void;
  createDirectReader(index: DirectIndex, cellOrder: readonly number[], nullFill?: Uint8Array): NativeReader;
  directReaderProblem(reader: NativeReader): string | undefined;
}

/** What a reader's buffers take. With filters, so do its codecs and the offsets of tiles and chunks that it knows. */
const workspaceBytes = { plain: 192 * KiB, filtered: 2 * MiB };
/** What a reader keeps for each fragment: its box and its paths, in JavaScript and in the addon. */
const fragmentBytes = KiB;

/** The most memory that reading an attribute holds, whatever the size of its tiles. */
export function directReaderBytes({ values, validity, fragments }: DirectIndex): number {
  const bytesOf = ({ filters }: StoredCells): number =>
    workspaceBytes[filters.length > 0 ? "filtered" : "plain"] + fragments.length * fragmentBytes;
  return bytesOf(values) + (validity ? bytesOf(validity) : 0);
}

/** Loads the codecs if an index needs them. Even the offsets of tiles under run-length coding are gzipped. */
export function loadCodecsFor({ values, validity }: DirectIndex): void {
  if (values.filters.length > 0 || validity?.filters.length)
    addonWith<Native>().loadCodecs(bundledLibrary("libblosc2"));
}

/**
 * Makes a reader, which one thread at a time may use.
 * @param cellOrder The axes from slowest to fastest, as it is to lay the cells out.
 * @param nullFill The value to give null cells. Without it, their validity is not read.
 */
export function createDirectReader(
  index: DirectIndex,
  cellOrder: readonly number[],
  nullFill?: Uint8Array,
): NativeReader {
  loadCodecsFor(index);
  return addonWith<Native>().createDirectReader(index, cellOrder, nullFill);
}

/** Why a reader could not read a file, if it could not. */
export const problemOf = (reader: NativeReader): string | undefined =>
  addonWith<Native>().directReaderProblem(reader);
