// Elementwise arithmetic on nodes: `ops.add(x, 1)`, `ops.less(x, y)`. Nothing here promotes or broadcasts, so the
// operands must have one shape and one dtype. A plain value stands for a constant of the first operand's dtype.
import { type DType, type NumberDType, storageOf } from "../../core/dtypes.js";
import { at } from "../../core/lists.js";
import { constantLike } from "./constants.js";
import type { CellOperation, Node } from "./nodes.js";

type NodeOrValue = Node | number | bigint | boolean;

/** Makes a map node from its operands. */
export type NodeFunction = (...operands: readonly [Node, ...NodeOrValue[]] | readonly Node[]) => Node;

export function mapNode(operation: CellOperation, dtype: DType, inputs: readonly Node[]): Node {
  return { kind: "map", shape: at(inputs, 0).shape, dtype, inputs, operation };
}

const asNode = (operand: NodeOrValue, model: Node): Node =>
  typeof operand === "object" ? operand : constantLike(model, operand);

/** The function for a loop of native/kernels/loops. By default its result has the dtype of its operands. */
function kernel(name: string, resultDType?: DType, loopType?: NumberDType): NodeFunction {
  return (...operands) => {
    const first = at(operands, 0) as Node;
    const inputs = operands.map((operand) => asNode(operand, first));
    return mapNode(
      { kind: "kernel", name, type: loopType ?? storageOf(first.dtype) },
      resultDType ?? first.dtype,
      inputs,
    );
  };
}

function kernels<Name extends string>(
  names: readonly Name[],
  resultDType?: DType,
): Record<Name, NodeFunction> {
  return Object.fromEntries(names.map((name) => [name, kernel(name, resultDType)])) as Record<
    Name,
    NodeFunction
  >;
}

/** The native loops that compare. The other comparisons swap their operands. */
const relations = ["equal", "notEqual", "less", "lessEqual"] as const;
export type Relation = (typeof relations)[number];

const equal = kernel("equal", "bool");

export const ops = {
  ...kernels(["add", "subtract", "multiply", "divide", "floorDivide", "remainder", "pow", "square", "sqrt"]),
  ...kernels(["maximum", "minimum", "negative", "abs", "sign", "copysign", "nextafter"]),
  ...kernels(["ceil", "floor", "trunc", "round"]),
  ...kernels(["exp", "expm1", "log", "log1p", "log2", "log10", "hypot"]),
  ...kernels(["sin", "cos", "tan", "asin", "acos", "atan", "atan2"]),
  ...kernels(["sinh", "cosh", "tanh", "asinh", "acosh", "atanh"]),
  ...kernels([
    "bitwiseAnd",
    "bitwiseOr",
    "bitwiseXor",
    "bitwiseInvert",
    "bitwiseLeftShift",
    "bitwiseRightShift",
  ]),
  ...kernels([...relations, "isnan", "isinf", "isfinite", "signbit"], "bool"),

  and: kernel("bitwiseAnd"),
  or: kernel("bitwiseOr"),
  not: (flags: Node): Node => equal(flags, false),
  where: (condition: Node, whenTrue: Node, whenFalse: NodeOrValue): Node =>
    mapNode({ kind: "kernel", name: "where", type: storageOf(whenTrue.dtype) }, whenTrue.dtype, [
      condition,
      whenTrue,
      asNode(whenFalse, whenTrue),
    ]),

  /** A uint64 key that sorts as a float64 does, and the float64 that such a key stands for. */
  orderKey: kernel("orderKey", "uint64", "float64"),
  fromOrderKey: kernel("fromOrderKey", "float64", "float64"),
  /** A random float64 in [0, 1), and a random int64 up to a limit, from a counter and a key. */
  random: kernel("random", "float64", "int64"),
  randomUpTo: kernel("randomUpTo", "int64", "int64"),
};

/** The names of the `ops` that are one native loop over operands of one dtype. */
export type KernelName = Exclude<keyof typeof ops, "not" | "where">;

/** A node with the cells of `node`. Computing any cell where `condition` is false fails the run with the message. */
export function guard(node: Node, condition: Node, message: string): Node {
  return mapNode({ kind: "check", message }, node.dtype, [node, condition]);
}
