// CommonJS dependencies, loaded when first used. To import one, Node must also scan it for its exports.
import { createRequire } from "node:module";

import type NdArrayMaker from "ndarray";
import type Workerpool from "workerpool";

const require = createRequire(import.meta.url);

export const ndarrayMaker = (): typeof NdArrayMaker => require("ndarray") as typeof NdArrayMaker;
export const workerpool = (): typeof Workerpool => require("workerpool") as typeof Workerpool;
