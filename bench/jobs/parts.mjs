// What the tilewise jobs have in common.
/** @import * as tw from "tilewise" */

/**
 * @typedef {Record<"sq" | "tall" | "tall20" | "vec" | "six", tw.LazyArray<"float64">>
 *   & Record<"maps" | "series" | "short", tw.LazyArray<"float32">>
 *   & { lab: tw.LazyArray<"int32">, rgb: tw.LazyArray<"uint8">, geno: tw.LazyArray<"int8"> }} Arrays
 *
 * @typedef {object} Setting
 * @property {string} output A URI that does not exist yet.
 * @property {(usual: number) => number} steps How many steps a loop takes, given its usual number.
 *
 * @typedef {tw.LazyArray | tw.LazyArray[] | tw.WriteResult | number} Outcome What is lazy is then computed.
 * @typedef {(given: Arrays & Setting) => Outcome | Promise<Outcome>} Job
 */

/** @param {number} length */
export const range = (length) => Array.from({ length }, (_, index) => index);

/** @type {(x: tw.LazyArray, axis?: number) => number} */
export const lengthOf = (x, axis = 0) => x.shape.at(axis) ?? NaN;

/**
 * Positions that look random, and that positions.py repeats exactly.
 * @type {(count: number, below: number, seed?: number) => Int32Array}
 */
export function scattered(count, below, seed = 0) {
  const positions = new Int32Array(count);
  for (let index = 0; index < count; index++) {
    const first = Math.imul(index + 1 + 7919 * seed, 0x9e3779b1);
    const second = Math.imul(first ^ (first >>> 15), 0x85ebca6b);
    positions[index] = ((second ^ (second >>> 13)) >>> 0) % below;
  }
  return positions;
}

/** @type {(count: number, below: number) => [row: number, column: number][]} */
export function scatteredCells(count, below) {
  const columns = scattered(count, below, 2);
  return Array.from(scattered(count, below, 1), (row, index) => [row, columns[index] ?? 0]);
}

/** @type {(row: number, column: number, side: number) => string} */
export const square = (row, column, side) => `${row}:${row + side}, ${column}:${column + side}`;
