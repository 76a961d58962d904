// Makes the deferred calls of an expression, once a run has computed the lengths that they wait for.
import type { TypedArray } from "../../core/dtypes.js";
import type { Grid } from "../../core/grid.js";
import { at, lookUp, topologicalOrderInSteps } from "../../core/lists.js";
import { type DeferredCall, type DeferredNode, type Node, unknownLength, withInputs } from "../expr/nodes.js";
import { view } from "../expr/views.js";
import { chunkGridOf, expressionOf, LazyArray, nodeOf, unknownLengthError } from "../lazy-array.js";
import { collect } from "../plan/collecting.js";
import type { Planning } from "../plan/context.js";
import type { Planner } from "../plan/planner.js";
import { barrier } from "../rewrite/view-rule.js";
import { restore } from "./parameters.js";
import { deferrableNamed } from "./registry.js";

/** Whether a call gave what its node says. Where a length was unknown, squeezing may have taken the axis away. */
function isAsDeclared({ shape, dtype }: DeferredNode, array: LazyArray): boolean {
  if (array.dtype !== dtype) return false;
  if (array.ndim !== shape.length) return shape.includes(unknownLength);
  return shape.every((length, axis) => length === unknownLength || length === array.shape[axis]);
}

/** Makes one run's deferred calls, computing what they need in rounds. */
export class ShapeResolver {
  readonly #planner: Planner;
  /** For each node that has been visited, an equal one with no deferred node in it. */
  readonly #nodes = new Map<Node, Node>();
  /** The chunks of what each deferred node resolved to. */
  readonly #chunkGrids = new Map<Node, Grid>();
  /** What each call gave. Several nodes may be members of one result. */
  readonly #results = new Map<DeferredCall, unknown>();

  constructor(planner: Planner) {
    this.#planner = planner;
  }

  /** An equal array of known shape, with no deferred node in its expression. */
  *resolve(array: LazyArray): Planning<LazyArray> {
    const root = expressionOf(array);
    for (const node of yield* topologicalOrderInSteps([root], (next) =>
      this.#nodes.has(next) ? [] : next.inputs,
    )) {
      if (this.#nodes.has(node)) continue;
      const resolved = node.kind === "deferred" ? yield* this.#expand(node) : this.#rebuild(node);
      this.#nodes.set(node, resolved).set(resolved, resolved);
      yield;
    }
    return this.#nodes.get(root) === root ? array : this.#arrayFor(root, chunkGridOf(array));
  }

  /** A node over its resolved inputs. A view may now be of a view, and so is made afresh. */
  #rebuild(node: Node): Node {
    const rebuilt = withInputs(
      node,
      node.inputs.map((input) => lookUp(this.#nodes, input)),
    );
    return rebuilt !== node && rebuilt.kind === "view" ? view(rebuilt.inputs[0], rebuilt.transform) : rebuilt;
  }

  #arrayFor(node: Node, chunkGrid: Grid): LazyArray {
    return new LazyArray(
      lookUp(this.#nodes, node),
      node.shape.includes(unknownLength) ? lookUp(this.#chunkGrids, node) : chunkGrid,
    );
  }

  /** Makes the call of a deferred node, and gives the node that takes its place. */
  *#expand(node: DeferredNode): Planning<Node> {
    const { call, inputs, member } = node;
    if (!this.#results.has(call)) {
      const { call: make, takesCells } = deferrableNamed(call.name);
      const parameters: unknown[] = restore(call, ({ inputPlace, chunkGrid }) =>
        this.#arrayFor(at(inputs, inputPlace), chunkGrid),
      );
      if (takesCells) parameters[0] = yield* this.#cellsOf(nodeOf(parameters[0] as LazyArray));
      this.#results.set(call, make(...(parameters as never[])));
    }
    const result = this.#results.get(call);
    const array = yield* this.resolve(
      (member === undefined ? result : (result as Record<string, unknown>)[member]) as LazyArray,
    );
    if (!isAsDeclared(node, array)) throw unknownLengthError(call.name);
    this.#chunkGrids.set(node, chunkGridOf(array));
    const resolved = nodeOf(array);
    if (resolved.kind === "routine" && resolved.routine.views === barrier)
      yield* this.#planner.cutOff(resolved);
    return resolved;
  }

  /** Computes a small array in a round of its own. */
  *#cellsOf(node: Node): Planning<TypedArray> {
    const grid = yield* this.#planner.planNode(node);
    const { data, outputs } = yield* collect(this.#planner.run.operation, node, grid);
    yield outputs;
    return data;
  }
}
