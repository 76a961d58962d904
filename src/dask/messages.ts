// Messages between Node and Python. Each is a frame whose header is JSON, followed by the buffers whose sizes the
// header lists.
import { read } from "node:fs";
import type { Duplex } from "node:stream";
import { promisify } from "node:util";

import { noteGarbage } from "../core/garbage.js";
import { MiB } from "../core/sizes.js";
import { fillBlocking, writeBlocking } from "../core/streams.js";
import {
  decodeBytes,
  decodeHeader,
  type Decoder,
  frameHeader,
  lengthBytes,
} from "../scheduler/shared/frames.js";

export interface MessageHeader {
  /** The size of each buffer that follows. */
  readonly sizes: readonly number[];
}

function encodeJsonHeader(header: object, sizes: readonly number[]): Buffer {
  return frameHeader(Buffer.from(JSON.stringify({ ...header, sizes })));
}

const parseHeader = (bytes: Buffer): MessageHeader => JSON.parse(bytes.toString()) as MessageHeader;

/** Decodes one whole message. */
export function* decodeMessage(): Decoder<{ header: MessageHeader; buffers: Buffer[] }> {
  const header = parseHeader(yield* decodeHeader());
  const buffers: Buffer[] = [];
  for (const size of header.sizes) buffers.push(yield* decodeBytes(size));
  return { header, buffers };
}

/** Queues a message on a stream, without blocking. */
export function writeMessage(stream: Duplex, header: object, buffers: readonly Uint8Array[] = []): void {
  const sizes = buffers.map(({ length }) => length);
  stream.cork();
  stream.write(encodeJsonHeader(header, sizes));
  for (const bytes of buffers) stream.write(bytes);
  stream.uncork();
}

const readAsync = promisify(read);
/** A buffer larger than this is not reused for the next message. */
const largestReusedBytes = 16 * MiB;

/** A Node child's socket. The child has nothing else to do, so it blocks, and passes all data through one buffer. */
export class BlockingSocket {
  readonly #descriptor: number;
  #buffer = Buffer.allocUnsafeSlow(0);

  constructor(descriptor: number) {
    this.#descriptor = descriptor;
  }

  /** Waits for a message, and lets timers run meanwhile. The caller must read the message's buffers next. */
  async readHeader(): Promise<MessageHeader> {
    const length = Buffer.alloc(lengthBytes);
    const { bytesRead } = await readAsync(this.#descriptor, length, 0, lengthBytes, null);
    fillBlocking(this.#descriptor, length.subarray(bytesRead));
    return parseHeader(this.readBytes(length.readUInt32LE()));
  }

  /** Reads bytes into the reused buffer, so they are valid only until its next use. */
  readBytes(length: number): Buffer {
    return fillBlocking(this.#descriptor, this.borrowBuffer(length));
  }

  /** Gives `length` bytes of the reused buffer, which grows by doubling. */
  readonly borrowBuffer = (length: number): Buffer => {
    if (length > largestReusedBytes) {
      noteGarbage(length);
      return Buffer.allocUnsafeSlow(length);
    }
    if (length > this.#buffer.length)
      this.#buffer = Buffer.allocUnsafeSlow(Math.min(2 * length, largestReusedBytes));
    return this.#buffer.subarray(0, length);
  };

  /** Writes a message. Each buffer is sent before the next is asked for, so they may all be the reused one. */
  write(header: object, sizes: readonly number[] = [], buffers: Iterable<Uint8Array> = []): void {
    writeBlocking(this.#descriptor, encodeJsonHeader(header, sizes));
    for (const bytes of buffers) writeBlocking(this.#descriptor, bytes);
  }
}
