// Running out of JavaScript's heap ends the process, so a call that builds something for each chunk or cell asks first.
import { getHeapStatistics } from "node:v8";

import { MiB } from "./sizes.js";

/** Whether objects of so many bytes leave as much of the heap free again. V8 is not asked about less than 1 MiB. */
export const fitsHeap = (bytes: number): boolean =>
  bytes < MiB || bytes <= getHeapStatistics().total_available_size / 2;
