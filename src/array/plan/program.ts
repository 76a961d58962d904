// Compiles map nodes to the instructions of the native machine. `(a + 1).sum()` becomes
//   0: load buffer 0    1: constant 1    2: apply add to 0, 1    3: reduce 2 by sum into buffer 1
import type { Instruction } from "../../core/addon-types.js";
import { isFloat, itemSize, type NumberDType } from "../../core/dtypes.js";
import { at, lookUp, topologicalOrder } from "../../core/lists.js";
import { baseOf, type CellOperation, type MapNode, type Node } from "../expr/nodes.js";
import { inputsWithinProgram, operandsOf } from "../expr/operands.js";
import { nativeName, type Reducer } from "../expr/reductions.js";
import type { Transform } from "../expr/transform.js";
import { transformOfNode } from "../expr/views.js";

/** Something that a program delivers: one value to store, or the inputs of a reducer. */
export interface ProgramOutput {
  readonly values: readonly Node[];
  readonly reducer?: Reducer;
  /** Whether the reducer's last input is each cell's group. */
  readonly isGrouped?: boolean;
}

/** A view of a leaf, which is a node that the program does not compute itself. */
export interface Load {
  readonly leaf: Node;
  readonly transform: Transform;
}

export interface CompiledProgram {
  readonly instructions: readonly Instruction[];
  /** The program's first buffers. A buffer for each output follows them. */
  readonly loads: readonly Load[];
  /** The names of the kernels and casts that it applies, for `explain`. */
  readonly labels: readonly string[];
}

/** What plans and pictures call an operation. */
export function labelOfOperation(operation: CellOperation): string {
  switch (operation.kind) {
    case "kernel":
      return operation.name;
    case "cast":
      return `astype ${operation.to}`;
    case "check":
    case "reinterpret":
      return operation.kind;
  }
}

/** The addon's sums that convert narrower cells themselves, by the type that they convert to. */
const wideningSums: Partial<Record<string, string>> = { float64: "sumAsFloat64", int64: "sumAsInt64" };

/** The reducer that does the work of both `reducer` and the cast below it, if the addon has one. */
function wideningReducer({ name, type }: Reducer, value: Node): string | undefined {
  if (name !== "sum" || value.kind !== "map" || value.operation.kind !== "cast") return undefined;
  const { from, to } = value.operation;
  const widening = wideningSums[to];
  const widens = itemSize(from) < itemSize(type) && (isFloat(type) || !isFloat(from));
  return widening && to === type && widens ? nativeName({ name: widening, type: from }) : undefined;
}

class Compiler implements CompiledProgram {
  readonly instructions: Instruction[] = [];
  readonly loads: Load[] = [];
  readonly labels: string[] = [];
  /** For each node compiled so far, the number of the instruction that defines its value. */
  readonly #values = new Map<Node, number>();

  /** Computes an output's values, and delivers them at once, which frees their registers. */
  addOutput({ values: given, reducer, isGrouped }: ProgramOutput, buffer: number): void {
    const first = at(given, 0);
    const widening = reducer && wideningReducer(reducer, first);
    const values = widening ? given.with(0, at(first.inputs, 0)) : given;
    const newInputsOf = (node: Node): readonly Node[] =>
      this.#values.has(node) ? [] : inputsWithinProgram(node);
    for (const node of topologicalOrder(values, newInputsOf)) {
      if (this.#values.has(node)) continue;
      this.#values.set(node, node.kind === "map" ? this.#addMap(node) : this.#addOperand(node));
    }
    if (widening && first.kind === "map") this.labels.push(labelOfOperation(first.operation));
    const delivery = { buffer, arguments: this.#valuesOf(values) };
    if (reducer)
      this.#emit({ action: "reduce", reducer: widening ?? nativeName(reducer), isGrouped, ...delivery });
    else this.#emit({ action: "store", ...delivery });
  }

  #addMap({ operation, inputs }: MapNode): number {
    const values = this.#valuesOf(inputs);
    const apply = (name: string, type: NumberDType): number => {
      this.labels.push(labelOfOperation(operation));
      return this.#emit({ action: "apply", kernel: nativeName({ name, type }), arguments: values });
    };
    switch (operation.kind) {
      case "kernel":
        return apply(operation.name, operation.type);
      case "cast":
        return apply(operation.to, operation.from);
      case "check":
        this.#emit({ action: "check", message: operation.message, arguments: values.slice(1) });
        return at(values, 0);
      case "reinterpret":
        return at(values, 0);
    }
  }

  #addOperand(node: Node): number {
    const leaf = baseOf(node);
    if (leaf.kind === "constant") return this.#emit({ action: "constant", bytes: leaf.bytes });
    const buffer = this.loads.length;
    this.loads.push({ leaf, transform: transformOfNode(node) });
    if (leaf.kind === "positions") return this.#emit({ action: "positions", buffer });
    return this.#emit({ action: "load", buffer, itemSize: itemSize(leaf.dtype) });
  }

  #valuesOf(nodes: readonly Node[]): number[] {
    return nodes.map((node) => lookUp(this.#values, node));
  }

  #emit(instruction: Instruction): number {
    this.instructions.push(instruction);
    return this.instructions.length - 1;
  }
}

export function compileProgram(outputs: readonly ProgramOutput[]): CompiledProgram {
  const operands = operandsOf(outputs.flatMap(({ values }) => values));
  const loadCount = operands.filter((node) => baseOf(node).kind !== "constant").length;
  const compiler = new Compiler();
  for (const [index, output] of outputs.entries()) compiler.addOutput(output, loadCount + index);
  const { instructions, loads, labels } = compiler;
  return { instructions, loads, labels };
}
