// Between lazy arrays and delayed values.
import { publicFunction } from "../../core/calls.js";
import { checkDType, type DataOf, type DType } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { boxesOf, partCount, wholeGrid, withoutEmptyParts } from "../../core/grid.js";
import { product } from "../../core/lists.js";
import { checkShape, type NdArray } from "../../core/ndarrays.js";
import { checkOptions } from "../../core/options.js";
import { Delayed } from "../../delayed/delayed.js";
import { checkChunks, type Chunks } from "../chunk-choice.js";
import { checkListable } from "../chunking.js";
import { foreignCells } from "../expr/casts.js";
import { materialize, nextSerial } from "../expr/nodes.js";
import { boxTransform } from "../expr/transform.js";
import { view } from "../expr/views.js";
import { chunkGridOf, LazyArray, nodeOf } from "../lazy-array.js";
import { checkArrayCount } from "./arguments.js";
import { toLazyArray } from "./asarray.js";

export interface FromDelayedOptions<D extends DType = DType> {
  readonly shape: readonly number[];
  readonly dtype: D;
  /** Default: one chunk. */
  readonly chunks?: Chunks | undefined;
}

/** An array whose cells a task returns, as an ndarray or a flat typed array. */
export const fromDelayed = publicFunction(
  "fromDelayed",
  <D extends DType>(value: Delayed, options: FromDelayedOptions<D>): LazyArray<D> => {
    const operation = "fromDelayed";
    const given = checkOptions(operation, options, ["shape", "dtype", "chunks"]);
    if (!(value instanceof Delayed)) throw invalid(operation, "the first argument", "a delayed value", value);
    if (given.shape === undefined || given.dtype === undefined)
      throw invalid(operation, "both shape and dtype", "given", undefined);
    const [shape, resultDType] = [checkShape(operation, given.shape), checkDType(operation, given.dtype)];
    const node = foreignCells(resultDType, (dtype) => ({
      kind: "delayed",
      shape,
      dtype,
      inputs: [],
      value,
      resultDType,
      serial: nextSerial(),
    }));
    return new LazyArray(node, checkChunks(operation, given.chunks ?? -1, shape, resultDType));
  },
);

export function toDelayed<D extends DType>(array: LazyArray<D>): Delayed<NdArray<DataOf<D>>>[] {
  const chunking = chunkGridOf(toLazyArray("toDelayed", array));
  checkArrayCount(
    "toDelayed",
    product(chunking.map(partCount)),
    array.ndim,
    "Use rechunk to make the chunks larger.",
  );
  const cuts = checkListable("toDelayed", chunking);
  const blocks = array.size === 0 ? nodeOf(array) : materialize(nodeOf(array), withoutEmptyParts(cuts));
  return Array.from(
    boxesOf(cuts),
    (box) => new Delayed({ other: new LazyArray(view(blocks, boxTransform(box)), wholeGrid(box.shape)) }),
  );
}
