import { join } from "node:path";

import { expect, test } from "vitest";

import { checkout, runScript, start } from "../support/scripts.js";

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
