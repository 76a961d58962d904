import type { RawFilter } from "../../core/addon-types.js";
import type { DType } from "../../core/dtypes.js";
import { invalid, show, TilewiseError } from "../../core/errors.js";
import { isList, isPlainObject } from "../../core/lists.js";
import { checkChoice, checkOptions } from "../../core/options.js";
import { decodeCell } from "../../core/scalars.js";
import type { Filter, FilterName } from "./types.js";
import { codeOfType, encodeValue, typeOfCode } from "./values.js";

type OptionName = Exclude<keyof Filter, "name">;
type Options = Partial<Record<OptionName, readonly [code: number, dtype: DType]>>;

const level: Options = { level: [0, "int32"] };
const differences: Options = { ...level, reinterpret: [9, "uint8"] };

/** Each filter's code, and its options. The first option is the one that a number in text sets. */
const definitions: Readonly<Record<FilterName, readonly [code: number, options: Options]>> = {
  none: [0, {}],
  gzip: [1, level],
  zstd: [2, level],
  lz4: [3, level],
  rle: [4, level],
  bzip2: [5, level],
  doubleDelta: [6, differences],
  bitWidthReduction: [7, { window: [1, "uint32"] }],
  bitshuffle: [8, {}],
  byteshuffle: [9, {}],
  positiveDelta: [10, { window: [2, "uint32"] }],
  checksumMd5: [12, {}],
  checksumSha256: [13, {}],
  dictionary: [14, level],
  scaleFloat: [15, { byteWidth: [3, "uint64"], factor: [4, "float64"], offset: [5, "float64"] }],
  xor: [16, {}],
  webp: [18, { quality: [6, "float32"], inputFormat: [7, "uint8"], lossless: [8, "bool"] }],
  delta: [19, differences],
};

const names = Object.keys(definitions) as FilterName[];
const optionsOf = (name: FilterName): [OptionName, readonly [number, DType]][] =>
  Object.entries(definitions[name][1]) as never;

export const filterNameOf = (code: number): string =>
  names.find((name) => definitions[name][0] === code) ?? String(code);

/** By filter code, the codes of its options. */
export const optionCodes: (number[] | undefined)[] = [];
for (const name of names) optionCodes[definitions[name][0]] = optionsOf(name).map(([, [code]]) => code);

function checkName(operation: string, given: unknown): FilterName {
  const simple = (text: string): string => text.toLowerCase().replace(/[-_ ]/g, "");
  return (
    names.find((name) => typeof given === "string" && simple(name) === simple(given)) ??
    checkChoice(operation, "a filter", given, names)
  );
}

const longestFilterText = 1000;
/** The addon takes the value of every option in this many bytes. */
const optionBytes = 8;

/** The filters that text such as "(byteshuffle, -1), (gzip, 9)" lists, as TileDB's connectors write them. */
function parseText(operation: string, text: string): Record<string, unknown>[] {
  const item = /\s*(?:\(\s*([\w-]+)\s*(?:,\s*(-?\d+)\s*)?\)|([\w-]+))\s*(?:,|$)/gy;
  const matches = text.length > longestFilterText ? [] : [...text.matchAll(item)];
  const matched = matches.map(([whole]) => whole).join("");
  if (matched.trim() !== text.trim()) {
    throw new TilewiseError("INVALID_ARGUMENT", operation, `${show(text)} is not a list of filters`, {
      received: text,
      remedy: 'Write one such as "(byteshuffle, -1), (gzip, 9)".',
    });
  }
  return matches.map(([, bracketed, number, bare]) => {
    const name = checkName(operation, bracketed ?? bare);
    const [option] = optionsOf(name)[0] ?? [];
    // -1 asks for the default, and is what a filter with no option is given.
    return option === undefined || number === undefined || number === "-1"
      ? { name }
      : { name, [option]: Number(number) };
  });
}

export function encodeFilters(operation: string, filters: unknown = []): RawFilter[] {
  const list = typeof filters === "string" ? parseText(operation, filters) : filters;
  if (!isList(list)) throw invalid(operation, "filters", "a list or text", filters);
  return Array.from(list, (item) => {
    const given: Record<string, unknown> = isPlainObject(item) ? item : { name: item };
    const name = checkName(operation, given["name"]);
    checkOptions(operation, given, ["name", ...optionsOf(name).map(([option]) => option)]);
    const options = optionsOf(name).flatMap(([option, [code, dtype]]) => {
      if (given[option] === undefined) return [];
      const bytes = new Uint8Array(optionBytes);
      const value = option === "reinterpret" ? codeOfType(operation, given[option]) : given[option];
      if (typeof value === "object")
        throw invalid(operation, `the ${option} of ${name}`, "a single value", value);
      bytes.set(encodeValue(operation, `the ${option} of ${name}`, value, dtype));
      return [[code, bytes] as const];
    });
    return { type: definitions[name][0], options };
  });
}

export function decodeFilters(filters: readonly RawFilter[] = []): Filter[] {
  return filters.map(({ type, options }) => {
    const name = names.find((known) => definitions[known][0] === type) ?? "none";
    const values = optionsOf(name).flatMap(([option, [code, dtype]]): [string, unknown][] => {
      // A schema that libtiledb has not seen yet lacks the options that were left to their defaults.
      const bytes = options.find(([found]) => found === code)?.[1];
      if (!bytes) return [];
      const value = decodeCell(bytes, dtype);
      if (option === "reinterpret")
        return typeOfCode(Number(value)) === "any" ? [] : [[option, typeOfCode(Number(value))]];
      return [[option, typeof value === "bigint" ? Number(value) : value]];
    });
    return { name, ...Object.fromEntries(values) };
  });
}
