import { writeFileSync } from "node:fs";

import fc from "fast-check";
import { expect, test } from "vitest";

import { newBlockKey, readFileBlockBox, writeFileBlock } from "../../src/core/block-files.js";
import { copyBox, denseLayout } from "../../src/core/layouts.js";
import { rounds } from "../support/effort.js";
import { freshPath } from "../support/scripts.js";

test("any part of a block on file reads back as it would from memory", () => {
  const path = freshPath();
  writeFileSync(path, "");
  const shapes = fc.constantFrom([], [700_001], [300, 2100], [3, 300_000], [40, 9, 1500], [20, 5000, 3]);
  const fractions = fc.array(fc.tuple(fc.nat(99), fc.constantFrom(0, 1, 30, 100)), {
    minLength: 3,
    maxLength: 3,
  });
  const property = fc.property(shapes, fractions, fc.boolean(), (shape, picks, isEncrypted) => {
    const data = new Uint32Array(shape.reduce((a, b) => a * b, 1)).map((_, index) => index);
    const block = { path, offset: 13, bytes: data.byteLength, key: isEncrypted ? newBlockKey() : undefined };
    writeFileBlock(block, data);
    const box = { start: shape.map(() => 7), shape };
    const skipped = shape.map((length, axis) => Math.floor((length * picks[axis][0]) / 200));
    const part = {
      start: skipped.map((cells) => cells + 7),
      shape: shape.map((length, axis) =>
        Math.max(1, Math.floor(((length - skipped[axis]) * picks[axis][1]) / 100)),
      ),
    };
    const [fromFile, fromMemory] = [0, 1].map(() => new Uint32Array(part.shape.reduce((a, b) => a * b, 1)));
    readFileBlockBox(block, box, part, 4, denseLayout(fromFile, part));
    copyBox(part, 4, denseLayout(fromMemory, part), denseLayout(data, box));
    const wrong = fromMemory.findIndex((cell, place) => cell !== fromFile[place]);
    expect(fromFile[wrong], `cell ${wrong}`).toBe(fromMemory[wrong]);
  });
  fc.assert(property, { numRuns: rounds(50) });
});
