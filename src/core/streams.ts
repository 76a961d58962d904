// Whole buffers over sockets, which deliver and accept bytes in any amounts.
import { readSync, writeSync } from "node:fs";
import type { Duplex } from "node:stream";

/** For a thread whose event loop must stay free. */
export class StreamReader {
  readonly #chunks: AsyncIterator<Buffer, undefined>;
  #unread: Buffer = Buffer.alloc(0);

  constructor(stream: Duplex) {
    this.#chunks = stream[Symbol.asyncIterator]() as AsyncIterator<Buffer, undefined>;
    // A failed write shows as the end of reading.
    stream.on("error", () => undefined);
  }

  /** False if the other side has gone first. */
  async fill(target: Uint8Array): Promise<boolean> {
    for (let filled = 0; filled < target.length;) {
      const chunk =
        this.#unread.length > 0 ? this.#unread : (await this.#chunks.next().catch(() => undefined))?.value;
      if (!chunk) return false;
      const count = chunk.copy(target, filled);
      [filled, this.#unread] = [filled + count, chunk.subarray(count)];
    }
    return true;
  }
}

const closedError = (): Error => new Error("the connection has closed");

export function fillBlocking<Bytes extends Uint8Array>(descriptor: number, target: Bytes): Bytes {
  for (let filled = 0; filled < target.length;) {
    const count = readSync(descriptor, target, filled, target.length - filled, null);
    if (count === 0) throw closedError();
    filled += count;
  }
  return target;
}

export function writeBlocking(descriptor: number, bytes: Uint8Array): void {
  for (let sent = 0; sent < bytes.length;) sent += writeSync(descriptor, bytes, sent);
}
