// A minimal PNG writer, so that a heat map is one image and not a hundred thousand rectangles.
import { deflateSync, gzipSync } from "node:zlib";

import { range } from "../core/lists.js";

/** Each pixel is red, green, blue and opacity. */
export const bytesPerPixel = 4;

/** One of the sections of a PNG file: its length, its name, its content and their CRC-32. */
function section(name: string, content: Uint8Array): Buffer {
  const length = Buffer.alloc(4);
  length.writeUInt32BE(content.length);
  const body = Buffer.concat([Buffer.from(name), content]);
  // Node 20.4 has no zlib.crc32, but gzip's trailer starts with the same checksum, in the other byte order.
  const checksum = gzipSync(body, { level: 0 }).subarray(-8, -4).reverse();
  return Buffer.concat([length, body, checksum]);
}

/** Encodes pixels, given row by row, as the `data:` URL of a PNG. */
export function pngDataUrl(width: number, height: number, pixels: Uint8Array): string {
  // The header is the width, the height, 8 bits for each channel, colour type 6 (RGBA), and three defaults.
  const header = Buffer.of(0, 0, 0, 0, 0, 0, 0, 0, 8, 6, 0, 0, 0);
  header.writeUInt32BE(width, 0);
  header.writeUInt32BE(height, 4);
  const rowBytes = bytesPerPixel * width;
  // Each row starts with the number of its filter, and 0 is none.
  const rows = range(height).flatMap((row) => [
    Uint8Array.of(0),
    pixels.subarray(rowBytes * row, rowBytes * (row + 1)),
  ]);
  const file = Buffer.concat([
    Buffer.from("\x89PNG\r\n\x1a\n", "latin1"),
    section("IHDR", header),
    section("IDAT", deflateSync(Buffer.concat(rows))),
    section("IEND", new Uint8Array()),
  ]);
  return `data:image/png;base64,${file.toString("base64")}`;
}
