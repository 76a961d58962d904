// The switch that turns the direct reader off.
import { checkChoice } from "../../core/options.js";

export interface ReaderOption {
  /**
   * With `"auto"`, dense local arrays are read straight from their files where that is known to be right. With
   * `"libtiledb"` they never are. Default: the variable `TILEWISE_READER`, or else `"auto"`.
   */
  readonly reader?: "auto" | "libtiledb" | undefined;
}

const variable = "TILEWISE_READER";

/** Checks the option `reader`. If that turns the direct reader off, it gives the reason to show. */
export function checkReaderOption(operation: string, given: unknown): string | undefined {
  const name = given === undefined ? variable : "the option reader";
  const value = given === undefined ? process.env[variable] || "auto" : given;
  return checkChoice(operation, name, value, ["auto", "libtiledb"]) === "auto"
    ? undefined
    : `${name} says so`;
}
