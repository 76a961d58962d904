// Symmetric and narrow matrix products take ways of their own.
import * as tw from "tilewise";
import { expect, test } from "vitest";

import { lazy, withReport } from "../support/cells.js";
import { expectNumPy, expectSameBits, numpy, storedAs } from "../support/numpy.js";

test.each(["float32", "float64", "int64"])(
  "products of %s with their own transposes agree with NumPy",
  async (dtype) => {
    const x = await numpy(`rng.integers(-9, 9, (3, 40, 25)).astype("${dtype}")`);
    const batch = lazy(x);
    const one = batch.at(1);
    const cases = {
      "x @ x.mT": batch.matmul(tw.matrixTranspose(batch)),
      "(x.mT * 2) @ (x * 2)": tw.matrixTranspose(batch).mul(2).matmul(batch.mul(2)),
      'np.einsum("aib,ajb->ij", x, x)': tw.einsum("aib,ajb->ij", batch, batch),
      'np.einsum("aik,bjk->aibj", x, x)': tw.einsum("aik,bjk->aibj", batch, batch),
      // These only look symmetric.
      "(x[1] * 2) @ (x[1] * 3).T": one.mul(2).matmul(one.mul(3).T),
      "(x[1] + 2) @ (x[1] - 2).T": one.add(2).matmul(one.sub(2).T),
      "x[1] @ x[2].T": one.matmul(batch.at(2).T),
      "x[1] @ x[1, ::-1].T": one.matmul(one.slice("::-1").T),
      "x[1, :25] @ x[1, :25]": one.slice(":25").matmul(one.slice(":25")),
    };
    for (const [text, array] of Object.entries(cases))
      await expectNumPy(array, text, { x }, { ignoreZeroSign: true });
  },
);

test("a symmetric product of several blocks computes those on and above the diagonal", async () => {
  const x = await numpy("rng.integers(-9, 9, (2300, 300)).astype('f4')");
  const stored = await storedAs(x, [500, 300]);
  const [product, other] = [stored.matmul(stored.T), stored.matmul(stored.T.add(1))];
  await expectNumPy(product, "x @ x.T", { x }, { ignoreZeroSign: true });
  await expectNumPy(product.slice("2000:, :10"), "x[2000:] @ x[:10].T", { x }, { ignoreZeroSign: true });
  const tasksOf = async (value) => (await withReport(value))[1].operations.matmul.tasks;
  expect([await tasksOf(product), await tasksOf(other)]).toEqual([6, 9]);
});

test("products of a persisted array and a vector take its blocks as they are", async () => {
  const x = await numpy("rng.random((300_001, 7))");
  const persisted = await (await storedAs(x, [33_333, 7])).persist();
  const forward = persisted.matmul(tw.arange(7).astype("float64"));
  const back = persisted.T.matmul(forward);
  await expectNumPy(back, "x.T @ (x @ np.arange(7))", { x }, { ulps: 2000 });
  await expectNumPy(persisted.slice("5:").matmul(tw.eye(7)), "x[5:]", { x });
  await expectSameBits(back, [{ scheduler: "processes" }, { memoryLimit: "24MiB", workers: 1 }]);
  persisted.release();
});

test("a weighted sum of many maps is shared among tasks", async () => {
  const total = tw.einsum("tij,t->ij", tw.random.uniform([600, 100, 100], { seed: 1 }), tw.ones([600]));
  expect((await withReport(total))[1].operations.matmul.tasks).toBeGreaterThan(3);
});
