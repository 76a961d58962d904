// Checks of the options and the plain arguments that users give, with errors that suggest what was meant.
import { resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { types } from "node:util";

import { invalid, show, TilewiseError } from "./errors.js";
import { at, isList, isPlainObject, range } from "./lists.js";
import { mayBeKey } from "./secrets.js";

/** The number of edits, swaps of neighbours included, that turn one text into the other. */
export function editDistance(first: string, second: string): number {
  let beforeLast: number[] = [];
  let last = range(second.length + 1);
  for (let row = 1; row <= first.length; row++) {
    const current = [row];
    for (let column = 1; column <= second.length; column++) {
      const same = first[row - 1] === second[column - 1];
      const swapped =
        row > 1 &&
        column > 1 &&
        first[row - 1] === second[column - 2] &&
        first[row - 2] === second[column - 1];
      current[column] = Math.min(
        at(last, column) + 1,
        at(current, column - 1) + 1,
        at(last, column - 1) + (same ? 0 : 1),
        swapped ? at(beforeLast, column - 2) + 1 : Infinity,
      );
    }
    beforeLast = last;
    last = current;
  }
  return at(last, second.length);
}

/** Our names for options of NumPy and Dask, where they are too unlike for the edit distance to find. */
const otherNames: Readonly<Record<string, string>> = {
  ddof: "correction",
  dim: "axis",
  axes: "axis",
  numworkers: "workers",
  overwrite: "ifExists",
  config: "storageOptions",
  attr: "attribute",
};

/** Longer names are cut before they are compared, which takes time in proportion to their length. */
const longestComparedName = 100;

/** The known name that `name` most likely stands for, if any is close. */
function nearest(name: string, known: readonly string[]): string | undefined {
  const simplify = (text: string): string =>
    text.slice(0, longestComparedName).toLowerCase().replace(/[-_ ]/g, "");
  const wanted = simplify(name);
  const synonym = known.find((candidate) => candidate === otherNames[wanted]);
  if (synonym) return synonym;
  const distances = known.map((candidate) => editDistance(wanted, simplify(candidate)));
  const least = distances.reduce((low, distance) => Math.min(low, distance), Infinity);
  // A close name is two edits away, or for a long one an edit for every three letters.
  if (least <= Math.max(2, wanted.length / 3)) return known[distances.indexOf(least)];
  return known.find((candidate) => wanted.length > 2 && simplify(candidate).includes(wanted));
}

/** A remedy that offers the nearest name, or else all of them. */
export function suggest(name: unknown, known: readonly string[]): string {
  const near = typeof name === "string" ? nearest(name, known) : undefined;
  if (near !== undefined) return `Did you mean ${show(near)}?`;
  return known.length > 0
    ? `The choices are ${known.map(show).join(", ")}.`
    : "There are none to choose from.";
}

/** The error for a value in the place of options. Text or a list may be a key or hold one, and so is not shown. */
function notOptionsError(operation: string, given: unknown, known: readonly string[]): TilewiseError {
  const isShown = typeof given !== "string" && !isList(given);
  const hidden = isList(given) ? "a list" : "text";
  const described = isShown ? show(given) : hidden;
  const wanted = known.length === 0 ? "left out" : `an object such as { ${at(known, 0)}: ... }`;
  return new TilewiseError("INVALID_ARGUMENT", operation, `the options must be ${wanted}, not ${described}`, {
    received: isShown ? given : undefined,
    remedy:
      known.length === 0
        ? undefined
        : `Give options by name (${known.join(", ")}), and several lengths, axes or arrays in one list.`,
  });
}

/** Checks that `options` is an object with known names only. */
export function checkOptions<T extends object>(
  operation: string,
  options: T | undefined,
  known: readonly (keyof T & string)[],
): Partial<T> {
  if (options === undefined) return {};
  if (!isPlainObject(options)) throw notOptionsError(operation, options, known);
  for (const name of Object.keys(options)) {
    if ((known as readonly string[]).includes(name)) continue;
    throw new TilewiseError("UNKNOWN_OPTION", operation, `there is no option ${show(name)}`, {
      received: name,
      remedy: suggest(name, known),
    });
  }
  return options;
}

/** Checks that an argument or an option is an object with known names only. */
export function checkFields<T extends object>(
  operation: string,
  parameter: string,
  value: T,
  known: readonly (keyof T & string)[],
): Partial<T> {
  if (isPlainObject(value)) return checkOptions<T>(operation, value, known);
  throw invalid(operation, parameter, `an object such as { ${at(known, 0)}: ... }`, value);
}

export const isAbsent = (value: unknown): value is null | undefined => value === undefined || value === null;

/** A copy of a list, which must have no holes: one that is all holes can be billions long. */
export function checkList<T>(operation: string, parameter: string, list: readonly T[] | undefined): T[] {
  if (!isList(list)) throw invalid(operation, parameter, "a list", list);
  return Array.from(list, (item, place) => {
    if (place in list) return item;
    throw invalid(operation, parameter, "a list without holes", list);
  });
}

/** Refuses a buffer, or a view of one, whose memory has been transferred. It would pass for an empty one. */
export function checkAttached(operation: string, parameter: string, value: unknown): void {
  const buffer = ArrayBuffer.isView(value) ? value.buffer : value;
  if (!types.isArrayBuffer(buffer) || buffer.byteLength > 0) return;
  try {
    buffer.slice(0);
  } catch {
    throw new TilewiseError("INVALID_ARGUMENT", operation, `the buffer of ${parameter} is detached`, {
      remedy: "It was transferred, perhaps to a worker. Transfer a copy instead.",
    });
  }
}

export function checkChoice<const T extends string>(
  operation: string,
  parameter: string,
  value: unknown,
  choices: readonly T[],
): T {
  if ((choices as readonly unknown[]).includes(value)) return value as T;
  if (mayBeKey(value)) throw invalid(operation, parameter, `one of ${choices.map(show).join(", ")}`, value);
  throw new TilewiseError("INVALID_ARGUMENT", operation, `${parameter} cannot be ${show(value)}`, {
    received: typeof value === "string" ? value : undefined,
    remedy: suggest(value, choices),
  });
}

export function checkFlag(operation: string, parameter: string, value: unknown, otherwise: boolean): boolean {
  if (value === undefined) return otherwise;
  if (typeof value !== "boolean") throw invalid(operation, parameter, "true or false", value);
  return value;
}

export function checkInteger(
  operation: string,
  parameter: string,
  value: unknown,
  least = -Infinity,
): number {
  const number = typeof value === "bigint" ? Number(value) : value;
  if (typeof number === "number" && Number.isSafeInteger(number) && number >= least) return number + 0;
  throw invalid(
    operation,
    parameter,
    least > -Infinity ? `a whole number from ${least} up` : "a whole number",
    value,
  );
}

/** A whole number of any size. */
export function checkAnyInteger(operation: string, parameter: string, value: unknown): bigint {
  if (typeof value === "bigint" || Number.isInteger(value)) return BigInt(value as number | bigint);
  throw invalid(operation, parameter, "a whole number", value);
}

/** An offset or a count that may reach any way past an array's end. It is clamped to 2^53, which no length exceeds. */
export function checkReach(operation: string, parameter: string, value: unknown): number {
  const reach = Number(checkAnyInteger(operation, parameter, value));
  return Math.max(-Number.MAX_SAFE_INTEGER, Math.min(reach, Number.MAX_SAFE_INTEGER));
}

export function checkNumber(operation: string, parameter: string, value: unknown): number {
  if (typeof value === "number" && Number.isFinite(value)) return value;
  throw invalid(operation, parameter, "a finite number", value);
}

export function checkText(operation: string, parameter: string, value: unknown): string {
  // C would end the text at a zero, and so use another name than the one given.
  if (typeof value === "string" && !value.includes("\0")) return value;
  throw invalid(operation, parameter, "text without zero bytes", value);
}

/** A local path or a file URL, as an absolute path. */
export function checkPath(operation: string, name: string, value: unknown): string {
  if (value instanceof URL && value.protocol === "file:") return fileURLToPath(value);
  // A URI would be taken for folders, and the file system's error would repeat any credentials in it.
  if (typeof value !== "string" || value === "" || /^[a-z][a-z\d+.-]*:\/\//i.test(value))
    throw invalid(operation, name, "a path", value);
  return resolve(checkText(operation, name, value));
}

export function checkSignal(operation: string, parameter: string, value: unknown): AbortSignal {
  if (typeof (value as Partial<AbortSignal> | null)?.addEventListener === "function")
    return value as AbortSignal;
  throw invalid(operation, parameter, "an AbortSignal", value);
}
