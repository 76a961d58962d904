/// <reference types="node" preserve="true" />
// Everything exported here is a promise to users.
import { installArrayMethods } from "./array/methods.js";
import { installation } from "./handlers.js";
import { install } from "./scheduler/installation.js";
import * as everything from "./index.js";

install({ ...installation, exports: () => everything });
installArrayMethods();

export * from "./array/api/index.js";
export {
  Delayed,
  delayed,
  type DelayedFunction,
  delayedImport,
  type DelayedOptions,
} from "./delayed/delayed.js";
export type { Picture } from "./display/picture.js";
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
