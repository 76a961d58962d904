// Lets a function that was written for known shapes take arrays whose lengths depend on the data. The call is deferred
// until a run has found those. What it will give is learnt from stand-ins, so no function is written twice.
import { type Arity, publicFunction } from "../../core/calls.js";
import type { TypedArray } from "../../core/dtypes.js";
import { wholeAxis, wholeGrid } from "../../core/grid.js";
import { at, isList } from "../../core/lists.js";
import { type DeferredNode, type Node, unknownLength } from "../expr/nodes.js";
import { chunkGridOf, expressionOf, hasKnownShape, LazyArray, unknownLengthError } from "../lazy-array.js";
import { capture, restore, valuesIn } from "./parameters.js";
import { type ArrayFunction, registerDeferrable } from "./registry.js";
import { StandIns } from "./stand-ins.js";

/** What an array function may give. */
type Arrays = LazyArray | Readonly<Record<string, LazyArray>> | readonly LazyArray[];

const arraysIn = (result: Arrays): LazyArray[] =>
  result instanceof LazyArray ? [result] : Object.values(result);

/** The shape of each array of the first result, with `unknownLength` wherever another result differs. */
function commonShapes(name: string, model: Arrays, others: Iterable<Arrays>): number[][] {
  let shapes = arraysIn(model).map((array) => [...expressionOf(array).shape]);
  for (const other of others) {
    const arrays = arraysIn(other);
    if (arrays.length !== shapes.length) throw unknownLengthError(name);
    shapes = shapes.map((shape, place) => {
      const found = at(arrays, place).shape;
      // Another rank comes of squeezing a length of 1, which the shape shows as unknown.
      if (found.length !== shape.length) return shape;
      return shape.map((length, axis) => (found[axis] === length ? length : unknownLength));
    });
    if (shapes.flat().every((length) => length === unknownLength)) break;
  }
  return shapes;
}

/** The result of a call, with a deferred node in place of each array. */
function defer(name: string, forStandIns: ArrayFunction, parameters: readonly unknown[]): unknown {
  const { call, inputs } = capture(name, parameters);
  const results = new StandIns(
    inputs,
    (standIn) =>
      forStandIns(
        ...restore(call, ({ inputPlace, chunkGrid }) => standIn(at(inputs, inputPlace), chunkGrid)),
      ) as Arrays,
  ).results();
  const model = results.next().value as Arrays;
  const shapes = commonShapes(name, model, results);
  const members = model instanceof LazyArray ? [] : Object.keys(model);
  const arrays = arraysIn(model).map((array, place) => {
    const shape = at(shapes, place);
    const node: DeferredNode = {
      kind: "deferred",
      shape,
      dtype: array.dtype,
      inputs,
      call,
      member: members[place],
    };
    return new LazyArray(
      node,
      shape.map((length, axis) =>
        length === unknownLength ? wholeAxis(length) : at(chunkGridOf(array), axis),
      ),
    );
  });
  if (model instanceof LazyArray) return arrays[0];
  return isList(model) ? arrays : Object.fromEntries(members.map((member, place) => [member, arrays[place]]));
}

interface ArrayFunctionOptions extends Arity {
  /**
   * What to call on stand-ins in place of the function, if that asks more of lengths than to be equal or large enough.
   * It must give the same dtype and shape, but let any lengths pass.
   */
  readonly forStandIns?: ArrayFunction;
}

/**
 * A `publicFunction` that also takes arrays of unknown length. `build` gives an array, or a list or an object of them.
 * No other function may have the same name.
 */
export function arrayFunction<Build extends ArrayFunction>(
  name: string,
  build: Build,
  { forStandIns = build, ...arity }: ArrayFunctionOptions = {},
): Build {
  registerDeferrable(name, { call: build, takesCells: false });
  const call = (...parameters: never[]): unknown => {
    for (const value of valuesIn(parameters)) {
      if (value instanceof LazyArray && !hasKnownShape(value as LazyArray))
        return defer(name, forStandIns, parameters);
    }
    return build(...parameters);
  };
  return publicFunction(name, call, { most: build.length, ...arity }) as Build;
}

/**
 * Defers a function that needs the cells of a small array, such as a count. The function that this gives takes the
 * result's shape and dtype, then that array, and then the other arguments.
 */
export function afterComputing<Rest extends unknown[]>(
  name: string,
  build: (cells: TypedArray, ...rest: Rest) => LazyArray,
): (result: Pick<Node, "shape" | "dtype">, needed: LazyArray, ...rest: Rest) => LazyArray {
  registerDeferrable(name, { call: build, takesCells: true });
  return ({ shape, dtype }, ...parameters) =>
    new LazyArray(
      { kind: "deferred", shape, dtype, member: undefined, ...capture(name, parameters) },
      wholeGrid(shape),
    );
}
