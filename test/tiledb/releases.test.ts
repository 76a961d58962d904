// What earlier releases have stored keeps opening, whole, and what their dead writers have left is still settled.
import { execFileSync } from "node:child_process";
import { cpSync, existsSync, mkdirSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createHash } from "node:crypto";
import { join } from "node:path";

import * as tw from "tilewise";
import { sql } from "tilewise/sql";
import { readTable, writeTable } from "tilewise/table";
import { describe, expect, test } from "vitest";

import { rowsOf } from "../support/rows.js";
import { checkout, freshFolder, freshPath } from "../support/scripts.js";

const update = { ifExists: "update" } as const;
const valuesAt = async (uri, options = {}) => (await tw.fromTileDB(uri, options)).toArray();
const flatAt = async (uri, options = {}) => (await valuesAt(uri, options)).flat().map(Number);
const upTo = (length: number) => Array.from({ length }, (_, index) => index);

function unpack(name: string): string {
  const folder = freshFolder();
  execFileSync("tar", ["-xzf", join(checkout, "test/fixtures/release-2d648d4.tar.gz"), "-C", folder]);
  return join(folder, "release-2d648d4", name);
}

async function tidy(uri, options = {}) {
  for (const mode of ["fragments", "commits", "fragment_meta", "array_meta"] as const) {
    await tw.consolidate(uri, { ...options, mode });
    await tw.vacuum(uri, { ...options, mode });
  }
}

describe("the arrays of release 2d648d4 open and take updates", () => {
  test("plain: 4 x 6, with one row overwritten", async () => {
    const uri = unpack("plain");
    const latest = upTo(24).fill(-1, 12, 18);
    expect([await flatAt(uri, { timestamp: 1000 }), await flatAt(uri)]).toEqual([upTo(24), latest]);
    await (await tw.fromTileDB(uri)).slice(":1").add(100).toTileDB(uri, update);
    await tidy(uri);
    expect(await flatAt(uri)).toEqual(latest.map((value, index) => (index < 6 ? value + 100 : value)));
  });

  test("grown: encrypted, and appended to once", async () => {
    const uri = unpack("grown");
    const options = { key: "0123456789abcdef0123456789abcdef" };
    const x = await tw.fromTileDB(uri, options);
    expect([x.shape, await flatAt(uri, options)]).toEqual([[4, 3], upTo(12)]);
    await x.add(12).toTileDB(uri, { ...options, ...update, offset: [4, 0] });
    await tidy(uri, options);
    expect(await flatAt(uri, options)).toEqual(upTo(24));
  });

  test("times: two dates", async () => {
    const uri = unpack("times");
    const x = await tw.fromTileDB(uri, { dtype: "datetime64[ms]" });
    expect(await flatAt(uri)).toEqual([0, 86_400_000]);
    await x.slice("::-1").toTileDB(uri, update);
    await tidy(uri);
    expect(await flatAt(uri)).toEqual([86_400_000, 0]);
  });

  test("rain: a sparse table with a null, and metadata", async () => {
    const uri = unpack("rain");
    const contents = async () => [
      rowsOf(await (await readTable(uri, { order: "row-major" })).compute()).map(String),
      await (await tw.openArray(uri)).getMetadata(),
    ];
    const rows = ["Bern,1,0", "Oslo,1,4.5", "Zürich,2,"];
    expect(await contents()).toEqual([rows, { unit: "mm" }]);
    const [station] = (await tw.openArray(uri)).schema.dimensions;
    const moved = sql(
      `SELECT * REPLACE ('Aarau' AS "${station.name}") FROM tiledb('${uri}') WHERE "${station.name}" = 'Oslo'`,
    );
    await writeTable(moved, uri, { ...update, metadata: { source: "gauge" } });
    await tidy(uri);
    expect(await contents()).toEqual([["Aarau,1,4.5", ...rows], { unit: "mm", source: "gauge" }]);
  });
});

describe("a journal of format 1", () => {
  const stagingName = ".tilewise-0123456789ab-1";
  const pathsIn = (uri, folder) =>
    readdirSync(join(uri, folder))
      .filter((name) => /^__\d/.test(name))
      .map((name) => `${folder}/${name}`);
  const arrival = (to) => ({ from: `array/${to}`, to });

  /** Leaves what version 0.1.0 would have, had it died after so many steps of bringing in the staged array's files. */
  function dieAfter(count: number, uri: string, staged: string, steps) {
    const staging = join(uri, stagingName);
    cpSync(staged, join(staging, "array"), { recursive: true });
    const fragments = pathsIn(staged, "__fragments").map(arrival);
    writeFileSync(join(staging, "journal"), JSON.stringify({ format: 1, fragments, steps }));
    for (const { from, to } of [...fragments, ...steps.slice(0, count)]) {
      mkdirSync(join(uri, to, ".."), { recursive: true });
      if (from) renameSync(join(staging, from), join(uri, to));
      else rmSync(join(uri, to), { recursive: true });
    }
  }

  async function stored(value: number) {
    const { uri } = await tw.full([1], value).toTileDB(freshPath());
    await (await tw.openArray(uri, { mode: "w" })).setMetadata({ value });
    return uri;
  }

  async function settled(uri) {
    await tw.vacuum(uri);
    const { value } = await (await tw.openArray(uri)).getMetadata();
    return [
      await valuesAt(uri),
      value,
      pathsIn(uri, "__fragments").length,
      existsSync(join(uri, stagingName)),
    ];
  }

  const replacing = (uri, staged) => [
    ...[...pathsIn(uri, "__schema"), "__meta", ...pathsIn(uri, "__commits")].map((to) => ({ to })),
    ...["__commits", "__meta", "__schema"].flatMap((folder) => pathsIn(staged, folder)).map(arrival),
    ...pathsIn(uri, "__fragments").map((to) => ({ to })),
  ];

  test.each([0, 1, 2])(
    "of an update is undone before its first step, and else finished (%i taken)",
    async (count) => {
      const [uri, staged] = [await stored(1), freshPath()];
      cpSync(join(uri, "__schema"), join(staged, "__schema"), { recursive: true });
      await tw.full([1], 2).toTileDB(staged, update);
      await (await tw.openArray(staged, { mode: "w" })).setMetadata({ value: 2 });
      dieAfter(
        count,
        uri,
        staged,
        [...pathsIn(staged, "__commits"), ...pathsIn(staged, "__meta")].map(arrival),
      );
      expect(await settled(uri)).toEqual(count === 0 ? [[1], 1, 1, false] : [[2], 2, 2, false]);
    },
  );

  test.each(upTo(8))("of a replacement leaves one array, with its metadata (%i taken)", async (count) => {
    const [uri, staged] = [await stored(1), await stored(2)];
    dieAfter(count, uri, staged, replacing(uri, staged));
    expect(await settled(uri)).toEqual(count === 0 ? [[1], 1, 1, false] : [[2], 2, 1, false]);
  });

  test("of a replacement that another has overtaken leaves the other's array", async () => {
    const [uri, staged] = [await stored(3), await stored(2)];
    dieAfter(0, uri, staged, replacing(await stored(1), staged));
    expect(await settled(uri)).toEqual([[3], 3, 1, false]);
  });
});

test("an array that version 0.1.0 had moved aside when it died is put back", async () => {
  const folder = freshFolder();
  const digest = createHash("sha256").update("array").digest("hex").slice(0, 16);
  await tw.ones(1).toTileDB(join(folder, `.tilewise-${digest}-0123456789ab-1`, "replaced"));
  await tw.vacuum(join(folder, "array"));
  expect([await valuesAt(join(folder, "array")), readdirSync(folder)]).toEqual([[1], ["array"]]);
});
