// Elementwise arithmetic on nodes: `ops.add(x, 1)`, `ops.subtract(1, x)`, `ops.where(isMissing, NaN, x)`.
//
// This is how the library does its own arithmetic. Nothing here promotes or broadcasts, so nodes that differ in
// shape or dtype are refused, and a plain value stands for a constant of the nodes' dtype. Only where the operands are
// the user's, and so may differ or be times, does code call `applyOperation` (api/compositions/operations.ts).
import { type DType, type NumberDType, storageOf } from "../../core/dtypes.js";
import { at, sameItems } from "../../core/lists.js";
import type { Scalar } from "../../core/scalars.js";
import { formatShape } from "../../core/sizes.js";
import { constantLike } from "./constants.js";
import type { CellOperation, Node } from "./nodes.js";

type NodeOrValue = Node | Scalar;

/** Makes a map node from its operands, of which at least one must be a node. */
export type NodeFunction = (...operands: readonly NodeOrValue[]) => Node;

export function mapNode(operation: CellOperation, dtype: DType, inputs: readonly Node[]): Node {
  return { kind: "map", shape: at(inputs, 0).shape, dtype, inputs, operation };
}

const isNode = (operand: NodeOrValue): operand is Node => typeof operand === "object" && "kind" in operand;

function mismatch(name: string, difference: string): Error {
  return new Error(
    `${name} on nodes neither broadcasts nor promotes, and its operands have ${difference}. ` +
      "Make them alike with broadcast and castBits, or call applyOperation on arrays.",
  );
}

function checkSameShape(name: string, first: Node, second: Node): void {
  if (sameItems(first.shape, second.shape)) return;
  throw mismatch(name, `the shapes ${formatShape(first.shape)} and ${formatShape(second.shape)}`);
}

/** The operands as nodes of one shape and dtype. Each plain value becomes a constant like the first node among them. */
function asNodes(name: string, operands: readonly NodeOrValue[]): Node[] {
  const model = operands.find(isNode);
  if (!model) throw new Error("arithmetic on nodes needs a node among its operands");
  return operands.map((operand) => {
    if (!isNode(operand)) return constantLike(model, operand);
    checkSameShape(name, model, operand);
    if (operand.dtype !== model.dtype) throw mismatch(name, `the dtypes ${model.dtype} and ${operand.dtype}`);
    return operand;
  });
}

/** The function for a loop of native/kernels/loops. By default its result has the dtype of its operands. */
export function kernel(name: string, resultDType?: DType, loopType?: NumberDType): NodeFunction {
  return (...operands) => {
    const inputs = asNodes(name, operands);
    const { dtype } = at(inputs, 0);
    return mapNode(
      { kind: "kernel", name, type: loopType ?? storageOf(dtype) },
      resultDType ?? dtype,
      inputs,
    );
  };
}

function kernels<Name extends string>(
  names: readonly Name[],
  resultDType?: DType,
): Record<Name, NodeFunction> {
  const entries = names.map((name) => [name, kernel(name, resultDType)]);
  return Object.fromEntries(entries) as Record<Name, NodeFunction>;
}

/** The native loops that compare. The other comparisons swap their operands. */
const relations = ["equal", "notEqual", "less", "lessEqual"] as const;
export type Relation = (typeof relations)[number];

/** Refuses a condition that is not a boolean for each cell of `node`. */
function checkCondition(name: string, condition: Node, node: Node): void {
  checkSameShape(name, condition, node);
  if (condition.dtype !== "bool") throw mismatch(name, `a condition of ${condition.dtype} in place of bool`);
}

const equal = kernel("equal", "bool");

function where(condition: Node, whenTrue: NodeOrValue, whenFalse: NodeOrValue): Node {
  const choices = asNodes("where", [whenTrue, whenFalse]);
  checkCondition("where", condition, at(choices, 0));
  const { dtype } = at(choices, 0);
  return mapNode({ kind: "kernel", name: "where", type: storageOf(dtype) }, dtype, [condition, ...choices]);
}

/** The loops that the library itself calculates with. A public function's loop need not be listed here. */
export const ops = {
  ...kernels(["add", "subtract", "multiply", "divide", "floorDivide", "remainder", "pow", "square", "sqrt"]),
  ...kernels(["maximum", "minimum", "negative", "abs", "sign", "floor", "round"]),
  ...kernels(["exp", "log", "log1p", "cos", "bitwiseXor", "bitwiseInvert"]),
  ...kernels([...relations, "isnan", "isfinite"], "bool"),

  and: kernel("bitwiseAnd"),
  or: kernel("bitwiseOr"),
  not: (flags: Node): Node => equal(flags, false),
  where,

  /** A uint64 key that sorts as a float64 does, and the float64 that such a key stands for. */
  orderKey: kernel("orderKey", "uint64", "float64"),
  fromOrderKey: kernel("fromOrderKey", "float64", "float64"),
  /** A random float64 in [0, 1), and a random int64 up to a limit, from a counter and a key. */
  random: kernel("random", "float64", "int64"),
  randomUpTo: kernel("randomUpTo", "int64", "int64"),
};

/** A node with the cells of `node`. Computing any cell where `condition` is false fails the run with the message. */
export function guard(node: Node, condition: Node, message: string): Node {
  checkCondition("guard", condition, node);
  return mapNode({ kind: "check", message }, node.dtype, [node, condition]);
}
