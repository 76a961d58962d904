// Large inputs that NumPy makes, and results that it judges.
import * as tw from "tilewise";
import { expect } from "vitest";

import { type Cells, expectArray, lazy, type Tolerance } from "./cells.js";
import { python } from "./python.js";
import { freshPath } from "./scripts.js";

/** The value of a NumPy expression, in which `rng` is a seeded generator and `swv` is `sliding_window_view`. */
export function numpy(expression: string, values: object = {}): Promise<Cells> {
  const lines = [
    `rng = np.random.default_rng(${process.env.TEST_SEED ?? 20261224})`,
    "swv = np.lib.stride_tricks.sliding_window_view",
    `with np.errstate(all="ignore"): result = np.array(${expression}, order="C")`,
  ];
  return python(lines.join("\n"), values);
}

export async function expectNumPy(
  array,
  expression: string,
  values: object,
  tolerance: Tolerance = {},
  options = {},
) {
  await expectArray(array, await numpy(expression, values), options, tolerance, expression);
}

/** The cells as a stored array. */
export async function storedAs(given: Cells, tile: number[], options = {}): Promise<any> {
  return tw.fromTileDB((await lazy(given).toTileDB(freshPath(), { tile, ...options })).uri);
}

/** Checks that no option of a run changes any bit of a result. */
export async function expectSameBits(array, variants: object[]) {
  const bytesOf = async (options = {}) => Buffer.from((await array.compute(options)).data.buffer);
  const usual = await bytesOf();
  for (const options of variants)
    expect(usual.equals(await bytesOf(options)), JSON.stringify(options)).toBe(true);
}
