// Dense arrays with random schemas and histories, which TileDB-Py writes and reads. The Python files beside this one
// do the work.
import { createHash } from "node:crypto";

import fc from "fast-check";

import type { Cells } from "../cells.js";
import { Dice } from "../expressions.js";
import { python } from "../python.js";
import { freshPath } from "../scripts.js";

/** The lowest and the highest coordinate on each axis. */
export type Box = [low: bigint, high: bigint][];

export type Timestamp = number | [start: number, end: number] | undefined;

export interface StoredArray {
  readonly uri: string;
  /** The box that every write falls in. */
  readonly area: Box;
  /** The times of its writes and changes of schema, in order. */
  readonly times: number[];
  /** The times that several overlapping fragments share. */
  readonly overlappingTies: number[];
  /** Its schema and what was done to it, for the message of a failure. */
  readonly log: string[];
}

export interface Version {
  readonly attributes: { name: string; dtype: string }[];
  /** The current domain, if there is one. */
  readonly domain: Box;
  readonly written: Box | undefined;
}

const parseBox = (box: string[][]): Box => box.map(([low, high]) => [BigInt(low), BigInt(high)]);

export const shapeOf = (box: Box) => box.map(([low, high]) => Number(high - low) + 1);

/** A seed for one round of one test, which `TEST_SEED` changes. */
export const seedFor = (name: string, round = 0) =>
  Buffer.from(`${name} ${round}`).reduce(
    (hash, byte) => (Math.imul(hash, 31) + byte) >>> 0,
    fc.readConfigureGlobal().seed,
  );

/** Dice with enough rolls for some dozens of reads. */
export function diceFor(seed: number | string): Dice {
  const bytes = createHash("shake256", { outputLength: 4096 }).update(String(seed)).digest();
  return new Dice(Array.from({ length: bytes.length / 4 }, (_, roll) => bytes.readUInt32LE(4 * roll)));
}

/**
 * @param wanted The parts of the schema that are not left to chance, as `random_layout` in schemas.py names them.
 * @param steps Methods of `History` in histories.py, with spaces between them.
 */
export async function makeArray(seed: number, wanted: object, steps: string): Promise<StoredArray> {
  const uri = freshPath();
  const made = await python(
    `
    from dense import histories, queries
    result = histories.make(uri, seed, wanted, steps.split())`,
    { uri, seed, wanted, steps },
  );
  return { ...made, uri, area: parseBox(made.area) };
}

export async function describeVersion(uri: string, timestamp: Timestamp): Promise<Version> {
  const { attributes, domain, written } = await python("result = queries.describe(uri, timestamp)", {
    uri,
    timestamp: timestamp ?? null,
  });
  return { attributes, domain: parseBox(domain), written: written ? parseBox(written) : undefined };
}

/** One attribute at every so many coordinates of a box, as TileDB-Py reads it. Validity is 0 for a null. */
export function expectedCells(
  uri: string,
  timestamp: Timestamp,
  name: string,
  box: Box,
  steps = box.map(() => 1),
): Promise<{ values: Cells; validity: Cells }> {
  const values = { uri, timestamp: timestamp ?? null, name, box, steps };
  return python("result = queries.read(uri, timestamp, name, box, steps)", values);
}
