// The framing of messages on a socket to another process: a header's length in four little-endian bytes, the header,
// and then whatever buffers the header describes. Dask's bridge and DuckDB's process both use it, each with its own
// encoding of the header.
import type { StreamReader } from "../../core/streams.js";

/** The size of the length that starts a frame. */
export const lengthBytes = 4;

/** Decodes a message without doing any I/O. It yields each buffer that must be filled from the socket. */
export type Decoder<Message> = Generator<Uint8Array, Message>;

/** The start of a frame: a header with its length before it. */
export function frameHeader(header: Uint8Array): Buffer {
  const length = Buffer.alloc(lengthBytes);
  length.writeUInt32LE(header.length);
  return Buffer.concat([length, header]);
}

/** Decodes the next `length` bytes, into a buffer that shares its memory with no other. */
export function* decodeBytes(length: number): Decoder<Buffer> {
  const bytes = Buffer.allocUnsafeSlow(length);
  yield bytes;
  return bytes;
}

/** Decodes the start of a frame, and gives the header's bytes. */
export function* decodeHeader(): Decoder<Buffer> {
  const length = yield* decodeBytes(lengthBytes);
  return yield* decodeBytes(length.readUInt32LE());
}

/** Reads a message while the event loop stays free. It gives undefined if the other side closes first. */
export async function readMessage<Message>(
  reader: StreamReader,
  decoder: Decoder<Message>,
): Promise<Message | undefined> {
  for (let step = decoder.next(); ; step = decoder.next()) {
    if (step.done) return step.value;
    if (!(await reader.fill(step.value))) return undefined;
  }
}
