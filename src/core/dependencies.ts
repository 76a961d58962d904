// CommonJS dependencies, loaded when first used. To import one, Node must also scan it for its exports.
import { createRequire } from "node:module";

import type NdArrayMaker from "ndarray";

const require = createRequire(import.meta.url);

export const ndarrayMaker = (): typeof NdArrayMaker => require("ndarray") as typeof NdArrayMaker;
