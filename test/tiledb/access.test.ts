// Keys, configuration, paths, and arrays that are damaged or very fragmented.
import {
  chmodSync,
  cpSync,
  existsSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { inspect } from "node:util";

import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { cells, count, failure, withReport } from "../support/cells.js";
import { python } from "../support/python.js";
import { allSchedulers } from "../support/cluster.js";
import { freshFolder, freshPath, runScript, scratch } from "../support/scripts.js";
import { readInPython } from "../support/stored.js";

const key = "0123456789abcdefghijklmnopqrstuv";
const config = { "sm.encryption_type": "AES_256_GCM", "sm.encryption_key": key };

describe("encryption", () => {
  test.each(allSchedulers)("create, update and read on %s, with one options object", async (scheduler) => {
    const options = Object.freeze({ storageOptions: Object.freeze({ key }) });
    const { uri } = await count(4).toTileDB(freshPath(), { ...options, scheduler });
    await count(2)
      .neg()
      .toTileDB(uri, { ...options, scheduler, ifExists: "update" });
    await tw.consolidate(uri, options);
    await tw.vacuum(uri, options);
    for (const given of [options, { key: new TextEncoder().encode(key) }, { storage_options: config }]) {
      expect(await (await tw.fromTileDB(uri, given)).toArray({ scheduler })).toEqual([0n, -1n, 2n, 3n]);
    }
    expect(await readInPython(uri, { config })).toEqual(cells("int64", [0, -1, 2, 3]));
  });

  test("what TileDB-Py encrypted opens here, and a key may be any bytes", async () => {
    const uri = freshPath();
    await python("tiledb.from_numpy(uri, np.arange(3.0), ctx=tiledb.Ctx(config)).close()", { uri, config });
    expect(await (await tw.fromTileDB(uri, { key })).toArray()).toEqual([0, 1, 2]);
    const bytes = Uint8Array.from({ length: 32 }, (_, index) => 255 - index);
    expect(
      await (
        await tw.fromTileDB((await count(2).toTileDB(freshPath(), { key: bytes })).uri, { key: bytes })
      ).toArray({ scheduler: "processes" }),
    ).toEqual([0n, 1n]);
  });

  test("each fault of a key has its own message, which does not show it", async () => {
    const [{ uri }, plain] = await Promise.all([
      count(2).toTileDB(freshPath(), { key }),
      count(2).toTileDB(freshPath()),
    ]);
    const wrong = key.replace("0", "!");
    const faults: [RegExp, () => unknown][] = [
      [/is encrypted, and no key was given/, () => tw.fromTileDB(uri)],
      [/is encrypted, and no key was given/, () => count(2).toTileDB(uri, { ifExists: "update" })],
      [/the key is wrong/, () => tw.fromTileDB(uri, { key: wrong })],
      [/the key is wrong/, () => tw.consolidate(uri, { key: wrong })],
      [/is not encrypted, but a key was given/, () => tw.openArray(plain.uri, { key })],
      [/32 bytes long, and this one has 31.*randomBytes/, () => tw.fromTileDB(uri, { key: key.slice(1) })],
      [/zero byte/, () => tw.fromTileDB(uri, { key: key.replace("0", "\0") })],
      [/Did you mean "key"/, () => tw.fromTileDB(uri, { storageOptions: { kye: key } })],
      [/must be an object/, () => tw.fromTileDB(uri, { storageOptions: key as any })],
      [/options must be an object/, () => tw.fromTileDB(uri, key as any)],
    ];
    for (const [message, call] of faults) {
      const error = await failure(call);
      expect(error.message).toMatch(message);
      expect(inspect(error, { depth: 9, showHidden: true })).not.toContain(key.slice(4));
    }
  });

  test("a key shows nowhere", async () => {
    const [{ uri }, trace] = [await count(2).toTileDB(freshPath(), { key }), freshPath()];
    const [x, array] = [await tw.fromTileDB(uri, { key }), await tw.openArray(uri, { key })];
    const write = await x.toTileDB(freshPath(), { key, compute: false });
    const [outputs, report] = await withReport(
      [x.sum(), tw.delayed(() => [process.argv, process.execArgv, { ...process.env }])()],
      { scheduler: "processes", trace },
    );
    const shown = [x, array, write, x.toDelayed(), report, outputs].flatMap((value) => [
      inspect(value, { depth: 20, showHidden: true }),
      inspect(value, { depth: 20, customInspect: false }),
    ]);
    for (const text of [...shown, x.explain(), JSON.stringify([x, write]), readFileSync(trace, "utf8")])
      expect(text).not.toMatch(new RegExp(`${key}|48,\\s+49,\\s+50`));
  });
});

describe("storageOptions", () => {
  test.each(allSchedulers)("reach the workers of %s", async (scheduler) => {
    const { uri } = await tw.ones([600, 600]).toTileDB(freshPath());
    const x = await tw.fromTileDB(uri, { storageOptions: { "sm.mem.total_budget": 100_000 } });
    expect((await failure(() => x.sum().item({ scheduler }))).message).toMatch(/budget/i);
  });

  test("take text, numbers, booleans, legacy names and names of the future", async () => {
    const storageOptions = {
      "sm.num_reader_threads": 4,
      "sm.num_tbb_threads": -1,
      "vfs.num_threads": "2",
      "sm.check_coord_dups": false,
      "vfs.s3.custom_headers.x-team": "a",
    };
    const { uri } = await count(3).toTileDB(freshPath(), { storageOptions });
    expect(await (await tw.fromTileDB(uri, { storageOptions })).sum().item()).toBe(3n);
  });

  test.each([
    [{ "vfs.s3.regoin": "x" }, /Did you mean "vfs.s3.region"/],
    [{ region: "x" }, /Did you mean "vfs.s3.region"/],
    [{ "vfs.s3.aws_secret_acces_key": "x" }, /Did you mean "vfs.s3.aws_secret_access_key"/],
    [{ "sm.compute_concurrency_level": 0 }, /whole number from 1/],
    [{ "sm.io_concurrency_level": 9999 }, /too large/],
    [{ "sm.check_coord_dups": "perhaps" }, /bool/],
    [{ "vfs.s3.region": {} }, /text, a number or a boolean/],
  ])("%o is refused", async (storageOptions: any, message) => {
    expect((await failure(() => count(1).toTileDB(freshPath(), { storageOptions }))).message).toMatch(
      message,
    );
  });
});

describe("paths", () => {
  test.each(["with space", "accentué 日本", "hash#and?query", "100%25 sure", "new\nline", "x".repeat(250)])(
    "%j works in every spelling",
    async (name) => {
      const path = join(freshFolder(), name);
      expect((await count(2).toTileDB(pathToFileURL(path))).uri).toBe(path);
      await count(1).add(5).toTileDB(`${path}/`, { ifExists: "update" });
      for (const uri of [path, `${path}//`, `file://${path}`, pathToFileURL(path).href])
        expect(await (await tw.fromTileDB(uri)).toArray()).toEqual([5n, 1n]);
      expect(await readInPython(path)).toEqual(cells("int64", [5, 1]));
    },
  );

  test("a relative path is resolved when it is given", async () => {
    const source = `
      await tw.ones(3).toTileDB("./relative");
      const x = await tw.fromTileDB("relative");
      process.chdir("/");
      console.log(await x.sum().item({ scheduler: "processes" }));`;
    expect(await runScript(source)).toBe("3");
  });

  test("a read-only array reads, and a write to it is a clear error", async () => {
    const folder = freshFolder();
    const { uri } = await count(3).toTileDB(join(folder, "array"));
    const paths = [
      folder,
      ...readdirSync(folder, { recursive: true, encoding: "utf8" }).map((name) => join(folder, name)),
    ];
    chmodSync(scratch, 0o755);
    for (const path of paths) chmodSync(path, 0o555);
    const source = `
      const [uri, options] = [${JSON.stringify(uri)}, { scheduler: "sync" }];
      await (await tw.fromTileDB(uri)).sum().item(options);
      if (process.getuid() === 0) process.setuid(65534);
      console.log(await (await tw.fromTileDB(uri)).sum().item(options));
      for (const ifExists of ["update", "replace"]) await tw.arange(3n).toTileDB(uri, { ...options, ifExists }).catch((error) => console.log(error.code, /permission denied/i.test(error.message)));`;
    const printed = await runScript(source).finally(() => paths.forEach((path) => chmodSync(path, 0o755)));
    expect(printed).toBe("3n\nSTORAGE true\nSTORAGE true");
  });

  test.each([
    ["mem://a", /temporary folder/],
    ["tiledb://team/a", /the URI of its bucket/],
    ["s4://a/b", /Did you mean "s3"/],
    ["", /must be a path/],
    ["a\0b", /zero bytes/],
  ])("%j is refused", async (uri, message) => {
    expect((await failure(() => tw.fromTileDB(uri))).message).toMatch(message);
  });
});

test("two thousand fragments", async () => {
  const { uri } = await tw.ones(4000).toTileDB(freshPath(), { tile: 100, timestamp: 1 });
  await tw.full([2], 2).toTileDB(uri, { ifExists: "update", timestamp: 2 });
  const name = readdirSync(join(uri, "__fragments")).find((item) => item.startsWith("__2_"));
  // Copies are much quicker to make than writes.
  for (let time = 3; time <= 2000; time++) {
    const copy = name.replace("__2_2_", `__${time}_${time}_`);
    cpSync(join(uri, "__fragments", name), join(uri, "__fragments", copy), { recursive: true });
    writeFileSync(join(uri, "__commits", `${copy}.wrt`), "");
  }
  await tw.full([1], 5).toTileDB(uri, { ifExists: "update" });
  expect([
    await (await tw.fromTileDB(uri)).sum().item(),
    (await (await tw.openArray(uri)).fragments()).length,
  ]).toEqual([4005, 2001]);
});

test.each([[undefined], ["zstd, checksumSha256"]])(
  "a damaged array is an error, never a crash (filters: %s)",
  async (filters) => {
    const { uri } = await count(5000).toTileDB(freshPath(), { tile: 1000, filters });
    const files = readdirSync(uri, { recursive: true, encoding: "utf8" }).filter(
      (name) => statSync(join(uri, name)).isFile() && statSync(join(uri, name)).size > 0,
    );
    const harms = [
      (path) => rmSync(path),
      ...[0, 0.1, 0.5, 0.99].map(
        (share) => (path) => truncateSync(path, Math.floor(statSync(path).size * share)),
      ),
      ...[0, 255].map((byte) => (path) => writeFileSync(path, readFileSync(path).fill(byte))),
    ];
    const copies = files.flatMap((file) =>
      harms.map((harm) => {
        const copy = freshPath();
        cpSync(uri, copy, { recursive: true });
        harm(join(copy, file));
        return copy;
      }),
    );
    const source = `
    for (const uri of ${JSON.stringify(copies)}) {
      await tw.fromTileDB(uri).then((x) => x.sum().item()).then((value) => console.log(value), (error) => console.log(error.code));
    }`;
    const outcomes = (await runScript(source)).split("\n");
    expect(
      outcomes.map((outcome, index) =>
        /^(STORAGE|NOT_FOUND)$/.test(outcome)
          ? "error"
          : `${files[Math.floor(index / harms.length)]} ${index % harms.length}: ${outcome}`,
      ),
    ).toEqual(copies.map(() => "error"));
    expect(existsSync(uri)).toBe(true);
  },
);
