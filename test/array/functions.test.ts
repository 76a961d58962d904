// Each function alone, against NumPy: the same values, or else both refuse.
import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { addValues, type Call, Caller, sizeOf } from "../support/calls.js";
import { adding, type Case, moving, rounding } from "../support/catalog.js";
import {
  cells,
  edgeValues,
  expectCells,
  plainDTypes,
  type Tolerance,
  widestOperation,
  withReport,
} from "../support/cells.js";
import { isLong, runs } from "../support/effort.js";
import { dice, type Dice, Program } from "../support/expressions.js";
import { python } from "../support/python.js";
import { store } from "../support/stored.js";

const dtypes = [...plainDTypes, "float32", "float64", "float64", "datetime64[s]", "timedelta64[ms]"];

/** Small whole numbers, some of them missing. */
function tameValues(dtype: string) {
  const missing = dtype.startsWith("float") ? [NaN] : dtype.includes("time") ? [-(2n ** 63n)] : [];
  return [...(dtype.startsWith("u") ? [] : [-3, -1]), 0, 1, 2, 2, 3, 5, 8, 9, 12, ...missing];
}

interface Comparison {
  label: string;
  /** The settings of `optimize` to try. */
  optimizations: boolean[];
  toleranceOf: (dtype: string) => Tolerance;
}

/** Checks one call against NumPy. Gives the reports of its runs, or nothing if there were no values to compare. */
async function compare(program: Program, call: Call, { label, optimizations, toleranceOf }: Comparison) {
  const expected = await python(
    `${program.lines.join("\n")}
try:
    made = ${call.code}
    result = [np.asarray(item) for item in (made if isinstance(made, list | tuple) else [made])]
except (ValueError, TypeError, IndexError, ZeroDivisionError) as error:
    result = repr(error)`,
    program.values,
  );
  const reports: tw.Report[] = [];
  for (const optimize of optimizations) {
    const attempt = async () => {
      const made = call.build();
      const arrays: any[] = made instanceof tw.LazyArray ? [made] : Object.values(made);
      const [computed, report] = await withReport(arrays, { optimize, scheduler: "sync" });
      reports.push(report);
      return { arrays, computed };
    };
    const outcome = await attempt().catch((error: unknown) => error);
    if (typeof expected === "string") {
      expect(outcome, `${label}${expected}`).toBeInstanceOf(tw.TilewiseError);
      expect((outcome as any).code, label).not.toBe("INTERNAL");
      return undefined;
    }
    // How many arrays there are must be known at once.
    if (program.hidesLengths && /^unstack: .*computeChunkSizes/.test((outcome as Error).message))
      return undefined;
    if (outcome instanceof Error) throw new Error(label, { cause: outcome });
    const { arrays, computed } = outcome as any;
    expect(arrays, label).toHaveLength(expected.length);
    for (const [place, array] of arrays.entries()) {
      const tolerance = toleranceOf(array.dtype);
      // An unknown length that turns out to be 1 is squeezed out, which its declared shape cannot foresee.
      const wasSqueezed = /squeeze|cov|corrcoef/.test(call.code) && array.ndim > computed[place].shape.length;
      const declared = wasSqueezed ? await array.computeChunkSizes() : array;
      expectCells(declared, computed[place], expected[place], { ...tolerance, ignoreZeroSign: true }, label);
    }
  }
  return reports;
}

const exactly = () => ({});

async function compareSmall(given: Dice, make: Case, { valuesOf, isExact, hidesLengths }) {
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
  if (!call) return undefined;
  const label = `${call.code} of ${dtype} [${shape.join()}]: ${values.join()}\n`;
  const nearly = (result: string) => ({ ulps: 64, absolute: result === "float32" ? 1e-5 : 1e-12 });
  return compare(program, call, {
    label,
    optimizations: hidesLengths ? [true] : [true, false],
    toleranceOf: isExact ? exactly : nearly,
  });
}

/** With one seed for all, every function would meet the same few shapes and dtypes. */
const seedFor = (name: string) =>
  fc.readConfigureGlobal().seed + Object.keys({ ...moving, ...adding, ...rounding }).indexOf(name);

const kinds = [
  { kind: "on edge values", cases: moving, valuesOf: edgeValues, isExact: true },
  { kind: "exactly", cases: adding, valuesOf: tameValues, isExact: true },
  { kind: "but for rounding", cases: rounding, valuesOf: tameValues, isExact: false },
];

/** A call that is left out, or that both sides refuse, is not a run. A property fails if it meets too many of those. */
const comparisons = (usual: number) => ({ ...runs(usual), maxSkipsPerRun: 30 });

describe.each([
  { lengths: "known", hidesLengths: false, usualRuns: 6 },
  { lengths: "unknown", hidesLengths: true, usualRuns: 3 },
])("with $lengths lengths", ({ hidesLengths, usualRuns }) => {
  describe.each(kinds)("agrees with NumPy $kind", ({ cases, valuesOf, isExact }) => {
    test.each(Object.keys(cases))(
      "%s",
      async (name) => {
        const property = fc.asyncProperty(dice, async (given) => {
          const reports = await compareSmall(given, cases[name], { valuesOf, isExact, hidesLengths });
          fc.pre(reports !== undefined);
        });
        const hasManyForms = /slice|with|einsum|unstack|applyAlong/.test(name);
        await fc.assert(property, {
          ...comparisons(hasManyForms ? 4 * usualRuns : usualRuns),
          seed: seedFor(name),
        });
      },
      0,
    );
  });
});

/** Each shape has over 2^19 cells of 8 bytes, which is three pieces, and more than a routine takes in one block. */
const largeShapes = [
  { shape: [540_001], tile: [7001] },
  { shape: [701, 773], tile: [50, 97] },
  { shape: [135_001, 4], tile: [3001, 4] },
  { shape: [61, 83, 107], tile: [7, 20, 30] },
];

/** The shapes for functions that would take one task for those above, or give too large a result. */
const ownShapes = {
  diag: [{ shape: [751], tile: [50] }],
  diagonal: [{ shape: [2, 270_001, 2], tile: [2, 7001, 2] }],
  trace: [{ shape: [2, 270_001, 2], tile: [2, 7001, 2] }],
  applyAlongAxis: [{ shape: [1501, 3001], tile: [100, 3001] }],
};

const scattered = (cell: number) => (cell * 7919 + (cell % 1013) ** 2) % 100_003;

/** Values for large arrays, chosen so that the last cells of a sum or a product still depend on the first. */
const largeValues = {
  varied: (cell: number) => (scattered(cell) % 5003) - 9,
  small: (cell: number) => (scattered(cell) % 13) - 3,
  gappy: (cell: number) => (cell % 97 === 5 ? NaN : largeValues.small(cell)),
  signs: (cell: number) => (cell % 50_021 === 7 ? 2 : 1 - 2 * (scattered(cell) % 2)),
};

function largeValuesFor(name: string, given: Dice): keyof typeof largeValues {
  if (/prod/i.test(name)) return "signs";
  if (/nan/i.test(name)) return "gappy";
  return name in moving ? given.pick(["varied", "small"]) : "small";
}

const largeSources = new Map<string, any>();

/** A stored array that Python also holds, under the name that is returned. Each is made once. */
async function largeSource(given: Dice, functionName: string) {
  const valuesName = largeValuesFor(functionName, given);
  const { shape, tile } = given.pick<(typeof largeShapes)[0]>(ownShapes[functionName] ?? largeShapes);
  const dtype = isLong && valuesName !== "gappy" ? given.pick(["float64", "int64"]) : "float64";
  const name = [valuesName, dtype, ...shape].join("_");
  if (!largeSources.has(name)) {
    const values = new Float64Array(sizeOf(shape)).map((_, cell) => largeValues[valuesName](cell));
    const uri = await store(cells(dtype, values, shape), { tile });
    await python(`${name} = tiledb.open(uri)[:]["a"]`, { uri });
    largeSources.set(name, await tw.fromTileDB(uri));
  }
  return { name, array: largeSources.get(name).rechunk(given.chunks(shape)) };
}

describe.each(kinds)("over several pieces and tasks, agrees with NumPy $kind", ({ cases, isExact }) => {
  // NumPy adds along a column one cell at a time, so its own error grows with the length.
  const nearly = () => ({ ulps: 1e5, absolute: 1e-9 });

  test.each(Object.keys(cases))(
    "%s",
    async (name) => {
      const property = fc.asyncProperty(dice, async (given) => {
        const program = new Program(given);
        const source = await largeSource(given, name);
        const call = cases[name](new Caller(program, program.define(source.array, source.name)));
        if (!call) return fc.pre(false);
        const reports = await compare(program, call, {
          label: `${call.code} of ${source.name}`,
          optimizations: isLong ? [true, false] : [true],
          toleranceOf: isExact ? exactly : nearly,
        });
        fc.pre(reports !== undefined && widestOperation(reports[0]) > 1);
      });
      // A large call takes as long as thirty small ones, so their number grows more slowly with the effort.
      await fc.assert(property, { ...comparisons(isLong ? 0.2 : 1), seed: seedFor(name) });
    },
    0,
  );
});
