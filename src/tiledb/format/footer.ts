// The footer at the end of a fragment's `__fragment_metadata.tdb`. It is never compressed or encrypted.
import { ByteReader } from "./byte-reader.js";

/** The name of the schema that a fragment of format 10 or later was written with. */
export function schemaNameIn(metadataFile: Uint8Array): string {
  // The file ends with the footer's length, as a uint64.
  const footerBytes = new ByteReader(metadataFile.subarray(-8)).uint64();
  const footer = new ByteReader(metadataFile.subarray(-8 - footerBytes));
  footer.uint32(); // The format.
  return footer.bytes(footer.uint64()).toString();
}
