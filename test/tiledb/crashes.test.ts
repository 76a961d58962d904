// Real writers, killed with SIGKILL at the steps of a write in turn.
import { cpSync, existsSync, readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import * as tw from "tilewise";
import { expect, test } from "vitest";

import { outcomesOf, sweepMoments } from "../support/effort.js";
import { python } from "../support/python.js";
import { dyingAt, freshFolder, freshPath, start, startScript } from "../support/scripts.js";

const cellCount = 400_000;
const small = { memoryLimit: "4MiB", scheduler: "sync", tile: 2 ** 13 } as const;

/** The distinct values in the array, as each reader sees them. */
async function seen(uri: string) {
  if (!existsSync(uri)) return "nothing";
  const { data } = await (await tw.fromTileDB(uri)).compute();
  const ours = `${data.length}: ${[...new Set(data)].join()}`;
  const theirs = await python(
    `
    with tiledb.open(uri) as array:
        current = array.schema.current_domain
        cells = array[:] if current.is_empty else array[: int(current.ndrectangle.range(0)[1]) + 1]
    result = f"{len(cells)}: {','.join(str(int(value)) for value in np.unique(cells))}"
    `,
    { uri },
  );
  expect(theirs).toBe(ours);
  return ours;
}

test.each([
  ["create", undefined, {}, "nothing", `${cellCount}: 2`],
  ["update", {}, { ifExists: "update" }, `${cellCount}: 1`, `${cellCount}: 2`],
  ["replace", {}, { ifExists: "replace" }, `${cellCount}: 1`, `${cellCount}: 2`],
  [
    "append",
    { maxShape: [null] },
    { ifExists: "update", offset: cellCount },
    `${cellCount}: 1`,
    `${2 * cellCount}: 1,2`,
  ],
])("%s is all or nothing, and vacuum clears what is left", async (_name, first, options, before, after) => {
  const model = freshFolder();
  if (first) await tw.ones(cellCount).toTileDB(join(model, "array"), { tile: small.tile, ...first });
  const attempts = await sweepMoments(16, async (moment) => {
    const folder = freshPath();
    const uri = join(folder, "array");
    cpSync(model, folder, { recursive: true });
    const write = `await tw.full([${cellCount}], 2).toTileDB(${JSON.stringify(uri)}, { ...${JSON.stringify({ ...small, ...options })}, progress: step });`;
    const { signal, code, stderr } = await startScript(dyingAt(moment) + write).ended;
    const wasKilled = signal === "SIGKILL";
    expect({ code, stderr }).toEqual({ code: wasKilled ? null : 0, stderr: "" });

    const found = await seen(uri);
    expect(wasKilled ? [before, after] : [after]).toContain(found);
    await tw.vacuum(uri);
    expect([found, after]).toContain(await seen(uri));
    expect(readdirSync(folder, { recursive: true }).filter((name) => name.includes(".tilewise"))).toEqual([]);
    if (existsSync(uri))
      expect(readdirSync(join(uri, "__fragments"))).toHaveLength(
        (await (await tw.openArray(uri)).fragments()).length,
      );
    return { wasInterrupted: wasKilled, outcome: found };
  });
  expect(outcomesOf(attempts.filter(({ wasInterrupted }) => wasInterrupted))).toEqual([before, after]);
});

test.each(["update", "replace"])(
  "a reader never sees part of a %s, however it is timed",
  async (ifExists) => {
    const { uri } = await tw.zeros(cellCount).toTileDB(freshPath(), small);
    const { child, printed, ended } = startScript(`
    for (let value = 1; ; value++) {
      await tw.full([${cellCount}], value).toTileDB(${JSON.stringify(uri)}, ${JSON.stringify({ ...small, scheduler: "threads", workers: 1, ifExists })});
      console.log("written");
    }`);
    await printed("written");
    const ranges = await python(
      `
    import time
    result = set()
    deadline = time.time() + 60
    while len(result) < 8 and time.time() < deadline:
        try:
            with tiledb.open(uri) as array:
                cells = array[:]
        except tiledb.TileDBError:
            assert replaces  # The files that it had opened have gone.
            continue
        result.add((float(cells.min()), float(cells.max())) if not np.isnan(cells).all() else (0, 0))
    result = list(result)
    `,
      { uri, replaces: ifExists === "replace" },
    );
    child.kill("SIGKILL");
    await ended;
    expect([ranges.length, ranges.filter(([low, high]) => low !== high)]).toEqual([8, []]);
    expect(await seen(uri)).toMatch(/^\d+: \d+$/);
  },
);

test.each(["error", "update", "replace"])(
  "vacuum leaves a live writer alone (ifExists: %s)",
  async (ifExists) => {
    const [uri, go] = [freshPath(), freshPath()];
    if (ifExists !== "error") await tw.ones(cellCount).toTileDB(uri, small);
    const { printed, ended } = startScript(`
    import { existsSync } from "node:fs";
    const wait = async (block, { index }) => {
      if (index[0] === 70) for (console.log("waiting"); !existsSync(${JSON.stringify(go)}); ) await new Promise((resolve) => setTimeout(resolve, 10));
      return block;
    };
    await tw.full([${cellCount}], 2, { chunks: 5000 }).mapBlocks(wait).toTileDB(${JSON.stringify(uri)}, ${JSON.stringify({ ...small, ifExists })});`);
    await printed("waiting");
    await tw.vacuum(uri).catch((error) => expect([ifExists, error.code]).toEqual(["error", "NOT_FOUND"]));
    writeFileSync(go, "");
    expect([(await ended).stderr, await seen(uri)]).toEqual(["", `${cellCount}: 2`]);
  },
);

test("a full disk is a clear error, and leaves the array as it was", async () => {
  const folder = freshFolder();
  const { uri } = await tw.ones(cellCount).toTileDB(join(folder, "array"));
  const [before, script] = [readdirSync(folder, { recursive: true }), freshPath(".mjs")];
  writeFileSync(
    script,
    `
    import * as tw from "tilewise";
    for (const ifExists of ["update", "replace"]) await tw.zeros(${cellCount}).toTileDB(${JSON.stringify(uri)}, { ifExists }).catch((error) => console.log(error.code));`,
  );
  expect(
    (await start("bash", ["-c", 'ulimit -f 1000; exec "$0" "$1"', process.execPath, script]).ended).stdout,
  ).toBe("DISK_FULL\nDISK_FULL\n");
  expect(readdirSync(folder, { recursive: true })).toEqual(before);
});

test("a journal cannot make vacuum reach outside the array", async () => {
  const folder = freshFolder();
  const { uri } = await tw.ones(2).toTileDB(join(folder, "array"));
  const staging = join(uri, ".tilewise-0123456789ab-1");
  cpSync(freshFolder(), staging, { recursive: true });
  writeFileSync(join(folder, "thesis"), "precious");
  writeFileSync(
    join(staging, "journal"),
    JSON.stringify({ format: 1, fragments: [{ from: "x", to: "__fragments/../../thesis" }], steps: [] }),
  );
  await tw.vacuum(uri);
  expect([readFileSync(join(folder, "thesis"), "utf8"), existsSync(staging)]).toEqual(["precious", false]);
});
