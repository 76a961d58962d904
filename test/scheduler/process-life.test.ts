// How a script that uses the library behaves as a process.
import { setTimeout as delay } from "node:timers/promises";

import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { freshPath, runScript, start, startScript } from "../support/scripts.js";

const endless = "tw.sin(tw.random.uniform([2 ** 36])).sum()";

describe.each(["threads", "processes", "sync"])("on %s", (scheduler) => {
  test("a script ends by itself", async () => {
    const source = `
      tw.configure({ scheduler: "${scheduler}" });
      const { uri } = await tw.ones([1000, 1000]).toTileDB(${JSON.stringify(freshPath())});
      console.log(await (await tw.fromTileDB(uri)).sum().item());`;
    expect(await runScript(source)).toBe("1000000");
  });

  test("Ctrl-C ends a script that has used libtiledb", async () => {
    const { child, printed, ended } = startScript(`
      tw.configure({ scheduler: "${scheduler}" });
      await tw.ones(9).toTileDB(${JSON.stringify(freshPath())});
      await ${endless}.item({ progress: ({ done }) => done > 0 && console.log("running") });`);
    await printed("running");
    child.kill("SIGINT");
    expect((await ended).signal).toBe("SIGINT");
  });

  test("process.exit in mid-run exits with its code", async () => {
    const source = `
      const x = await tw.fromTileDB((await tw.ones([2000, 2000]).toTileDB(${JSON.stringify(freshPath())})).uri);
      setTimeout(() => process.exit(7), 300);
      for (;;) await Promise.all([x.sum().item({ scheduler: "${scheduler}" }), tw.fromTileDB("missing").catch(() => {})]);`;
    expect(await startScript(source).ended).toMatchObject({ code: 7, stderr: "" });
  });
});

test("the event loop turns while tasks run", async () => {
  const stop = new AbortController();
  const run = tw
    .sin(tw.random.uniform([2 ** 36]))
    .sum()
    .item({ signal: stop.signal });
  for (let turn = 0; turn < 20; turn++) await delay(5);
  stop.abort();
  await expect(run).rejects.toMatchObject({ code: "ABORTED" });
});

test("workers start under node --eval", async () => {
  const source =
    'import * as tw from "tilewise"; for (const scheduler of ["threads", "processes"]) console.log(await tw.ones(3).sum().item({ scheduler }));';
  expect(await start(process.execPath, ["--input-type=module", "--eval", source]).ended).toMatchObject({
    code: 0,
    stdout: "3\n3\n",
  });
});

test.each([
  [[], "undefined"],
  [["--expose-gc"], "function"],
])("collecting garbage early leaves later contexts as they were, with flags %j", async (flags, type) => {
  const source = `
    import { runInNewContext } from "node:vm";
    await tw.ones([2048, 2048]).mapBlocks((block) => block).sum().item({ scheduler: "sync" });
    console.log(runInNewContext("typeof gc"), typeof gc);`;
  expect(await runScript(source, { flags })).toBe(`${type} ${type}`);
});
