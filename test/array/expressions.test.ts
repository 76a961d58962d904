import fc from "fast-check";
import * as tw from "tilewise";
import { expect, test } from "vitest";

import { expectCells, widestOperation, withReport } from "../support/cells.js";
import { Caller } from "../support/calls.js";
import { adding, moving } from "../support/catalog.js";
import { rounds, runs } from "../support/effort.js";
import { dice, type Dice, Program, reduce, steps } from "../support/expressions.js";
import { python } from "../support/python.js";

async function addStep(program: Program) {
  const [{ dice: given }, term] = [program, program.someTerm()];
  const choice = given.below(8);
  if (choice < 4 || term.array.size > 3e6 || term.array.ndim > 5)
    return given.pick(Object.values(steps))(program, term);
  if (choice < 7) return program.addCall(given.pick(Object.values(moving))(new Caller(program, term)));
  // Sums are exact only while their terms are small and whole.
  const small = program.define(tw.floor(term.array.mod(3)), `np.floor(${term.name} % 3)`);
  return program.addCall(
    given.pick(Object.entries(adding).filter(([name]) => name !== "histogram"))[1](
      new Caller(program, small),
    ),
  );
}

/** Checks a random program. Gives its counts of calls, and the tasks of its widest operation. */
async function agreeWithNumPy(
  given: Dice,
  shapes: number[][],
  shortestTile: number,
  longest: number,
  options: object,
) {
  const program = new Program(given);
  for (const shape of shapes) await program.addSource(shape, shortestTile);
  for (let left = given.between(1, longest); left > 0; left--) await addStep(program);
  const exact = [program.terms.at(-1), program.someTerm(), given.pick(program.terms)];
  reduce(program, program.someTerm(), given.pick(["mean", "var", "std"]));
  const wanted = [...exact, program.terms.at(-1)];

  const code = [...program.lines, `result = [${wanted.map(({ name }) => name).join()}]`].join("\n");
  const expected = await python(code, program.values);
  let tasks = Infinity;
  for (const optimize of [true, false]) {
    const [computed, report] = await withReport(
      wanted.map(({ array, unmeasured }) => unmeasured ?? array),
      { optimize, ...options },
    );
    tasks = Math.min(tasks, widestOperation(report));
    for (const [index, { array, name }] of wanted.entries()) {
      const rounding =
        index < exact.length ? {} : { ulps: array.dtype === "float32" ? 2 : 1e5, absolute: 1e-9 };
      expectCells(
        array,
        computed[index],
        expected[index],
        { ...rounding, ignoreZeroSign: true },
        `${name}, optimize ${optimize}, of\n${code}\n`,
      );
    }
  }
  return { ...program.calls, tasks };
}

test("random small programs agree with NumPy", async () => {
  const calls = { tried: 0, added: 0 };
  const property = fc.asyncProperty(dice, async (given) => {
    const shape = () =>
      Array.from({ length: given.below(5) }, () => given.pick([0, 1, 1, 2, 3, 3, 4, 5, 5, 7, 8, 9, 12, 13]));
    const { tried, added } = await agreeWithNumPy(given, [shape(), shape()], 1, 10, {
      scheduler: given.pick(["sync", "threads"]),
    });
    calls.tried += tried;
    calls.added += added;
  });
  await fc.assert(property, runs(80));
  // A call that is refused drops out of its program, and so is not compared.
  expect(calls.tried).toBeGreaterThan(rounds(80));
  expect(calls.added).toBeGreaterThan(0.6 * calls.tried);
}, 0);

test("random programs on arrays of many pieces and tasks agree with NumPy", async () => {
  const property = fc.asyncProperty(dice, async (given) => {
    const [shape, shortestTile] = given.pick([
      [[1100, 1201], 20],
      [[1300001], 900],
      [[90, 110, 130], 7],
      [[300000, 4], 300],
    ]);
    const { tasks } = await agreeWithNumPy(given, [shape, shape], shortestTile, 6, {});
    // A program that shrank its arrays to one task has been checked, but is not counted as a run.
    fc.pre(tasks > 1);
  });
  await fc.assert(property, { ...runs(4), maxSkipsPerRun: 2 });
}, 0);
