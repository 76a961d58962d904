// The array functions, by chapter. docs/functions.md is made from these files, in this order.
//
// Whatever a chapter exports is public. What chapters share is in the folders:
//   support/        reads and checks arguments, and wraps nodes as arrays
//   compositions/   the longer implementations, mostly from nodes to nodes
//   subscripts/     NumPy's `x[index]`, which is offered only as the methods `slice`, `at` and `with`
export * from "./creation.js";
export * from "./random.js";
export * from "./constants.js";
export * from "./data-types.js";
export * from "./elementwise.js";
export * from "./indexing.js";
export * from "./manipulation.js";
export * from "./joining.js";
export * from "./statistics.js";
export * from "./histograms.js";
export * from "./differences.js";
export * from "./searching.js";
export * from "./sorting.js";
export * from "./sets.js";
export * from "./linear-algebra.js";
export * from "./map-blocks.js";
