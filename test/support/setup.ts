import { setTimeout as delay } from "node:timers/promises";
import { isDeepStrictEqual, types } from "node:util";
import { takeCoverage } from "node:v8";

import fc from "fast-check";
import { afterAll, expect } from "vitest";

// A fixed seed keeps the suite repeatable. Set TEST_SEED to explore others.
fc.configureGlobal({ seed: Number(process.env.TEST_SEED ?? 20261218) });

const isPrimitive = (value: unknown) => Object(value) !== value;
const isLongList = (value: any) =>
  (types.isTypedArray(value) || Array.isArray(value)) &&
  value.length >= 256 &&
  (types.isTypedArray(value) || value.every(isPrimitive));

// vitest takes microseconds for each item of a list. Node's strict comparison is far quicker, and accepts no list of
// primitives that vitest would refuse. Where it finds a difference, vitest still decides.
expect.addEqualityTesters([
  (actual, expected) => (isLongList(actual) && isDeepStrictEqual(actual, expected) ? true : undefined),
]);

// vitest kills this process when the file is done. Before that, each worker needs a second to write its counts.
if (process.env.NODE_V8_COVERAGE) afterAll(() => delay(1200).then(takeCoverage));
