// A Dask cluster of this test file's own, for the suites that every scheduler must pass.
import { connectDask } from "tilewise/dask";
import { afterAll } from "vitest";

import { peersPython } from "./python.js";
import { parallelSchedulers, schedulers } from "./schedulers.js";

export const cluster = await connectDask({ workers: 2, python: peersPython });
afterAll(() => cluster.close());

// Test names show a scheduler as text, and must not hold a port.
cluster.toString = () => "a cluster";

export const allSchedulers = [...schedulers, cluster];
export const allParallelSchedulers = [...parallelSchedulers, cluster];
