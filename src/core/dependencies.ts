// CommonJS dependencies, loaded when first used. To import one, Node must also scan it for its exports.
import { createRequire } from "node:module";

import type NdArrayMaker from "ndarray";

const require = createRequire(import.meta.url);

/** Even a `require` of a loaded module takes a microsecond, which is too long to spend on each lane of an array. */
let maker: typeof NdArrayMaker | undefined;

export function ndarrayMaker(): typeof NdArrayMaker {
  maker ??= require("ndarray") as typeof NdArrayMaker;
  return maker;
}
