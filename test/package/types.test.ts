// The compiler must work out the same dtypes as the library does.
import { writeFileSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import ts from "typescript";
import { expect, test } from "vitest";

import { elementwiseOperations } from "../../src/array/api/compositions/operations.js";
import { reductions } from "../../src/array/api/compositions/reductions.js";
import { dtypes, isTime } from "../../src/core/dtypes.js";
import { plainDTypes } from "../support/cells.js";
import { isLong } from "../support/effort.js";
import { checkout, freshPath, start } from "../support/scripts.js";

const array = (dtype) => `tw.ones(1, { dtype: "${dtype}" })`;

const expressions = [
  ...plainDTypes.flatMap((dtype) =>
    [
      "add(1)",
      "mul(0.5)",
      "add(1n)",
      "mul(tw.float(2))",
      "div(2)",
      "mod(true)",
      "sqrt()",
      "gt(0)",
      "sum()",
      "mean()",
      "std()",
      "max()",
      "argmin()",
      "T",
      "sub(1)",
      "pow(2)",
      "abs()",
      "exp()",
      "log()",
      "matmul([1n])",
    ].map((call) => `${array(dtype)}.${call}`),
  ),
  ...[
    "[[1], [2]]",
    "[1n]",
    "[true]",
    "new Int16Array(1)",
    "new Date()",
    "tw.ndarray(new Float32Array(1))",
    '[1], { dtype: "uint8" }',
  ].map((data) => `tw.asarray(${data})`),
  ...[
    "tw.arange(3)",
    "tw.arange(3n)",
    "tw.full([], true)",
    "tw.random.uniform(1)",
    `tw.where(true, ${array("int8")}, 1)`,
    `tw.clip(${array("int8")}, 0, 1.5)`,
  ],
  ...["bool", "uint8", "int32", "float32"].flatMap((dtype) =>
    [
      "concat([x, y])",
      "stack([x, x, y])",
      "block([[x, x]])",
      "matmul(x, y)",
      "dot(x, [1])",
      'einsum("i,i", x, y)',
      "outer(x, x)",
      "reshape(x, [1, 1])",
      "pad(x, 1)",
      "repeat(x, 2)",
      "take(x, [0])",
      "sort(x)",
      "argsort(x)",
      "topk(x, 1)",
      "nonzero(x)[0]",
      "uniqueAll(x).values",
      "uniqueCounts(x).counts",
      "isin(x, y)",
      "cumulativeSum(x)",
      'nancumprod(x, { dtype: "int8" })',
      "diff(x)",
      "median(x)",
      "quantile(x, 0.5)",
      "quantile(x, [0.5])",
      'nanquantile(x, [0], { method: "lower" })',
      "average(x, { weights: y })",
      "histogram(x)[0]",
      "histogram(x, { bins: 3 })[1]",
      "histogram(x, { weights: y })[0]",
      "histogram(x, { density: true })[0]",
      "bincount(y)",
      "bincount(y, { weights: x })",
      "cov(x)",
      "norm(x)",
      "trace(tw.diag(x))",
      "gradient(tw.tile(x, 2), { axis: 0 })",
      "groupBy(x, [0]).sum()",
      "groupBy(x, y).mean()",
      "groupBy(x, [0]).max()",
      "coarsen(tw.mean, x, [1])",
      "zerosLike(x)",
      "broadcastArrays(x, y)[1]",
      "meshgrid(x, y)[0]",
      "fmax(x, y)",
      "applyAlongAxis(() => 1n, 0, x)",
      "flip(x).with(0, 1)",
      "hstack([x, y])",
      "vstack([x, y])",
      "tensordot(x, y, 1)",
      "vecdot(x, y)",
      "round(x)",
      "where(x, x, y)",
      "average(x)",
      "ptp(tw.add(x, y))",
      "fullLike(x, 1)",
      "mapOverlap((block) => block, [x], { depth: 0 })",
      "reduction(x, (block) => block, (block) => block)",
    ].map((call) => `tw.${call.replace(/\bx\b/g, array(dtype)).replace(/\by\b/g, array("int16"))}`),
  ),
  "tw.zeros(1)",
  "tw.empty(1)",
  "tw.linspace(0, 1, 2)",
  "tw.eye(1)",
  "tw.random.normal(1)",
  "tw.random.integers(1, { high: 2 })",
  `tw.nansum(${array("uint8")})`,
  `${array("int8")}.sum({ dtype: "float32" })`,
];

const usage = `
const stored = await tw.fromTileDB("array");
if (stored.is("float32")) same<Float32Array<ArrayBuffer>>()((await stored.compute()).data, true);
same<bigint>()(await (await tw.fromTileDB("array", { dtype: "int64" })).sum().item(), true);
const [flags, { total }] = await tw.compute([stored.gt(0), { total: tw.ones(1).sum() }]);
same<[Uint8Array<ArrayBuffer>, number]>()([flags.data, total.get()] as [typeof flags.data, ReturnType<typeof total.get>], true);
export const general: tw.LazyArray[] = [tw.ones(1, { dtype: "int8" }), stored.add(stored)];
const measure = tw.delayed(async (text: string, parts: { sizes: number[] }) => ({ length: text.length + parts.sizes.length }));
const length = measure(tw.delayed("a"), { sizes: [1, tw.delayed(2).map((n) => n + 1)] }).get("length");
same<tw.Delayed<number>>()(length, true);
same<[number, string[]]>()(await tw.compute([length, [tw.delayed(String)(1)].map((one) => one)]), true);
same<bigint>()(await tw.delayed((block: tw.NdArray<BigInt64Array>) => block.get(0))(tw.arange(3n)).compute(), true);
same<"int8">()(tw.ones(1).mapBlocks(({ data }) => Int8Array.from(data), { dtype: "int8" }).dtype, true);
same<"float32">()(tw.mapBlocks((a, b, { index }) => a.data.map(() => Number(b.get(0)) + index.length), [tw.ones(1, { dtype: "float32" }), tw.arange(1n)]).dtype, true);
same<Int16Array<ArrayBuffer>>()((await (await tw.openArray("array")).read([[0, 1]], { attributes: { a: "int16" } })).a.data, true);
same<tw.Delayed<tw.WriteResult>>()(await stored.toTileDB("copy", { compute: false }), true);
same<"uint8">()((await tw.fromDelayed(length, { shape: [], dtype: "uint8" }).persist()).dtype, true);
// @ts-expect-error
measure(tw.delayed(1), { sizes: [] });
// @ts-expect-error
tw.ones(1).mapBlocks(({ data }) => Int8Array.from(data));
// @ts-expect-error
tw.ones(1, { dtype: "float16" });
// @ts-expect-error
stored.sum({ keepDims: true });
`;

/** An array of each dtype. A coarse and a fine unit stand for all the times. */
const times = ["datetime64[s]", "datetime64[ms]", "timedelta64[s]", "timedelta64[ms]"];
const arrayDTypes = [...dtypes.filter((dtype) => !isTime(dtype)), ...times];
const samples = Object.fromEntries(arrayDTypes.map((dtype) => [dtype, tw.ones(1, { dtype })]));
const arrays = arrayDTypes.map((dtype) => `of["${dtype}"]`);
const operands = [...arrays, "1", "0.5", "1n", "true"];
/** With no array beside them, these operands are declared to give int64, but give float64. */
const misdeclared = ["1, true", "true, 1"];
const hasTime = (text) => times.some((dtype) => text.includes(dtype));

/** Every call of the two tables. Operations that share a rule share their types, so one stands for all, except with times. */
function callsOfTables() {
  const calls = Object.keys(reductions).flatMap((name) => arrays.map((x) => `tw.${name}(${x})`));
  const seen = new Set();
  for (const [name, { arity, rule, times }] of Object.entries(elementwiseOperations)) {
    const lists = arity === 1 ? operands : operands.flatMap((x) => operands.map((y) => `${x}, ${y}`));
    const isFirst = isLong || arity === 1 || !seen.has(rule);
    if (arity === 2) seen.add(rule);
    for (const list of lists.filter((list) => !misdeclared.includes(list)))
      if (hasTime(list) ? times : isFirst) calls.push(`tw.${name}(${list})`);
  }
  return calls;
}

const dtypeOf = (text) => new Function("tw", "of", `return ${text}`)(tw, samples).dtype;

/** A line that compiles only if a call is declared to give its real dtype. There is none if its dtypes are refused. */
function checkOfCall(text) {
  try {
    const dtype = dtypeOf(text);
    // The compiler does not work out the unit of a time that is made from two, and declares every unit.
    const check = isTime(dtype) && text.includes(",") ? "among" : "same";
    return [`${check}<"${dtype}">()(${text}.dtype, true);`];
  } catch (error) {
    if (error.code === "DTYPE_MISMATCH") return [];
    throw error;
  }
}

test("results carry their dtype in their type", async () => {
  const ofTables = callsOfTables().flatMap(checkOfCall);
  expect(ofTables.length).toBeGreaterThan(3000);
  const checks = [
    ...ofTables,
    ...expressions.map((text) => `same<"${dtypeOf(text)}">()(${text}.dtype, true);`),
  ];
  const file = freshPath(".mts");
  const prelude = `import * as tw from "tilewise";
    declare const of: { [D in tw.DType]: tw.LazyArray<D> };
    declare function among<Expected>(): <Actual>(value: Actual, isAmong: [Expected] extends [Actual] ? true : false) => void;
    declare function same<Expected>(): <Actual>(value: Actual, isSame: [Actual, Expected] extends [Expected, Actual] ? true : false) => void;`;
  writeFileSync(file, [prelude, ...checks, usage].join("\n"));
  const flags = [
    "--noEmit",
    "--strict",
    // Checking the declaration files themselves takes most of the time. The test of the package does that too.
    ...(isLong ? [] : ["--skipLibCheck"]),
    "--module",
    "nodenext",
    "--target",
    "es2022",
    "--types",
    "node",
    "--typeRoots",
    join(checkout, "node_modules/@types"),
  ];
  const { stdout } = await start(process.execPath, [
    join(checkout, "node_modules/typescript/bin/tsc"),
    ...flags,
    file,
  ]).ended;
  const lines = [prelude, ...checks, usage].join("\n").split("\n");
  expect(stdout.replace(/^\S+?\((\d+),\d+\)/gm, (_, line) => lines[line - 1])).toBe("");
});

test("the exports are those that have been promised", () => {
  expect(Object.keys(tw).sort().join(" ")).toMatchSnapshot();
});

test("so are the types, which a chapter of src/array/api could export by accident", () => {
  const entry = join(checkout, "dist", "index.d.ts");
  const program = ts.createProgram([entry], { module: ts.ModuleKind.NodeNext, noLib: true, types: [] });
  const checker = program.getTypeChecker();
  const names = checker
    .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(entry)))
    .map(({ name }) => name);
  expect(
    names
      .filter((name) => !(name in tw))
      .sort()
      .join(" "),
  ).toMatchSnapshot();
});

test.each(["dask", "table", "sql"])("so are those of tilewise/%s", async (entry) => {
  expect(
    Object.keys(await import(join(checkout, "dist", "entries", `${entry}.js`)))
      .sort()
      .join(" "),
  ).toMatchSnapshot();
});
