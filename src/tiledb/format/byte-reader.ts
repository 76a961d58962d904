import { TilewiseError } from "../../core/errors.js";

export const damagedError = (problem: string): TilewiseError => new TilewiseError("STORAGE", "read", problem);

/** Reads the little-endian fields of one of TileDB's files, one after another. */
export class ByteReader {
  readonly #bytes: Buffer;
  #position = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  get isAtEnd(): boolean {
    return this.#position === this.#bytes.length;
  }

  bytes(count: number): Buffer {
    const stop = this.#position + count;
    if (stop > this.#bytes.length) throw damagedError("a file of the array ends too soon, so it is damaged");
    const taken = this.#bytes.subarray(this.#position, stop);
    this.#position = stop;
    return taken;
  }

  uint8(): number {
    return this.bytes(1).readUInt8();
  }

  uint32(): number {
    return this.bytes(4).readUInt32LE();
  }

  uint64(): number {
    return Number(this.bytes(8).readBigUInt64LE());
  }

  /** Text that follows its length as a uint32. */
  text(): string {
    return this.bytes(this.uint32()).toString();
  }

  /** Reads `count` items. A damaged count runs into the end of the file, and allocates nothing first. */
  list<T>(count: number, readItem: () => T): T[] {
    const items: T[] = [];
    while (items.length < count) items.push(readItem());
    return items;
  }
}
