import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import {
  cells,
  edgeValues,
  expectArray,
  expectCells,
  expectPiecesWithinTasks,
  failure,
  lazy,
  pieceBytes,
  plainDTypes,
  widestOperation,
  withReport,
  type Cells,
} from "../support/cells.js";
import { snake } from "../support/expressions.js";
import { python } from "../support/python.js";
import { runScript } from "../support/scripts.js";

const words = (text: string) => text.trim().split(/\s+/);
const roundedUnary = words(
  "exp expm1 log log1p log2 log10 sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh",
);
const roundedBinary = words("pow atan2 hypot logaddexp");
const exactUnary =
  words(`abs negative positive sign square reciprocal sqrt ceil floor trunc round isfinite isinf isnan
  signbit logicalNot bitwiseInvert real imag conj`);
const exactBinary =
  words(`add subtract multiply divide floorDivide remainder maximum minimum copysign nextafter equal notEqual
  less lessEqual greater greaterEqual logicalAnd logicalOr logicalXor bitwiseAnd bitwiseOr bitwiseXor bitwiseLeftShift
  bitwiseRightShift`);

function toleranceOf(name: string) {
  if (name === "logaddexp") return { ulps: 16, absolute: 1e-37 };
  // Which zero wins a tie differs between NumPy's own loops.
  return {
    ulps: [...roundedUnary, ...roundedBinary].includes(name) ? 6 : 0,
    ignoreZeroSign: /^m..imum$|clip/.test(name),
  };
}

const column = (dtype: string, values = edgeValues(dtype)) => cells(dtype, values, [values.length, 1]);
const row = (dtype: string, values = edgeValues(dtype)) => cells(dtype, values);
const describeOperand = (operand) => operand?.dtype ?? String(operand?.$float ?? operand);
const toArgument = (operand) =>
  operand?.data ? lazy(operand) : operand?.$float ? tw.float(Number(operand.$float)) : operand;

/** Each case must give NumPy's result, or fail where NumPy does. At least `leastResults` must have a result. */
async function agreeWithNumPy(name: string, cases: unknown[][], leastResults = cases.length / 5) {
  const expected = await python(
    `
    import re
    function = getattr(np, re.sub("[A-Z]", lambda letter: "_" + letter[0].lower(), name))

    def attempt(operands):
        try:
            value = function(*operands)
        except (TypeError, ValueError, OverflowError):
            return None
        if value.dtype != np.float16:
            return value
        return function(*(np.float32(item) if isinstance(item, np.ndarray) else item for item in operands))

    result = [attempt(operands) for operands in cases]
    `,
    { name, cases },
  );
  expect(expected.filter(Boolean).length, "cases with a result").toBeGreaterThanOrEqual(leastResults);
  const build = (operands) => tw[name](...operands.map(toArgument));
  const valid = cases.map((operands, index) => expected[index] && build(operands));
  const computed = await tw.compute(valid, { scheduler: "sync" });
  for (const [index, operands] of cases.entries()) {
    const label = `${name}(${operands.map(describeOperand).join(", ")})`;
    if (expected[index])
      expectCells(valid[index], computed[index], expected[index], toleranceOf(name), label);
    else
      await expect(async () => build(operands).compute({ scheduler: "sync" }), label).rejects.toThrow(
        tw.TilewiseError,
      );
  }
}

describe("every function agrees with NumPy on the edge values of every dtype", () => {
  test.each([...exactUnary, ...roundedUnary])("%s", async (name) => {
    // What an integer's reciprocal of zero is, C does not say.
    const values = (dtype) =>
      edgeValues(dtype).filter((value) => name !== "reciprocal" || dtype.startsWith("float") || value != 0);
    await agreeWithNumPy(
      name,
      plainDTypes.map((dtype) => [row(dtype, values(dtype))]),
    );
  });

  test.each([...exactBinary, ...roundedBinary])("%s", async (name) => {
    const pairs = plainDTypes.flatMap((first) => plainDTypes.map((second) => [column(first), row(second)]));
    const withoutNegatives = pairs.map(([first, second]) => [
      first,
      cells(
        second.dtype,
        second.data.filter((value) => value >= 0),
      ),
    ]);
    await agreeWithNumPy(name, name === "pow" ? [...pairs, ...withoutNegatives] : pairs);
  });

  const scalars = [true, 0, 1, 2, -1, 200, 70000, 2n ** 63n, 0.5, -2.5, NaN, { $float: "10" }];

  test.each([...exactBinary, ...roundedBinary])("%s with weak scalars", async (name) => {
    // NumPy converts a logical function's scalar to int64 first, and takes a power of 0.5 for a square root.
    const usable = scalars.filter(
      (scalar) =>
        !(name.startsWith("logical") && scalar === 2n ** 63n) && !(name === "pow" && scalar === 0.5),
    );
    const cases = plainDTypes.flatMap((dtype) =>
      usable.flatMap((scalar) => [
        [row(dtype), scalar],
        [scalar, row(dtype)],
      ]),
    );
    const overflowsInNumPy = (operands) =>
      /equal|less|greater/i.test(name) &&
      operands.includes(2n ** 63n) &&
      operands.some((item) => item.dtype === "bool");
    await agreeWithNumPy(
      name,
      cases.filter((operands) => !overflowsInNumPy(operands)),
    );
  });

  test("where", async () => {
    const condition = cells("float32", [0, NaN, 2], [3, 1, 1]);
    const pairs = plainDTypes.flatMap((first) =>
      plainDTypes.map((second) => [condition, column(first), row(second)]),
    );
    const withScalars = plainDTypes.flatMap((dtype) =>
      [true, 7, 0.5].map((scalar) => [condition, row(dtype), scalar]),
    );
    await agreeWithNumPy("where", [...pairs, ...withScalars]);
  });

  test("clip", async () => {
    const limits = [
      [1, 7],
      [null, 2.5],
      [3, null],
      [-1000, 1000],
      [NaN, 1],
      [7, 1],
      [column("int16", [-2, 5]), 100],
    ];
    await agreeWithNumPy(
      "clip",
      plainDTypes.flatMap((dtype) => limits.map((pair) => [row(dtype), ...pair])),
    );
    expect(await tw.clip([1, 5, 9], { min: 2, max: 6 }).toArray()).toEqual([2, 5, 6]);
  });

  test("astype takes the standard's option", async () => {
    expect(await tw.asarray([1.5]).astype("int8", { copy: false }).toArray()).toEqual([1]);
  });

  test("astype", async () => {
    // C leaves the conversion of a float that does not fit undefined.
    const values = (from, to) =>
      from.startsWith("float") && to.includes("int")
        ? [0, -0, 0.9, 1.5, 2.5, 100.99, to.startsWith("u") ? -0.9 : -127.9]
        : edgeValues(from);
    const cases = plainDTypes.flatMap((from) => plainDTypes.map((to) => [row(from, values(from, to)), to]));
    const expected = await python("result = [values.astype(dtype) for values, dtype in cases]", { cases });
    for (const [index, [values, to]] of cases.entries())
      await expectArray(lazy(values).astype(to), expected[index], { scheduler: "sync" });
  });
});

describe("over several pieces and tasks", () => {
  /** The cells of a short array, repeated to fill three pieces. No piece starts where the cells do. */
  function repeated({ dtype, data }: Cells): Cells {
    const length = (2 * pieceBytes) / 8 + 1001;
    const long = new data.constructor(length);
    for (let start = 0; start < length; start += data.length)
      long.set(data.subarray(0, length - start), start);
    return { dtype, shape: [length], data: long };
  }

  const operandCounts = [
    ...[...exactUnary, ...roundedUnary].map((name) => [name, 1] as const),
    ...[...exactBinary, ...roundedBinary].map((name) => [name, 2] as const),
    ...["where", "clip"].map((name) => [name, 3] as const),
  ];

  test.each(operandCounts)("%s agrees with NumPy", async (name, count) => {
    const dtype = /bitwise/.test(name) ? "int64" : "float64";
    const edges = edgeValues(dtype);
    const pairs = edges.flatMap((first) => edges.map((second) => [first, second, edges[9]]));
    const operands = Array.from({ length: count }, (_, place) =>
      cells(
        dtype,
        pairs.map((pair) => pair[place]),
      ),
    );
    const expected = await python(`result = np.${snake(name)}(*operands)`, { operands });
    const array = tw[name](...operands.map((operand) => lazy(repeated(operand))));
    const [computed, report] = await withReport(array, { scheduler: "sync" });
    expectCells(array, computed, repeated(expected), toleranceOf(name));
    expect(widestOperation(report), "tasks").toBeGreaterThan(2);
  });

  test("a chain through views agrees with NumPy where each task has several pieces", async () => {
    // A task takes a 64th of its stage, so it has a second piece only in a stage of 256 MiB.
    const [rows, columns] = [6007, 6101].map((length) => tw.arange(length).astype("float64"));
    const grid = rows.slice("::-1, None").mul(7).add(columns);
    const array = tw.maximum(grid.T.slice("1:, ::-1"), 9000).mul(3).astype("int64").astype("uint8");
    const expected = await python(`
      grid = np.arange(6007)[::-1, None] * 7 + np.arange(6101)
      result = (np.maximum(grid.T[1:, ::-1], 9000) * 3).astype("uint8")
      del grid`);
    const [computed, report] = await withReport(array);
    expectCells(array, computed, expected);
    expectPiecesWithinTasks(report, array.size * 8);
  });
});

describe("times", () => {
  const dtypes = [
    "datetime64[D]",
    "datetime64[s]",
    "datetime64[M]",
    "timedelta64[h]",
    "timedelta64[ms]",
    "timedelta64[Y]",
  ];
  const others = [row("int32", [-7, 0, 1, 3]), row("float64", [NaN, -1.5, 0, 0.3, 4]), 3, 0.5];

  test.each(words("add subtract multiply divide floorDivide remainder maximum minimum less greaterEqual"))(
    "%s",
    async (name) => {
      const pairs = dtypes.flatMap((first) => dtypes.map((second) => [column(first), row(second)]));
      const mixed = dtypes.flatMap((dtype) =>
        others.flatMap((other) => [
          [column(dtype), other],
          [other, column(dtype)],
        ]),
      );
      // NumPy has a remainder for only five of these cases.
      await agreeWithNumPy(name, [...pairs, ...mixed], 5);
    },
  );

  test.each(["equal", "notEqual"])("%s", async (name) => {
    await agreeWithNumPy(
      name,
      dtypes.flatMap((dtype) => [
        [column(dtype), row(dtype)],
        [column(dtype), row("datetime64[h]")],
      ]),
    );
  });

  test.each(words("negative positive abs isnan isfinite isinf"))("%s", async (name) => {
    await agreeWithNumPy(
      name,
      dtypes.map((dtype) => [row(dtype)]),
    );
  });

  test.each(["datetime64", "timedelta64"])("%s changes units as NumPy's does", async (kind) => {
    const units = words("Y M W D h s us").map((unit) => `${kind}[${unit}]`);
    const values = [
      ...edgeValues(kind),
      ...Array.from({ length: 3000 }, (_, index) => BigInt(index * 61 - 90000)),
    ];
    const cases = units.flatMap((from) => units.map((to) => [row(from, values), to]));
    const expected = await python("result = [values.astype(dtype) for values, dtype in cases]", { cases });
    for (const [index, [given, to]] of cases.entries())
      await expectArray(
        lazy(given).astype(to),
        expected[index],
        { scheduler: "sync" },
        {},
        `${given.dtype} to ${to}`,
      );
  });

  test("a Date is a datetime64[ms]", async () => {
    const days = tw.asarray([18262n, 18263n], { dtype: "datetime64[D]" });
    expect(await days.gt(new Date("2020-01-01T12:00:00Z")).toArray()).toEqual([false, true]);
    expect(days.sub(new Date(0)).dtype).toBe("timedelta64[ms]");
  });
});

test("results that have an exact value get it", async () => {
  const powers = Array.from({ length: 11 }, (_, exponent) => exponent);
  for (const dtype of ["float32", "float64"] as const) {
    const array = (values) => tw.asarray(values, { dtype });
    expect(await tw.log10(array(powers.map((exponent) => 10 ** exponent))).toArray(), dtype).toEqual(powers);
    expect(await tw.log2(array(powers.map((exponent) => 2 ** exponent))).toArray(), dtype).toEqual(powers);
    for (const base of [2, 3, -5, 10])
      expect(await tw.pow(base, array(powers)).toArray(), dtype).toEqual(
        powers.map((exponent) => Math.round(base ** exponent)),
      );
    expect(await tw.pow(array([4, 9, 16, 25, 100]), 0.5).toArray(), dtype).toEqual([2, 3, 4, 5, 10]);
    expect(await tw.hypot(array([3, 5, 8, 20]), array([4, 12, 15, 21])).toArray(), dtype).toEqual([
      5, 13, 17, 29,
    ]);
    expect(
      await tw
        .compute([tw.exp(array(0)), tw.cos(array(0)), tw.cosh(array(0))])
        .then((all) => all.map((one) => one.get())),
    ).toEqual([1, 1, 1]);
  }
});

test.each(["float32", "float64"] as const)("no sine or cosine of %s passes 1", async (dtype) => {
  const nearPeaks = tw
    .arange(1e6)
    .mul(Math.PI / 2)
    .astype(dtype);
  expect(await tw.maximum(tw.sin(nearPeaks).abs(), tw.cos(nearPeaks).abs()).max().item()).toBe(1);
  expect(await tw.sin(tw.asarray(Math.PI / 2, { dtype })).item()).toBe(1);
});

test("with no array to decide, numbers make float64 and bigints int64", async () => {
  expect([tw.add(1, 2).dtype, tw.add(1n, 2n).dtype, tw.sin(1).dtype, tw.where(true, 1, 2).dtype]).toEqual([
    "float64",
    "int64",
    "float64",
    "float64",
  ]);
  expect(await tw.add(1n, 2n).item()).toBe(3n);
});

test("an integer array wraps unless the scalar is marked as a float", async () => {
  const bytes = tw.asarray(Uint8Array.of(100));
  expect(await bytes.mul(10).toArray()).toEqual([232]);
  expect(await bytes.mul(tw.float(10)).toArray()).toEqual([1000]);
  expect((await failure(() => bytes.add(300))).message).toMatch(/300 does not fit uint8/);
});

test("a value does not depend on its place in a vector", async () => {
  const x = tw.random.uniform([1003], { seed: 1 }).mul(20);
  const whole = (await tw.sin(tw.exp(x)).compute()).data;
  for (const start of [1, 2, 997, 1002])
    expect((await tw.sin(tw.exp(x.slice({ start }))).compute()).data).toEqual(whole.slice(start));
});

test("every instruction set gives the same exact results", async () => {
  const source = `
    const x = tw.random.uniform([700, 1301], { seed: 5 }).sub(0.5);
    const values = [x.mul(x).add(x).sum(), x.var({ axis: 0 }).max(), x.argmin(), tw.round(x.mul(99)).astype("int8").sum()];
    console.log((await tw.compute(values)).map((value) => value.get()).join(), (await tw.sin(x).mean().item()).toFixed(12));`;
  const [best, ...others] = await Promise.all(
    ["", "avx2", "baseline"].map((set) => runScript(source, { env: { ...process.env, TILEWISE_SIMD: set } })),
  );
  expect(others).toEqual([best, best]);
});
