// The smallest of PNG writers, so that a heat map is one image and not a hundred thousand rectangles.
import { deflateSync, gzipSync } from "node:zlib";

import { range } from "../core/lists.js";

function section(name: string, content: Uint8Array): Buffer {
  const [body, length] = [Buffer.concat([Buffer.from(name), content]), Buffer.alloc(4)];
  length.writeUInt32BE(content.length);
  // Gzip ends with the same checksum, in the other byte order; Node 20.4 has no zlib.crc32.
  return Buffer.concat([length, body, gzipSync(body, { level: 0 }).subarray(-8, -4).reverse()]);
}

/** `pixels` are red, green, blue and opacity, row by row. */
export function pngAddress(width: number, height: number, pixels: Uint8Array): string {
  const header = Buffer.of(0, 0, 0, 0, 0, 0, 0, 0, 8, 6, 0, 0, 0);
  header.writeUInt32BE(width, 0);
  header.writeUInt32BE(height, 4);
  const rows = range(height).flatMap((row) => [
    Uint8Array.of(0),
    pixels.subarray(4 * width * row, 4 * width * (row + 1)),
  ]);
  const file = Buffer.concat([
    Buffer.from("\x89PNG\r\n\x1a\n", "latin1"),
    section("IHDR", header),
    section("IDAT", deflateSync(Buffer.concat(rows))),
    section("IEND", new Uint8Array()),
  ]);
  return `data:image/png;base64,${file.toString("base64")}`;
}
