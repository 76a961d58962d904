import { setTimeout as delay } from "node:timers/promises";
import { takeCoverage } from "node:v8";

import fc from "fast-check";
import { afterAll } from "vitest";

// A fixed seed keeps the suite repeatable. Set TEST_SEED to explore others.
fc.configureGlobal({ seed: Number(process.env.TEST_SEED ?? 20261218) });

// vitest kills this process when the file is done. Before that, each worker needs a second to write its counts.
if (process.env.NODE_V8_COVERAGE) afterAll(() => delay(1200).then(takeCoverage));
