// Each function alone, against NumPy: the same values, or else both refuse.
import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { addValues, Caller, sizeOf } from "../support/calls.js";
import { adding, type Case, moving, rounding } from "../support/catalog.js";
import { cells, edgeValues, expectCells, plainDTypes } from "../support/cells.js";
import { dice, type Dice, Program, runs } from "../support/expressions.js";
import { python } from "../support/python.js";

const dtypes = [...plainDTypes, "float32", "float64", "float64", "datetime64[s]", "timedelta64[ms]"];

/** Small whole numbers, some of them missing. */
function tameValues(dtype: string) {
  const missing = dtype.startsWith("float") ? [NaN] : dtype.includes("time") ? [-(2n ** 63n)] : [];
  return [...(dtype.startsWith("u") ? [] : [-3, -1]), 0, 1, 2, 2, 3, 5, 8, 9, 12, ...missing];
}

interface Trial {
  valuesOf: (dtype: string) => any[];
  isExact: boolean;
  hidesLengths: boolean;
}

async function agrees(given: Dice, make: Case, { valuesOf, isExact, hidesLengths }: Trial) {
  const shape = Array.from({ length: given.pick([0, 1, 1, 2, 2, 2, 3, 3]) }, () =>
    given.pick([0, 1, 2, 3, 3, 4, 4, 5, 6, 7]),
  );
  const [dtype, program, phase] = [given.pick(dtypes), new Program(given, hidesLengths), given.below(1000)];
  const choices = valuesOf(dtype).slice(0, given.pick([Infinity, Infinity, -1]));
  const values = Array.from(
    { length: sizeOf(shape) },
    (_, cell) => choices[(((cell + phase) ** 2 * 7919) % 1009) % choices.length],
  );
  const call = make(new Caller(program, await addValues(program, cells(dtype, values, shape))));
  if (!call) return false;
  const label = `${call.code} of ${dtype} [${shape.join()}]: ${values.join()}\n`;
  const expected = await python(
    `${program.lines.join("\n")}
try:
    made = ${call.code}
    result = [np.asarray(item) for item in (made if isinstance(made, list | tuple) else [made])]
except (ValueError, TypeError, IndexError, ZeroDivisionError) as error:
    result = repr(error)`,
    program.values,
  );
  for (const optimize of hidesLengths ? [true] : [true, false]) {
    const attempt = async () => {
      const made = call.build();
      const arrays: any[] = made instanceof tw.LazyArray ? [made] : Object.values(made);
      return { arrays, computed: await tw.compute(arrays, { optimize, scheduler: "sync" }) };
    };
    const outcome = await attempt().catch((error: unknown) => error);
    if (typeof expected === "string") {
      expect(outcome instanceof tw.TilewiseError, `${label}${expected}`).toBe(true);
      expect((outcome as any).code, label).not.toBe("INTERNAL");
      return false;
    }
    // How many arrays there are must be known at once.
    if (hidesLengths && /^unstack: .*computeChunkSizes/.test((outcome as Error).message)) return false;
    if (outcome instanceof Error) throw new Error(label, { cause: outcome });
    const { arrays, computed } = outcome as any;
    expect(arrays, label).toHaveLength(expected.length);
    for (const [place, array] of arrays.entries()) {
      const tolerance = isExact ? {} : { ulps: 64, absolute: array.dtype === "float32" ? 1e-5 : 1e-12 };
      // An unknown length that turns out to be 1 is squeezed out, which its declared shape cannot foresee.
      const wasSqueezed = /squeeze|cov|corrcoef/.test(call.code) && array.ndim > computed[place].shape.length;
      const declared = wasSqueezed ? await array.computeChunkSizes() : array;
      expectCells(declared, computed[place], expected[place], { ...tolerance, ignoreZeroSign: true }, label);
    }
  }
  return true;
}

const kinds = [
  { kind: "on edge values", cases: moving, valuesOf: edgeValues, isExact: true },
  { kind: "exactly", cases: adding, valuesOf: tameValues, isExact: true },
  { kind: "but for rounding", cases: rounding, valuesOf: tameValues, isExact: false },
];

describe.each([
  { lengths: "known", hidesLengths: false, usualRuns: 30 },
  { lengths: "unknown", hidesLengths: true, usualRuns: 20 },
])("with $lengths lengths", ({ hidesLengths, usualRuns }) => {
  describe.each(kinds)("agrees with NumPy $kind", ({ cases, valuesOf, isExact }) => {
    test.each(Object.keys(cases))(
      "%s",
      async (name) => {
        let compared = 0;
        const property = fc.asyncProperty(dice, async (given) => {
          compared += Number(await agrees(given, cases[name], { valuesOf, isExact, hidesLengths }));
        });
        await fc.assert(
          property,
          runs(/slice|with|einsum|unstack|applyAlong/.test(name) ? 4 * usualRuns : usualRuns),
        );
        expect(compared).toBeGreaterThan(hidesLengths ? 0 : 2);
      },
      0,
    );
  });
});
