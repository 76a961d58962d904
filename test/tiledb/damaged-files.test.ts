// Our own parsers, on arrays whose files have been damaged at random. A read may give cells, since most of the files
// have no checksum, or an error of ours, or be left to libtiledb. It must never crash, hang or take much memory, and a
// wrong length, count or offset must never lead it to other cells.
//
// `npm run test:fuzz` runs this under AddressSanitizer, which also sees stray accesses that happen to do no harm.
import { cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import { expect, test } from "vitest";

import { diceFor, makeArray, seedFor } from "../support/dense/arrays.js";
import { damage, type DamageKind } from "../support/dense/damage.js";
import { rounds } from "../support/effort.js";
import { checkout, freshFolder, start } from "../support/scripts.js";

const copiesPerRound = 150;
const mostAddedBytes = 64 * 2 ** 20;

/** Each kind of damage, as often as it is to be chosen. */
const kinds = Object.entries({ tiles: 8, footer: 4, offsets: 4, schema: 2, meaning: 2, loss: 1 }).flatMap(
  ([kind, weight]) => new Array<DamageKind>(weight).fill(kind as DamageKind),
);

/** These make AddressSanitizer, if it is loaded, report a large allocation even if its memory is never touched. */
const sanitizerOptions = "allocator_may_return_null=0:max_allocation_size_mb=64:quarantine_size_mb=32";

/** Reads some arrays in a child process, and gives what it found for each until it ended. */
async function readAlone(folder: string, arrays: object[]) {
  const list = join(folder, "arrays.json");
  writeFileSync(list, JSON.stringify(arrays));
  const env = { ...process.env, ASAN_OPTIONS: `${process.env.ASAN_OPTIONS ?? ""}:${sanitizerOptions}` };
  const script = join(checkout, "test/support/dense/read-alone.mjs");
  // A child that hangs is killed.
  const { code, signal, stdout, stderr } = await start(process.execPath, [script, list], {
    env,
    timeout: 60_000,
  }).ended;
  const results = stdout
    .split("\n")
    .filter(Boolean)
    .map((line) => JSON.parse(line));
  return { results, ending: signal ?? code, stderr };
}

/** Makes an array, reads damaged copies of it, and gives the outcome for each. */
async function readDamagedCopies(seed: number, schema: object, steps: string): Promise<string[]> {
  const { uri: sound, log } = await makeArray(seed, schema, steps);
  const folder = freshFolder();
  // Each copy has a path of its own, so that nothing that was cached for another can serve it.
  const copies = Array.from({ length: copiesPerRound }, (_, copy) => {
    const uri = join(folder, String(copy));
    const kind = kinds[copy % kinds.length];
    cpSync(sound, uri, { recursive: true });
    return {
      uri,
      sound: kind === "meaning" ? undefined : sound,
      ...damage(diceFor(`${seed} ${copy}`), uri, kind),
    };
  });
  const arrays = [{ uri: sound, description: "no damage" }, ...copies];
  const { results, ending, stderr } = await readAlone(folder, arrays);

  const label = (place: number) => [...log, arrays[place]?.description].join("\n");
  expect(ending, `${label(results.length)}\n${stderr}`).toBe(0);
  expect(results).toHaveLength(arrays.length);
  expect(results[0], label(0)).toMatchObject({ outcome: "cells" });
  const isFault = ({ outcome, details, addedBytes, mayChangeCells }) =>
    outcome === "fault" ||
    (outcome === "cells" && !mayChangeCells && details !== results[0].details) ||
    /alloc|out of memory/i.test(details) ||
    addedBytes > mostAddedBytes;
  const faults = copies.map((copy, place) => ({ ...copy, ...results[place + 1] })).filter(isFault);
  expect(faults, log.join("\n")).toEqual([]);
  for (const path of [sound, folder]) rmSync(path, { recursive: true });
  return results.slice(1).map(({ outcome }) => outcome);
}

const oneAttribute = (filters: string[], nullable = false) => ({ attributes: [{ filters, nullable }] });
const fewTiles = { shape: [11, 14], tile: [6, 9] };
/** Each tile has two chunks of 64 KiB, and a short third. */
const severalChunks = { shape: [20_000], tile: [16_500] };

const cases = {
  "no filter": { ...fewTiles, ...oneAttribute([]) },
  zstd: { ...fewTiles, ...oneAttribute(["zstd"]) },
  lz4: { ...fewTiles, ...oneAttribute(["lz4"]) },
  gzip: { ...fewTiles, ...oneAttribute(["gzip"]) },
  "shuffles alone": { ...fewTiles, ...oneAttribute(["byteshuffle", "bitshuffle"]) },
  "nulls under RLE": { ...fewTiles, ...oneAttribute([], true), validityFilters: ["rle"] },
  "several plain chunks": {
    ...severalChunks,
    attributes: [{ dtype: "float64", filters: [], nullable: false }],
  },
  "several compressed chunks": {
    ...severalChunks,
    attributes: [{ dtype: "int64", filters: ["byteshuffle", "lz4"], nullable: false }],
  },
  "a random schema and several fragments": {},
};

test.each(Object.keys(cases))("the direct reader survives damage to an array with %s", async (name) => {
  const steps = name.includes("fragments") ? "write_all write write write" : "write_all";
  const outcomes: string[] = [];
  for (let round = 0; round < rounds(1); round++)
    outcomes.push(...(await readDamagedCopies(seedFor(name, round), cases[name], steps)));

  // The damage must have reached the parsers in JavaScript and those in the addon, and some must have got past both.
  for (const wanted of ["left to libtiledb", "fall-back", "cells"])
    expect(outcomes.filter((outcome) => outcome === wanted).length / outcomes.length, wanted).toBeGreaterThan(
      0.02,
    );
});
