// The halos of `mapOverlap`: the neighbouring cells that each block gets besides its own.
import type { DType } from "../../../core/dtypes.js";
import { invalid } from "../../../core/errors.js";
import { checkChoice } from "../../../core/options.js";
import { isScalar, type Scalar } from "../../../core/scalars.js";
import type { Halo } from "../../expr/block-mapping.js";
import { checkIntegers } from "../support/arguments.js";
import type { MapBlocksOptions } from "./block-calls.js";
import type { Margin } from "./padding.js";

const operation = "mapOverlap";

/** Dask's names for the boundaries, and the mode of `pad` that each stands for. */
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

/** The halo along one axis, and the margins that the array needs there for it. */
export function checkHalo(depth: unknown, boundary: unknown): { halo: Halo; margins: Margin[] } {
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
