// A run with a signal pauses its planning. That must let an abort in, and change nothing else.
import * as tw from "tilewise";
import { expect, test } from "vitest";

import { failure } from "../support/cells.js";

function longChain(start) {
  let x = start;
  for (let step = 0; step < 4000; step++) x = x.add(1);
  return x;
}

function manyCalls() {
  const increment = tw.delayed((value) => value + 1);
  return Array.from({ length: 60_000 }, (_, index) => increment(index));
}

test.each([
  ["many calls", manyCalls],
  ["many operations", () => longChain(tw.ones(3))],
  ["many regions", () => tw.random.uniform([2e6, 2e6]).sum()],
  ["many chunks", () => tw.ones([3000, 3000], { chunks: 10 }).mapBlocks((block) => block)],
])("a timer aborts the planning of %s", async (_, make) => {
  const values = make();
  let isPlanned = false;
  const progress = () => (isPlanned = true);
  const error = await failure(() => tw.compute(values, { signal: AbortSignal.timeout(1), progress }));
  expect([error.code, isPlanned]).toEqual(["ABORTED", false]);
});

test("captures, arguments and persisted arrays are those of the call, though planning pauses", async () => {
  const { signal } = new AbortController();
  const persisted = await tw.ones(3).persist();
  const cells = Float64Array.of(5);
  let factor = 2;
  const scaled = longChain(persisted).mapBlocks(({ data }) => data.map((value) => value * factor));
  const last = tw.delayed((given) => given.cells[0] * factor)({ cells });
  const running = tw.compute([last, scaled.sum()], { signal });
  factor = 0;
  cells.fill(0);
  await persisted.release();
  const [product, total] = await running;
  expect([product, total.get()]).toEqual([10, 3 * 4001 * 2]);
});
