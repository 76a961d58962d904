import { invalid } from "./errors.js";

export const KiB = 2 ** 10;
export const MiB = 2 ** 20;
export const GiB = 2 ** 30;

const prefixes = "KMGTPE";

/** The bytes that text such as "512MiB" or "2 GB" stands for, if it is a size. */
export function readSize(text: string): number | undefined {
  const [, amount, prefix, binary] =
    /^\s*(\d{1,20}(?:\.\d{1,20})?)\s*(?:([KMGTPE])(i)?)?B\s*$/i.exec(text) ?? [];
  if (amount === undefined) return undefined;
  const power = prefix === undefined ? 0 : prefixes.indexOf(prefix.toUpperCase()) + 1;
  return Math.floor(Number(amount) * (binary ? 1024 : 1000) ** power);
}

export function checkSize(operation: string, parameter: string, value: unknown): number {
  const bytes = typeof value === "string" ? readSize(value) : value;
  if (typeof bytes === "number" && bytes >= 1) return Math.floor(Math.min(bytes, Number.MAX_SAFE_INTEGER));
  throw invalid(operation, parameter, 'a number of bytes above 0, or a size such as "512MiB"', value);
}

export function formatSize(bytes: number): string {
  let power = 0;
  while (bytes >= 1024 ** (power + 1) && power < prefixes.length) power++;
  if (power === 0) return `${Math.round(bytes)} B`;
  const amount = bytes / 1024 ** power;
  const digits = amount < 1000 ? 3 : 4;
  return `${Number(amount.toPrecision(digits))} ${prefixes.charAt(power - 1)}iB`;
}

export function formatShape(shape: readonly (number | null)[]): string {
  return `[${shape.map(String).join(", ")}]`;
}

/** A count with its noun, such as "1 task" or "2 tasks". */
export function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}
