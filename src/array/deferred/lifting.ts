// Lets a function that was written for known shapes take arrays whose lengths depend on the data. The call is put
// off until a run has found those. What it will give is learnt by trying it on stand-ins of various lengths: an
// axis that comes out the same each time is known.
import { types } from "node:util";

import { type Arity, publicFunction } from "../../core/calls.js";
import type { TypedArray } from "../../core/dtypes.js";
import { at, isList, product } from "../../core/lists.js";
import { isStridedArray, mostAxes } from "../../core/ndarrays.js";
import { chunked } from "../api/arguments.js";
import { type Chunking, wholeChunks } from "../chunking.js";
import { blank } from "../expr/build.js";
import { type Builder, builders } from "../expr/builders.js";
import { type DeferredCall, type DeferredNode, type Node, unknownLength } from "../expr/nodes.js";
import { chunkingOf, expressionOf, hasKnownShape, LazyArray, unknownLengthError } from "../lazy-array.js";
import { capture, restore, valuesIn } from "./parameters.js";

type Arrays = LazyArray | Readonly<Record<string, LazyArray>> | readonly LazyArray[];

/** Lengths that tell constant axes from others, and those that the other arguments might insist on. */
function trialLengths(parameters: readonly unknown[]): number[] {
  const lengths = new Set([0, 1, 2, 5040, 2 ** 34]);
  for (const value of valuesIn(parameters)) {
    if (value instanceof LazyArray || isStridedArray(value))
      for (const length of value.shape) lengths.add(length);
    if (isList(value) || types.isTypedArray(value)) lengths.add(value.length);
    const factors = (isList(value) ? value.slice(0, mostAxes) : [value]).filter((item) =>
      Number.isInteger(item),
    ) as number[];
    const cells = Math.abs(product(factors));
    lengths.add(cells).add(2 * cells);
  }
  return [...lengths].filter((length) => Number.isSafeInteger(length)).slice(0, 32);
}

function standIn(node: Node, chunking: Chunking, length: number): LazyArray {
  const shape = node.shape.map((own) => (own === unknownLength ? length : own));
  return chunked(blank(node.dtype, shape), (axis) =>
    node.shape[axis] === unknownLength ? undefined : chunking[axis],
  );
}

function deferredArray(
  call: DeferredCall,
  inputs: readonly Node[],
  member: string | undefined,
  trials: readonly LazyArray[],
): LazyArray {
  const model = at(trials, 0);
  if (trials.some(({ ndim }) => ndim !== model.ndim)) throw unknownLengthError(call.name);
  const shape = expressionOf(model).shape.map((length, axis) =>
    trials.every((trial) => trial.shape[axis] === length) ? length : unknownLength,
  );
  const node: DeferredNode = { kind: "deferred", shape, dtype: model.dtype, inputs, call, member };
  return new LazyArray(
    node,
    shape.map((length, axis) => (length === unknownLength ? [[length, 1]] : at(chunkingOf(model), axis))),
  );
}

function defer(name: string, build: Builder["build"], parameters: readonly unknown[]): unknown {
  const { call, inputs } = capture(name, parameters);
  const [trials, refusals]: [Arrays[], unknown[]] = [[], []];
  for (const length of trialLengths(parameters)) {
    try {
      trials.push(
        build(
          ...restore(call, ({ inputPlace, chunking }) => standIn(at(inputs, inputPlace), chunking, length)),
        ) as Arrays,
      );
    } catch (error) {
      refusals.push(error);
    }
  }
  const [model] = trials;
  if (!model) throw refusals[1];
  if (model instanceof LazyArray) return deferredArray(call, inputs, undefined, trials as LazyArray[]);
  const members = Object.keys(model).map((member) => {
    const own = trials.map((trial) => (trial as Record<string, LazyArray | undefined>)[member]);
    if (trials.some((trial) => Object.keys(trial).length !== Object.keys(model).length))
      throw unknownLengthError(name);
    return [member, deferredArray(call, inputs, member, own as LazyArray[])] as const;
  });
  return isList(model) ? members.map(([, array]) => array) : Object.fromEntries(members);
}

/**
 * A `publicFunction` that also takes arrays of unknown length. `build` gives an array, or a list or an object of them.
 * The name must be its alone.
 */
export function lifted<Build extends Builder["build"]>(name: string, build: Build, arity: Arity = {}): Build {
  if (builders.has(name)) throw new Error(`two functions are named ${name}`);
  builders.set(name, { build, takesCells: false });
  const call = (...parameters: never[]): unknown => {
    for (const value of valuesIn(parameters)) {
      if (value instanceof LazyArray && !hasKnownShape(value as LazyArray))
        return defer(name, build, parameters);
    }
    return build(...parameters);
  };
  return publicFunction(name, call, { most: build.length, ...arity }) as Build;
}

/** For a function that needs the cells of a small array. Its caller says what it will give. */
export function afterComputing<Rest extends unknown[]>(
  name: string,
  build: (cells: TypedArray, ...rest: Rest) => LazyArray,
): (result: Pick<Node, "shape" | "dtype">, needed: LazyArray, ...rest: Rest) => LazyArray {
  builders.set(name, { build, takesCells: true });
  return ({ shape, dtype }, ...parameters) =>
    new LazyArray(
      { kind: "deferred", shape, dtype, member: undefined, ...capture(name, parameters) },
      wholeChunks(shape),
    );
}
