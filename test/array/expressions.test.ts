import fc from "fast-check";
import * as tw from "tilewise";
import { test } from "vitest";

import { expectCells } from "../support/cells.js";
import { Caller } from "../support/calls.js";
import { adding, moving } from "../support/catalog.js";
import { dice, type Dice, Program, reduce, runs, steps } from "../support/expressions.js";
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
  for (const optimize of [true, false]) {
    const computed = await tw.compute(
      wanted.map(({ array, unmeasured }) => unmeasured ?? array),
      { optimize, ...options },
    );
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
}

test("random small programs agree with NumPy", async () => {
  const property = fc.asyncProperty(dice, async (given) => {
    const shape = () =>
      Array.from({ length: given.below(5) }, () => given.pick([0, 1, 1, 2, 3, 3, 4, 5, 5, 7, 8, 9, 12, 13]));
    await agreeWithNumPy(given, [shape(), shape()], 1, 10, { scheduler: given.pick(["sync", "threads"]) });
  });
  await fc.assert(property, runs(300));
}, 0);

test("random programs on arrays of many pieces and tasks agree with NumPy", async () => {
  const property = fc.asyncProperty(dice, async (given) => {
    const [shape, shortestTile] = given.pick([
      [[1100, 1201], 20],
      [[1300001], 900],
      [[90, 110, 130], 7],
      [[300000, 4], 300],
    ]);
    await agreeWithNumPy(given, [shape, shape], shortestTile, 6, {});
  });
  await fc.assert(property, runs(25));
}, 0);
