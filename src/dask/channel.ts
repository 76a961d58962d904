// Messages between Node and Python: four bytes of length, a JSON header, and the buffers whose sizes it lists.
import { read } from "node:fs";
import type { Duplex } from "node:stream";
import { promisify } from "node:util";

import { noteGarbage } from "../core/garbage.js";
import { MiB } from "../core/sizes.js";
import { closedError, fillBlocking, StreamReader, writeBlocking } from "../core/streams.js";

export interface Framed {
  readonly sizes: readonly number[];
}

function frame(header: object, sizes: readonly number[]): Buffer {
  const bytes = Buffer.from(`....${JSON.stringify({ ...header, sizes })}`);
  bytes.writeUInt32LE(bytes.length - 4);
  return bytes;
}

const parseHeader = (bytes: Buffer): Framed => JSON.parse(bytes.toString()) as Framed;

/** For the calling thread, whose event loop must stay free. Reading rejects once the other side has gone. */
export class StreamChannel {
  readonly #stream: Duplex;
  readonly #reader: StreamReader;

  constructor(stream: Duplex) {
    this.#stream = stream;
    this.#reader = new StreamReader(stream);
  }

  /** Its buffers must be read next. */
  async readHeader(): Promise<Framed> {
    return parseHeader(await this.readBytes((await this.readBytes(4)).readUInt32LE()));
  }

  async readBytes(length: number): Promise<Buffer> {
    const bytes = Buffer.allocUnsafeSlow(length);
    if (!(await this.#reader.fill(bytes))) throw closedError();
    return bytes;
  }

  write(header: object, buffers: readonly Uint8Array[] = []): void {
    this.#stream.cork();
    for (const bytes of [
      frame(
        header,
        buffers.map(({ length }) => length),
      ),
      ...buffers,
    ])
      this.#stream.write(bytes);
    this.#stream.uncork();
  }
}

const readLater = promisify(read);
/** A buffer larger than this is not kept for the next message. */
const keptBytes = 16 * MiB;

/** For a Node child, which has nothing else to do: it blocks, and passes everything through one buffer. */
export class BlockingChannel {
  readonly #descriptor: number;
  #buffer = Buffer.allocUnsafeSlow(0);

  constructor(descriptor: number) {
    this.#descriptor = descriptor;
  }

  /** Lets timers run until a message comes. Its buffers must be read next. */
  async readHeader(): Promise<Framed> {
    const length = Buffer.alloc(4);
    fillBlocking(
      this.#descriptor,
      length.subarray((await readLater(this.#descriptor, length, 0, 4, null)).bytesRead),
    );
    return parseHeader(this.readBytes(length.readUInt32LE()));
  }

  /** They last until the next use of the buffer. */
  readBytes(length: number): Buffer {
    return fillBlocking(this.#descriptor, this.lend(length));
  }

  readonly lend = (length: number): Buffer => {
    if (length > keptBytes) {
      noteGarbage(length);
      return Buffer.allocUnsafeSlow(length);
    }
    if (length > this.#buffer.length) this.#buffer = Buffer.allocUnsafeSlow(Math.min(2 * length, keptBytes));
    return this.#buffer.subarray(0, length);
  };

  write(header: object, sizes: readonly number[] = [], buffers: Iterable<Uint8Array> = []): void {
    writeBlocking(this.#descriptor, frame(header, sizes));
    for (const bytes of buffers) writeBlocking(this.#descriptor, bytes);
  }
}
