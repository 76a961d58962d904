// Users' functions over blocks that see their neighbours' edges.
import type { DType } from "../../core/dtypes.js";
import { invalid } from "../../core/errors.js";
import { at, isList } from "../../core/lists.js";
import { checkChoice, checkFlag, checkOptions } from "../../core/options.js";
import { isScalar, type Scalar } from "../../core/scalars.js";
import { arrayFunction } from "../deferred/lifting.js";
import type { Halo } from "../expr/block-mapping.js";
import { type LazyArray, nodeOf } from "../lazy-array.js";
import type { BlockInfo } from "../run/user-blocks.js";
import { checkArrays, checkIntegers, perAxis } from "./arguments.js";
import {
  type BlocksOf,
  type MapBlocksOptions,
  mapOverBlocks,
  mappingOptionNames,
  type ReturnedBlock,
} from "./blocks.js";
import { broadcastArrays } from "./manipulation.js";
import { type Margin, padNode } from "./padding.js";

const operation = "mapOverlap";

/** Dask's names, and the padding that each stands for. */
const paddings = { none: undefined, reflect: "symmetric", periodic: "wrap", nearest: "edge" } as const;

type Boundary = keyof typeof paddings | Scalar;
type Depth = number | readonly [before: number, after: number];
type PerAxis<T> = T | readonly T[] | Readonly<Record<number, T>>;

export interface MapOverlapOptions<D extends DType = DType> extends MapBlocksOptions<D> {
  /** The cells to add at each end of a block: for all axes, in a list, or by axis. It may exceed the chunks. */
  readonly depth: number | readonly Depth[] | Readonly<Record<number, Depth>>;
  /** What lies beyond the array's edges: a constant, or by default `"none"`, which leaves the halo off there. */
  readonly boundary?: PerAxis<Boundary> | undefined;
  /** Whether the function returns the halo too, for us to take off. Then `chunks` sets only new axes. Default: true. */
  readonly trim?: boolean | undefined;
}

function checkHalo(depth: unknown, boundary: unknown): { halo: Halo; margins: Margin[] } {
  const [before = 0, after = before, extra] = checkIntegers(operation, "depth", depth ?? 0, 0);
  if (extra !== undefined) throw invalid(operation, "the depth of an axis", "a number or a pair", depth);
  const names = Object.keys(paddings) as (keyof typeof paddings)[];
  const mode = isScalar(boundary)
    ? "constant"
    : paddings[checkChoice(operation, "boundary", boundary ?? "none", names)];
  const value = mode === "constant" ? boundary : undefined;
  return {
    halo: { before, after, isPadded: mode !== undefined },
    margins: [before, after].map((width) =>
      mode && width > 0 ? { mode, width, value } : { mode: "empty", width: 0 },
    ),
  };
}

/** As `mapBlocks`, with a halo round each block. `offset` is then the position of the halo's first cell. */
export const mapOverlap = arrayFunction(
  operation,
  <const Arrays extends readonly LazyArray[], To extends DType = Arrays[0]["dtype"]>(
    task: (...parameters: [...BlocksOf<Arrays>, BlockInfo]) => ReturnedBlock<NoInfer<To>>,
    arrays: Arrays,
    options: MapOverlapOptions<To>,
  ): LazyArray<NoInfer<To>> => {
    const { depth, boundary, trim, ...rest } = checkOptions(operation, options, [
      "depth",
      "boundary",
      "trim",
      ...mappingOptionNames,
    ]);
    if (depth === undefined) throw invalid(operation, "depth", "given", depth);
    const trims = checkFlag(operation, "trim", trim, true);
    const all = broadcastArrays(...checkArrays(operation, isList(arrays) ? arrays : [arrays]));
    const { ndim, size } = at(all, 0);
    const boundaries = perAxis(operation, "boundary", boundary, ndim);
    const sides = perAxis(operation, "depth", depth, ndim).map((own, axis) =>
      checkHalo(size === 0 ? 0 : own, boundaries[axis]),
    );
    const padded = all.map((array) =>
      padNode(
        operation,
        nodeOf(array),
        sides.map(({ margins }) => margins),
      ),
    );
    return mapOverBlocks(
      operation,
      task,
      all,
      rest,
      { kind: "overlap", halos: sides.map(({ halo }) => halo), trims },
      padded,
    );
  },
);
