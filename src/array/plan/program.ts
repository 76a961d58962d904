// From expressions to the instructions of the native machine.
import type { Instruction } from "../../core/addon-types.js";
import { itemSize } from "../../core/dtypes.js";
import { at, lookUp, topologicalOrder } from "../../core/lists.js";
import type { MapNode, Node } from "../expr/nodes.js";
import { identity, type Transform } from "../expr/transform.js";

/** Something a program delivers: one value to store, or the inputs of a reducer. */
export interface ProgramOutput {
  readonly values: readonly Node[];
  readonly reducer?: string;
  /** Whether the reducer's last input is each cell's group. */
  readonly isGrouped?: boolean;
}

/** A view of something that the program does not compute itself. */
export interface Load {
  readonly leaf: Node;
  readonly transform: Transform;
}

export interface CompiledProgram {
  readonly instructions: readonly Instruction[];
  /** In the order of their spans. The outputs' spans follow. */
  readonly loads: readonly Load[];
}

export const leafOf = (node: Node): Node => (node.kind === "view" ? node.inputs[0] : node);

const inputsWithinProgram = (node: Node): readonly Node[] => (node.kind === "map" ? node.inputs : []);

/** The nodes at which the programs for these values stop: leaves, and views of leaves. */
export function operandsOf(values: readonly Node[]): Node[] {
  return topologicalOrder(values, inputsWithinProgram).filter((node) => node.kind !== "map");
}

export function compileProgram(outputs: readonly ProgramOutput[]): CompiledProgram {
  const loadCount = operandsOf(outputs.flatMap(({ values }) => values)).filter(
    (node) => leafOf(node).kind !== "constant",
  ).length;
  const instructions: Instruction[] = [];
  const loads: Load[] = [];
  const numbers = new Map<Node, number>();
  const emit = (instruction: Instruction): number => instructions.push(instruction) - 1;
  const numbersOf = (nodes: readonly Node[]): number[] => nodes.map((node) => lookUp(numbers, node));

  const emitMap = ({ action, inputs }: MapNode): number => {
    const values = numbersOf(inputs);
    if ("kernel" in action) return emit({ action: "apply", kernel: action.kernel, arguments: values });
    if ("unless" in action) emit({ action: "check", message: action.unless, arguments: values.slice(1) });
    return at(values, 0);
  };
  const emitOperand = (node: Node): number => {
    const leaf = leafOf(node);
    if (leaf.kind === "constant") return emit({ action: "constant", bytes: leaf.bytes });
    const span =
      loads.push({ leaf, transform: node.kind === "view" ? node.transform : identity(node.shape) }) - 1;
    return emit(
      leaf.kind === "positions"
        ? { action: "ramp", span }
        : { action: "load", span, itemSize: itemSize(leaf.dtype) },
    );
  };

  // Each output is delivered as soon as it is made, which frees its register.
  for (const [index, { values, reducer, isGrouped }] of outputs.entries()) {
    for (const node of topologicalOrder(values, (next) =>
      numbers.has(next) ? [] : inputsWithinProgram(next),
    )) {
      if (!numbers.has(node)) numbers.set(node, node.kind === "map" ? emitMap(node) : emitOperand(node));
    }
    const delivery = { span: loadCount + index, arguments: numbersOf(values) };
    emit(
      reducer === undefined
        ? { action: "store", ...delivery }
        : { action: "fold", reducer, isGrouped, ...delivery },
    );
  }
  return { instructions, loads };
}
