import { writeFileSync } from "node:fs";
import { join } from "node:path";

import { expect, test } from "vitest";

import { checkout, freshPath, runScript, start } from "../support/scripts.js";

test("set-up names each missing tool and how to install it", async () => {
  const env = { ...process.env, PYTHON: "no-such-python", CXX: "no-such-compiler" };
  const { code, stderr } = await start(process.execPath, [join(checkout, "scripts", "setup.mjs")], { env })
    .ended;
  expect(code).toBe(1);
  expect(stderr).toMatch(
    /Python 3 with pip is needed.*Install it.*\nA C\+\+20 compiler is needed.*Install it/,
  );
});

test("a library that does not load is an error with a remedy", async () => {
  const source = 'await tw.fromTileDB("array").catch((error) => console.log(error.code, error.message));';
  const printed = await runScript(source, {
    env: { ...process.env, TILEWISE_LIBTILEDB: "/no/such/libtiledb.so" },
  });
  expect(printed).toMatch(/^SETUP .*libtiledb did not load.*TILEWISE_LIBTILEDB/);
});

test("so is an addon for another system", async () => {
  const source = "await tw.ones(1).sum().item().catch((error) => console.log(error.code, error.message));";
  const foreign = freshPath(".node");
  writeFileSync(foreign, "not for this machine");
  expect(await runScript(source, { env: { ...process.env, TILEWISE_ADDON: foreign } })).toMatch(
    /^SETUP .*did not load on \w+-\w+.*git URL/,
  );
});

test("importing starts nothing, and loads nothing native", async () => {
  const source = `for (const entry of ["dask", "table", "sql"]) await import("tilewise/" + entry);
    const { workers, sharedObjects, libuv } = process.report.getReport();
    console.log(workers.length, sharedObjects.filter((path) => /tilewise.node|libtiledb|duckdb|openblas|blosc/.test(path)).length, libuv.filter(({ type }) => type === "process").length);`;
  expect(await runScript(source)).toBe("0 0 0");
});
