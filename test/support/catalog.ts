// A random call of each array function. One that does not suit the array gives nothing.
import * as tw from "tilewise";

import { Both, type Call, call, type Caller, sizeOf } from "./calls.js";

export type Case = (c: Caller) => Call | false | undefined;

const each = (names: string, make: (c: Caller, name: string) => ReturnType<Case>): Record<string, Case> =>
  Object.fromEntries(names.split(" ").map((name) => [name, (c: Caller) => make(c, name)]));

const isTime = ({ dtype }: Caller) => dtype.includes("time");
const isLarge = ({ size }: Caller) => size > 5000;
/** Whether a result of several times the size would take too long to compare. */
const isHuge = ({ size }: Caller) => size > 10 ** 6;

function otherShape(c: Caller) {
  let rest = c.size;
  const shape = c.list(c.dice.below(4), () => {
    const length = c.dice.pick(
      [1, 2, 3, 4, 5, 11, 100, ...c.shape].filter((factor) => factor > 0 && rest % factor === 0),
    );
    rest /= length;
    return length;
  });
  return shape.toSpliced(c.dice.below(shape.length + 1), 0, c.flag() ? -1 : rest);
}

function neighbourSum(axis: number, depth: number, isPadded: boolean) {
  return ({ data, shape, stride }) =>
    data.map((value, cell) => {
      const place = Math.floor(cell / stride[axis]) % shape[axis];
      return place + depth < shape[axis] ? value + data[cell + depth * stride[axis]] : isPadded ? NaN : value;
    });
}

function maxAlong({ data, shape, stride }, { axis }) {
  const kept = shape.map((length, own) => (axis.includes(own) ? 1 : length));
  const result = new Float64Array(kept.reduce((total, length) => total * length, 1)).fill(-Infinity);
  data.forEach((value, cell) => {
    const place = kept.reduce(
      (flat, length, own) => flat * length + (Math.floor(cell / stride[own]) % length),
      0,
    );
    result[place] = Math.max(result[place], value);
  });
  return result;
}

const asFloats = (c: Caller) => new Both(c.x.ours.astype("float64"), `${c.x.theirs}.astype("float64")`);

/** Calls whose results are exact, whatever the values. */
export const moving: Record<string, Case> = {
  reshape: (c) => call("reshape", c.x, otherShape(c)),
  ...each(
    "ravel zerosLike onesLike emptyLike flatnonzero uniqueAll uniqueValues uniqueCounts uniqueInverse",
    (c, name) => call(name, c.x),
  ),
  ...each("nonzero argwhere", (c, name) => c.rank > 0 && call(name, c.x)),
  fullLike: (c) => call("fullLike", c.x, 1, { dtype: c.maybe("int16") }),
  matrixTranspose: (c) => call("matrixTranspose", c.x),
  permuteDims: (c) => call("permuteDims", c.x, c.dice.shuffled(c.rank)),
  swapaxes: (c) => call("swapaxes", c.x, c.signedAxis(), c.signedAxis()),
  moveaxis: (c) =>
    call("moveaxis", c.x, c.dice.shuffled(c.rank).slice(0, 2), c.dice.shuffled(c.rank).slice(0, 2)),
  expandDims: (c) => c.rank < 5 && call("expandDims", c.x, { axis: c.dice.pick([0, -1, [0, 1], c.rank]) }),
  squeeze: (c) => call("squeeze", c.x, { axis: c.rank > 0 ? c.maybe(c.signedAxis()) : undefined }),
  flip: (c) => call("flip", c.x, { axis: c.axes() }),
  broadcastTo: (c) =>
    c.rank < 4 &&
    call("broadcastTo", c.x, [2, ...c.shape.map((length) => (length === 1 && !isLarge(c) ? 3 : length))]),
  broadcastArrays: (c) =>
    call("broadcastArrays", c.x, c.other([1, ...c.shape.map((length) => c.dice.pick([1, length]))])),
  unstack(c) {
    const axis = c.signedAxis();
    return c.rank > 0 && (!isLarge(c) || c.shape.at(axis) < 10) && call("unstack", c.x, { axis });
  },
  slidingWindowView: (c) =>
    c.rank > 0 &&
    c.rank < 4 &&
    call("slidingWindowView", c.x, c.dice.between(1, 3), { axis: c.signedAxis() }),
  meshgrid: (c) =>
    !isHuge(c) &&
    call("meshgrid", c.x, c.other([2]), ...(isLarge(c) ? [] : [c.other([3])]), {
      indexing: c.dice.pick(["xy", "ij"]),
      sparse: c.flag(),
    }),
  concat(c) {
    const axis = c.axis();
    return (
      c.rank > 0 &&
      call("concat", [c.other(c.shape.with(axis, c.dice.below(3))), c.x, c.x].slice(c.dice.below(2)), {
        axis: c.dice.pick([axis, axis, null]),
      })
    );
  },
  stack: (c) => c.rank < 4 && call("stack", [c.x, c.other()], { axis: c.dice.between(-c.rank - 1, c.rank) }),
  ...each("hstack vstack", (c, name) => call(name, [c.other(), c.x])),
  block(c) {
    const [x, y] = [c.x, c.other()];
    return (
      !isHuge(c) &&
      call(
        "block",
        new Both(
          [
            [x.ours, y.ours],
            [y.ours, x.ours],
          ],
          `[[${x.theirs}, ${y.theirs}], [${y.theirs}, ${x.theirs}]]`,
        ),
      )
    );
  },
  roll: (c) => call("roll", c.x, c.dice.between(-20, 20), { axis: c.axes() }),
  tile: (c) =>
    call(
      "tile",
      c.x,
      c.list(c.dice.between(1, isLarge(c) ? 1 : 3), () => c.dice.below(3)),
    ),
  repeat(c) {
    const axis = c.axis();
    const counts = c.dice.pick([
      () => c.dice.below(3),
      () => c.numbers([c.shape[axis]], 0, 2),
      () => c.list(Math.min(c.shape[axis], 50), () => c.dice.below(3)),
    ]);
    return c.rank === 0 || c.dice.below(4) === 0
      ? call("repeat", c.x, 2)
      : call("repeat", c.x, counts(), { axis });
  },
  pad(c) {
    const mode = c.dice.pick([
      "constant",
      "edge",
      "reflect",
      "symmetric",
      "wrap",
      ...(isTime(c) ? [] : ["maximum", "minimum"]),
    ]);
    const widths = c.shape.map(() =>
      c.list(2, () => c.dice.pick(isLarge(c) || c.rank > 3 ? [0, 1, 2] : [0, 1, 2, 9])),
    );
    const options = {
      constantValues: mode === "constant" && !isTime(c) ? [1, 0] : undefined,
      statLength: mode.startsWith("m") ? c.maybe(2) : undefined,
    };
    return c.rank > 0 && call("pad", c.x, widths, { mode, ...options });
  },
  ...each("tril triu", (c, name) => c.rank > 1 && call(name, c.x, { k: c.dice.between(-3, 3) })),
  diag: (c) => (c.rank === 2 || !isLarge(c)) && call("diag", c.x, { k: c.dice.between(-3, 3) }),
  diagonal(c) {
    // A large array keeps its long middle axis, since only that gives several tasks.
    const [axis1, axis2] = isLarge(c)
      ? c.dice.pick([
          [0, -1],
          [2, 0],
        ])
      : [c.signedAxis(), c.signedAxis()];
    const reach = isLarge(c) ? 1 : 3;
    return call("diagonal", c.x, { offset: c.dice.between(-reach, reach), axis1, axis2 });
  },
  take(c) {
    const axis = c.axis();
    const shape = isLarge(c) && c.flag() ? [c.shape[axis]] : c.someShape();
    return (
      c.size > 0 &&
      (c.rank > 0 && c.flag()
        ? call("take", c.x, c.positions(shape, c.shape[axis]), { axis })
        : call("take", c.x, c.positions(shape, c.size)))
    );
  },
  takeAlongAxis(c) {
    const axis = c.axis();
    const shape = c.shape.map((length, own) =>
      c.dice.pick(own === axis ? [1, 3, length] : [1, length, length]),
    );
    return (
      c.rank > 0 && c.size > 0 && call("takeAlongAxis", c.x, c.positions(shape, c.shape[axis]), { axis })
    );
  },
  slice(c) {
    const { ours, theirs } = c.index();
    return { build: () => c.x.ours.slice(...ours), code: `${c.x.theirs}[${theirs}]` };
  },
  mask(c) {
    const mask = c.numbers(c.shape.slice(0, c.flag() ? c.rank : 1), 0, c.dice.pick([1, 9]), "bool");
    return { build: () => c.x.ours.slice(mask.ours.not()), code: `${c.x.theirs}[~${mask.theirs}]` };
  },
  with(c) {
    const { ours, theirs } = c.index(c.flag());
    const target = `${c.x.theirs}[${theirs}]`;
    const [ourValue, theirValue] = c.dice.pick([
      [() => 1, "1"],
      [() => tw.flip(c.x.ours.slice(...ours)), `np.flip(${target})`],
      [() => tw.roll(c.x.ours.slice(...ours), 1), `np.roll(${target}, 1)`],
    ] as const);
    return {
      build: () => c.x.ours.with(...ours, ourValue()),
      code: `reference.assign(${c.x.theirs}, ${theirs}, ${theirValue})`,
    };
  },
  ...each(
    "sort argsort",
    (c, name) => c.rank > 0 && call(name, c.x, { axis: c.axes(true), descending: c.flag() }),
  ),
  ...each(
    "topk argtopk",
    (c, name) => c.rank > 0 && call(name, c.x, c.dice.between(-6, 6), { axis: c.signedAxis() }),
  ),
  searchsorted(c) {
    const side = c.dice.pick(["left", "right"]);
    const table = c.flag() ? c.x : c.other([7]);
    const flat = new Both(tw.ravel(table.ours), `${table.theirs}.ravel()`);
    if (c.flag())
      return call("searchsorted", new Both(tw.sort(flat.ours), `np.sort(${flat.theirs})`), c.x, { side });
    return call("searchsorted", flat, c.x, {
      side,
      sorter: new Both(tw.argsort(flat.ours), `np.argsort(${flat.theirs})`),
    });
  },
  digitize(c) {
    const edges = c.dice.pick([[0, 1, 1, 5], [7, 2.5, -1], [3], []]);
    return !isTime(c) && call("digitize", c.x, edges, { right: c.flag() });
  },
  isin: (c) => call("isin", c.x, c.flag() ? c.x : c.other(c.someShape()), { invert: c.flag() }),
  countNonzero: (c) => call("countNonzero", c.x, { axis: c.axes(), keepdims: c.flag() }),
  bincount(c) {
    const labels = new Both(
      c.x.ours.ne(c.x.ours).astype("int8").reshape(-1),
      `(${c.x.theirs} != ${c.x.theirs}).ravel()`,
    );
    return call("bincount", c.flag() ? labels : c.numbers([c.size], 0, c.dice.pick([3, c.size])), {
      minlength: c.maybe(6),
      weights: c.maybe(c.numbers([c.size], 0, 3, "float32")),
    });
  },
  ...each("fmax fmin", (c, name) => call(name, c.x, c.other())),
  ...each(
    "isclose allclose",
    (c, name) =>
      !isTime(c) &&
      call(name, c.x, c.flag() ? c.x : c.other(), {
        atol: c.maybe(1),
        rtol: c.maybe(0.25),
        equalNan: c.flag(),
      }),
  ),
  nanToNum: (c) => call("nanToNum", c.x, { nan: c.maybe(3), posinf: c.maybe(9) }),
  ptp: (c) => call("ptp", c.x, { axis: c.axes(), keepdims: c.flag() }),
  diff: (c) =>
    c.rank > 0 &&
    call("diff", c.x, {
      axis: c.signedAxis(),
      n: c.dice.below(3),
      prepend: c.maybe(c.other([])),
      append: c.maybe(c.x),
    }),
  coarsen(c) {
    const factors = c.shape.map(() => c.dice.between(1, 3));
    return {
      build: () => tw.coarsen(tw.max, c.x.ours, factors, { trimExcess: true }),
      code: `reference.coarsen(${c.x.theirs}, [${factors.join()}])`,
    };
  },
  mapOverlap(c) {
    const [x, axis, depth] = [asFloats(c), c.axis(), c.dice.pick([0, 1, 2, 20])];
    const boundary = c.dice.pick(["none", "reflect", "periodic", "nearest", 7] as const);
    const depths = c.shape.map((_, own) =>
      own === axis ? c.dice.pick([depth, [0, depth]]) : c.dice.below(2),
    );
    return (
      c.rank > 0 &&
      !isTime(c) && {
        build: () =>
          x.ours.mapOverlap(neighbourSum(axis, depth, boundary !== "none"), { depth: depths, boundary }),
        code: `reference.neighbour_sum(${x.theirs}, ${axis}, ${depth}, ${JSON.stringify(boundary)})`,
      }
    );
  },
  reduction(c) {
    const [x, options] = [asFloats(c), { axis: c.axes(), keepdims: c.flag() }];
    return (
      !isTime(c) && {
        build: () => tw.reduction(x.ours, maxAlong, maxAlong, { ...options, splitEvery: 2 }),
        code: call("max", x, { ...options, initial: -Infinity }).code,
      }
    );
  },
  applyAlongAxis(c) {
    const axis = c.axis();
    const [task, theirs] = c.dice.pick([
      [({ data }) => data.slice(-2).reverse(), "lane[-2:][::-1]"],
      [({ size }) => size, "float(len(lane))"],
      [({ data }) => tw.ndarray(data.slice(0, 1), [1, 1]), "lane[:1, None]"],
    ] as const);
    return (
      c.rank > 0 &&
      c.size > 0 &&
      c.size / c.shape[axis] <= 5000 &&
      !isTime(c) &&
      c.dtype !== "bool" &&
      c.x.ours.shape[axis] !== null && {
        build: () => tw.applyAlongAxis(task, axis, c.x.ours),
        code: `np.apply_along_axis(lambda lane: ${theirs}, ${axis}, ${c.x.theirs})`,
      }
    );
  },
};

function grouped(c: Caller, names: string[]) {
  const [name, axis, most] = [c.dice.pick(names), c.axis(), c.dice.pick([1, 4, 12])];
  if (c.rank === 0) return false;
  const [labels, groups] = [c.numbers([c.shape[axis]], -1, most - 1, "int16"), c.maybe(most + 1)];
  const options = /m(in|ax)$/.test(name) ? { fill: 1 } : undefined;
  return {
    build: () => tw.groupBy(c.x.ours, labels.ours, { axis, groups })[name](options),
    code: `reference.group("${name}", ${c.x.theirs}, ${labels.theirs}, ${axis}, ${groups ?? "None"})`,
  };
}

/** Calls whose results are exact for small whole numbers. */
export const adding: Record<string, Case> = {
  ...each("cumulativeSum", (c, name) =>
    call(name, c.x, {
      axis: c.axes(true),
      includeInitial: c.flag(),
      dtype: c.dtype.includes("int") ? c.maybe("int16") : undefined,
    }),
  ),
  ...each("cumsum nancumsum", (c, name) => call(name, c.x, { axis: c.axes(true) })),
  groupBy: (c) => grouped(c, ["sum", "nansum", "min", "max", "argmin", "argmax", "any", "all", "count"]),
  trace: (c) => call("trace", c.x, { offset: c.dice.between(-2, 2), axis1: -1, axis2: 0 }),
  matmul(c) {
    const batch = c.shape
      .slice(0, -2)
      .map((length) => c.dice.pick([1, length]))
      .slice(c.dice.below(3));
    if (c.rank === 0) return false;
    const other = c.dice.below(4) === 0 ? [c.shape.at(-1)] : [...batch, c.shape.at(-1), c.dice.below(5)];
    return c.flag()
      ? call("matmul", c.x, c.other(other))
      : call("matmul", c.other([...batch, c.dice.below(4), c.shape.at(-2) ?? c.size]), c.x);
  },
  dot: (c) =>
    !isTime(c) &&
    call(
      "dot",
      c.x,
      c.numbers(c.dice.pick([[], c.shape.slice(-1), [2, ...c.shape.slice(-1), 2]]), 1, 5, c.dtype),
    ),
  outer: (c) => call("outer", c.x, c.other([2])),
  vecdot: (c) => c.rank > 0 && call("vecdot", c.x, c.other(c.shape.slice(c.axis())), { axis: -1 }),
  tensordot(c) {
    const axes = c.dice.shuffled(c.rank).slice(0, c.dice.below(c.rank + 1));
    return (
      !isTime(c) &&
      call("tensordot", c.x, c.other([2, ...axes.map((axis) => c.shape[axis])]), {
        axes: [axes, axes.map((_, place) => place + 1)],
      })
    );
  },
  einsum(c) {
    const letters = c.shape.map((length, axis) => "abcdefgh"[c.flag() ? axis : c.shape.indexOf(length)]);
    const lengthOf = (letter) => c.shape[letters.indexOf(letter)] ?? 2;
    const some = (from) => [...new Set(from)].filter(() => c.flag()).reverse();
    const others = c.list(c.dice.below(3), () => some([...letters, "z"]));
    const kept = some([...letters, ...others.flat()]).join("");
    const inputs = [letters, ...others].map((own) => own.join("")).join();
    return (
      !isTime(c) &&
      c.rank <= 8 &&
      call(
        "einsum",
        c.flag() ? inputs : `${inputs}->${kept}`,
        c.x,
        ...others.map((own) => c.other(own.map(lengthOf))),
      )
    );
  },
  histogram(c) {
    const bins = c.dice.pick([{}, { bins: 7 }, { bins: 5, range: [0.1, 9] }, { bins: [0, 1, 2.5, 2.5, 12] }]);
    return (
      !isTime(c) && call("histogram", c.x, { ...bins, weights: c.maybe(c.numbers(c.shape, 0, 3, "float64")) })
    );
  },
};

const hasLanes = (c: Caller) => sizeOf(c.shape) > 0;

/** Calls whose results may differ by rounding. */
export const rounding: Record<string, Case> = {
  cumulativeProd: (c) => call("cumulativeProd", c.x, { axis: c.axes(true), includeInitial: c.flag() }),
  ...each("cumprod nancumprod", (c, name) => call(name, c.x, { axis: c.axes(true) })),
  ...each(
    "median nanmedian",
    (c, name) => hasLanes(c) && call(name, c.x, { axis: c.axes(), keepdims: c.flag() }),
  ),
  ...each("quantile nanquantile percentile nanpercentile", (c, name) => {
    const some = () => c.dice.pick([0, 0.1, 0.25, 0.5, 0.75, 1]) * (name.includes("percent") ? 100 : 1);
    const method = c.dice.pick(["linear", "linear", "lower", "higher", "nearest", "midpoint"]);
    return (
      hasLanes(c) &&
      c.dtype !== "bool" &&
      call(name, c.x, c.flag() ? some() : c.list(3, some), { axis: c.axes(), keepdims: c.flag(), method })
    );
  }),
  groupMeans: (c) =>
    !isTime(c) &&
    grouped(c, ["mean", "nanmean", "var", "nanvar", "std", "nanstd", "prod", "nanprod", "nanmin", "nanmax"]),
  average(c) {
    const axis = c.axis();
    const weights = c.dice.pick([undefined, c.shape, c.shape.slice(axis, axis + 1)]);
    return (
      hasLanes(c) &&
      !isTime(c) &&
      call("average", c.x, {
        axis: c.rank > 0 ? axis : null,
        weights: weights && c.numbers(weights, 1, 4, c.dice.pick(["int8", "float32"])),
        keepdims: c.flag(),
      })
    );
  },
  ...each("cov corrcoef", (c, name) => {
    const rowvar = c.flag();
    const variables = c.rank < 2 ? 1 : c.shape[rowvar ? 0 : 1];
    const options = name === "cov" ? { bias: c.flag(), ddof: c.maybe(0) } : {};
    return (
      hasLanes(c) &&
      !isTime(c) &&
      variables <= 100 &&
      call(name, c.x, { y: c.shape[0] > 1 ? c.maybe(c.other()) : undefined, rowvar, ...options })
    );
  }),
  norm(c) {
    const axes = c.dice.shuffled(c.rank).slice(0, c.dice.between(1, 2));
    const ord = c.dice.pick(
      axes.length === 1
        ? [undefined, 0, 1, 2, 3, -1, Infinity, -Infinity]
        : [undefined, "fro", 1, -1, Infinity, -Infinity],
    );
    return (
      hasLanes(c) &&
      !isTime(c) &&
      call("norm", c.x, c.rank === 0 || c.dice.below(5) === 0 ? {} : { ord, axis: axes, keepdims: c.flag() })
    );
  },
  gradient(c) {
    const [axis, edgeOrder] = [c.axis(), c.dice.between(1, 2)];
    if (c.rank === 0 || c.dtype === "bool" || isTime(c)) return false;
    if (c.flag() || c.shape[axis] > 5000) return call("gradient", c.x, 0.5, { edgeOrder });
    return call(
      "gradient",
      c.x,
      c.list(c.shape[axis], (place) => place * place + place / 2),
      { axis, edgeOrder },
    );
  },
  padSmoothly(c) {
    const mode = c.dice.pick(["mean", "median", "linear_ramp"]);
    return (
      c.rank > 0 &&
      hasLanes(c) &&
      c.dtype !== "bool" &&
      !isTime(c) &&
      call("pad", c.x, [4, 2], {
        mode,
        ...(mode === "linear_ramp" ? { endValues: [8, 0] } : { statLength: c.maybe(2) }),
      })
    );
  },
  density: (c) => !isTime(c) && call("histogram", c.x, { bins: 4, range: [0, 8], density: true }),
};
