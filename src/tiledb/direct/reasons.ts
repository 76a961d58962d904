// The direct reader takes only what it is sure of. Whatever finds otherwise says why, and libtiledb reads instead.
import { codeOf, messageOf } from "../../core/errors.js";

class LeftToLibtiledb extends Error {}

/** Ends the choice of a reader. `reason` completes the sentence "libtiledb reads it, because ...". */
export function leaveToLibtiledb(reason: string): never {
  throw new LeftToLibtiledb(reason);
}

/** The reason to use libtiledb that an error gives. An error that says nothing of the array is thrown again. */
export function reasonFrom(error: unknown): string {
  if (error instanceof LeftToLibtiledb) return error.message;
  if (codeOf(error) === undefined || codeOf(error) === "INTERNAL") throw error;
  return `the direct reader could not open it (${messageOf(error).replace(/^read: /, "")})`;
}
