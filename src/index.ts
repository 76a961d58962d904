/// <reference types="node" preserve="true" />
// Everything exported here is a promise to users.
// The modules of arrays import each other in a cycle, which must be entered here, with its table ready.
import "./array/deferred/builders.js";
import "./array/lazy-array.js";

import { integers, normal, uniform } from "./array/api/random.js";
import { installation } from "./handlers.js";
import { install } from "./scheduler/installation.js";
import * as everything from "./index.js";

install({ ...installation, exports: () => everything });

export { asarray, type AsArrayOptions } from "./array/api/asarray.js";
export { mapBlocks, type MapBlocksOptions } from "./array/api/blocks.js";
export { fromDelayed, type FromDelayedOptions } from "./array/api/delayed-blocks.js";
export type { BlockInfo } from "./array/run/user-blocks.js";
export {
  Delayed,
  delayed,
  type DelayedFunction,
  delayedImport,
  type DelayedOptions,
} from "./delayed/delayed.js";
export type { Picture } from "./display/picture.js";
export { astype, float } from "./array/api/casting.js";
export {
  type CreationOptions,
  empty,
  emptyLike,
  full,
  fullLike,
  ones,
  onesLike,
  zeros,
  zerosLike,
} from "./array/api/creation.js";
export { arange, linspace, meshgrid } from "./array/api/ranges.js";
export { bincount, digitize, histogram } from "./array/api/binning.js";
export { allclose, fmax, fmin, isclose, nanToNum } from "./array/api/closeness.js";
export {
  cumprod,
  cumsum,
  cumulativeProd,
  cumulativeSum,
  nancumprod,
  nancumsum,
} from "./array/api/cumulative.js";
export { canCast, e, finfo, iinfo, inf, isdtype, nan, pi, resultType } from "./array/api/data-types.js";
export { diag, diagonal, eye, trace, tril, triu } from "./array/api/diagonals.js";
export { diff, gradient } from "./array/api/differences.js";
export { type GroupBy, groupBy } from "./array/api/grouping.js";
export { take, takeAlongAxis } from "./array/api/indexing.js";
export { block, concat, hstack, repeat, roll, stack, tile, vstack } from "./array/api/joining.js";
export { dot, einsum, matmul, norm, outer, tensordot, vecdot } from "./array/api/linear-algebra.js";
export { argwhere, flatnonzero, nonzero } from "./array/api/masks.js";
export { mapOverlap, type MapOverlapOptions } from "./array/api/overlap.js";
export { pad } from "./array/api/padding.js";
export {
  median,
  nanmedian,
  nanpercentile,
  nanquantile,
  percentile,
  quantile,
} from "./array/api/quantiles.js";
export { round } from "./array/api/rounding.js";
export { isin, uniqueAll, uniqueCounts, uniqueInverse, uniqueValues } from "./array/api/sets.js";
export { argsort, argtopk, searchsorted, sort, topk } from "./array/api/sorting.js";
export { average, coarsen, corrcoef, cov, ptp } from "./array/api/summaries.js";
export { applyAlongAxis, reduction, type ReductionInfo } from "./array/api/user-reductions.js";
export * from "./array/api/elementwise.js";
export { type Index, newaxis, type Slice } from "./array/api/indices.js";
export {
  broadcastArrays,
  broadcastShapes,
  broadcastTo,
  expandDims,
  flip,
  matrixTranspose,
  moveaxis,
  permuteDims,
  ravel,
  rechunk,
  reshape,
  slidingWindowView,
  squeeze,
  swapaxes,
  unstack,
} from "./array/api/manipulation.js";
export type { UniformOptions } from "./array/api/random.js";
export {
  type AccumulateOptions,
  all,
  any,
  argmax,
  argmin,
  countNonzero,
  max,
  mean,
  min,
  nanargmax,
  nanargmin,
  nanmax,
  nanmean,
  nanmin,
  nanprod,
  nanstd,
  nansum,
  nanvar,
  prod,
  type ReduceOptions,
  type SpreadOptions,
  std,
  sum,
  variance as var,
} from "./array/api/statistics.js";
export type { Chunks } from "./array/chunk-choice.js";
export { fromTileDB, type ReadOptions } from "./array/io/from-tiledb.js";
export { toTileDB, type WriteOptions } from "./array/io/to-tiledb.js";
export { LazyArray, type PersistedArray } from "./array/lazy-array.js";
export type { Operand } from "./array/result-types.js";
export type { DataOf, DType, ScalarOf } from "./core/dtypes.js";
export { type ErrorCode, TaskError, TilewiseError } from "./core/errors.js";
export { type NdArray, ndarray } from "./core/ndarrays.js";
export type { Scalar } from "./core/scalars.js";
export type { Progress } from "./display/progress.js";
export type { Computed, Lazy } from "./graph/lazy.js";
export { compute } from "./scheduler/compute.js";
export { configure, type RunOptions } from "./scheduler/options.js";
export type { Report } from "./scheduler/recorder.js";
export { consolidate, createArray, type TidyOptions, vacuum } from "./tiledb/management.js";
export type { MetadataValue } from "./tiledb/metadata.js";
export { type Fragment, type OpenArray, openArray, type OpenOptions } from "./tiledb/open-array.js";
export type {
  ArraySchema,
  AttributeSchema,
  DimensionSchema,
  Filter,
  Filters,
} from "./tiledb/schema/types.js";
export type { StorageOptions } from "./tiledb/config.js";
export type { WriteResult } from "./tiledb/writing/staged-write.js";

/** Arrays of random numbers, whose values depend on the seed and the position alone. */
export const random = Object.freeze({ uniform, normal, integers });
