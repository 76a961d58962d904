// The arguments of a deferred call, as plain data.
import { types } from "node:util";

import { TilewiseError } from "../../core/errors.js";
import type { Grid } from "../../core/grid.js";
import { getOrInsert, isList, isPlainObject } from "../../core/lists.js";
import { isRecord, isStridedArray, mostAxes } from "../../core/ndarrays.js";
import { checkAttached } from "../../core/options.js";
import { toLazyArray } from "../api/support/to-array.js";
import type { DeferredCall, Node } from "../expr/nodes.js";
import { chunkGridOf, expressionOf, LazyArray } from "../lazy-array.js";

/** What stands for an array among the arguments. */
interface ArrayReference {
  /** Its place among the node's inputs. */
  readonly inputPlace: number;
  readonly chunkGrid: Grid;
}

const isContainer = (value: unknown): value is object => isList(value) || isRecord(value);

/** The objects among the arguments, at any depth of their lists and options. */
export function* valuesIn(parameters: readonly unknown[]): Generator {
  const seen = new Set<object>([parameters]);
  for (const container of seen) {
    for (const value of Object.values(container)) {
      if (isContainer(value)) seen.add(value);
      else if (typeof value === "object") yield value;
    }
  }
}

/** The most levels that an argument may have: those of nested cells, with room for the lists and options round them. */
const deepestArgument = 2 * mostAxes;

/** A copy of nested lists and objects. One that comes many times is copied once. */
function copy(root: unknown, replace: (item: unknown) => unknown): unknown {
  const copies = new Map<object, unknown>();
  const visit = (value: unknown, depth: number): unknown => {
    if (depth > deepestArgument)
      throw new TilewiseError("TOO_LARGE", "tilewise", "an argument is nested too deep");
    const replaced = replace(value);
    if (replaced !== value || !isContainer(value)) return replaced;
    return getOrInsert(copies, value, () => {
      const fields = Object.fromEntries(
        Object.entries(value).map(([name, item]) => [name, visit(item, depth + 1)]),
      );
      // Going by its entries passes over the holes of a list, of which there may be billions.
      return isList(value) ? Object.assign(new Array<unknown>(value.length), fields) : fields;
    });
  };
  return visit(root, 0);
}

/** A copy of the arguments, which the caller may go on to change, and the arrays among them. */
export function capture(name: string, given: readonly unknown[]): { call: DeferredCall; inputs: Node[] } {
  const inputs: Node[] = [];
  const parameters = copy(given, (item) => {
    checkAttached(name, "an argument", item);
    if (types.isTypedArray(item) || types.isDate(item)) return structuredClone(item);
    if (!(item instanceof LazyArray) && !isStridedArray(item)) return item;
    const array = item instanceof LazyArray ? (item as LazyArray) : toLazyArray(name, item);
    inputs.push(expressionOf(array));
    return {
      inputPlace: inputs.length - 1,
      chunkGrid: chunkGridOf(array),
    } satisfies ArrayReference;
  }) as unknown[];
  return { call: { name, parameters }, inputs };
}

/** The arguments of a deferred call, with an array in place of each reference. */
export function restore(
  { parameters }: DeferredCall,
  arrayFor: (reference: ArrayReference) => LazyArray,
): never[] {
  return copy(parameters, (item) =>
    isPlainObject(item) && "inputPlace" in item ? arrayFor(item as unknown as ArrayReference) : item,
  ) as never[];
}
