// An array's plan as text, and as a picture.
import { getOrInsert, isList, lookUp } from "../../core/lists.js";
import { decodeCell } from "../../core/scalars.js";
import { formatCount, formatShape } from "../../core/sizes.js";
import { withoutPausing } from "../../core/steps.js";
import { drawGraph, type DrawnNode } from "../../display/graph-picture.js";
import { checkDrawing } from "../../display/picture.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { orderTasks, producersOf } from "../../graph/order.js";
import { type Input, type Operation, resolve, type Task } from "../../graph/task.js";
import { dryRun } from "../../scheduler/compute.js";
import { checkRunOptions, type RunOptions } from "../../scheduler/options.js";
import { Settler } from "../deferred/settling.js";
import { hasCells } from "../expr/build.js";
import { inputsOf, type Node, unknownLength } from "../expr/nodes.js";
import { expressionOf, type LazyArray, nodeOf } from "../lazy-array.js";
import { describeStage, explainPlan, kernelName } from "../plan/explain.js";
import type { PlannedStage, Planning } from "../plan/host.js";
import { Planner } from "../plan/planner.js";

function planWithoutRunning(
  array: LazyArray,
  run: LoweringContext,
): { stages: readonly PlannedStage[]; tasks: Task[]; isWhole: boolean } {
  const planner = new Planner(run);
  function* plan(): Planning<readonly Input[]> {
    const node = nodeOf(yield* new Settler(planner).settle(array));
    return hasCells(node) ? yield* (yield* planner.planInstead(node)).allBlocks() : [];
  }
  const planning = plan();
  for (;;) {
    const { value, done = false } = planning.next([]);
    if (!isList(value)) continue;
    withoutPausing(planner.finish());
    return { stages: planner.stages, tasks: orderTasks(value), isWhole: done };
  }
}

const unfinishedNote = "The rest is planned from the results of these tasks.";

export function explain(array: LazyArray, options?: RunOptions): string {
  const run = dryRun(checkRunOptions("explain", options));
  const { stages, tasks, isWhole } = planWithoutRunning(array, run);
  return [array.toString(), ...explainPlan(stages, tasks, run), ...(isWhole ? [] : [unfinishedNote])].join(
    "\n",
  );
}

function describeNode(node: Node): DrawnNode {
  const details = [
    `${formatShape(node.shape.map((length) => (length === unknownLength ? null : length)))} ${node.dtype}`,
  ];
  if (node.kind === "stored")
    return {
      title: "read",
      details: [node.source.pinned.location.uri, node.source.attribute, ...details].filter(Boolean),
      role: "source",
    };
  if (node.kind === "constant")
    return { title: String(decodeCell(node.bytes, node.dtype)), details: [], role: "source" };
  if (node.kind === "blocks") return { title: node.mapping.task.name, details, role: "function" };
  if (node.kind === "deferred") return { title: node.call.name, details, role: "work" };
  if (node.kind === "map")
    return {
      title:
        "kernel" in node.action
          ? kernelName(node.action.kernel)
          : "unless" in node.action
            ? "check"
            : "reinterpret",
      details,
      role: "work",
    };
  const title = "reducer" in node ? `${node.kind} ${kernelName(node.reducer)}` : node.kind;
  return { title, details, role: node.inputs.length === 0 ? "source" : "work" };
}

/** A box for each kind of task, however many there are of it. */
function drawStages(array: LazyArray, run: LoweringContext, file: string | undefined): Promise<string> {
  const { stages, tasks, isWhole } = planWithoutRunning(array, run);
  const boxes = new Map<Operation | undefined, { count: number; inputs: Set<Operation> }>();
  const taken = new Set<Operation>();
  for (const { operation, inputs } of tasks) {
    const box = getOrInsert(boxes, operation, () => ({ count: 0, inputs: new Set<Operation>() }));
    box.count++;
    for (const producer of producersOf(inputs, resolve))
      if (producer.operation !== operation)
        taken.add((box.inputs.add(producer.operation), producer.operation));
  }
  const last = [...boxes.keys()]
    .filter((operation) => operation !== undefined)
    .filter((operation) => !taken.has(operation));
  const details = new Map(stages.map((stage) => [stage.operation, describeStage(stage)]));
  return drawGraph<Operation | undefined>(
    file,
    [undefined],
    (operation) => (operation ? [...lookUp(boxes, operation).inputs] : last),
    (operation) => {
      if (!operation)
        return {
          title: "result",
          details: [`${formatShape(array.shape)} ${array.dtype}`, ...(isWhole ? [] : [unfinishedNote])],
          role: "work",
        };
      const { count, inputs } = lookUp(boxes, operation);
      const role =
        "handler" in operation && operation.handler === "mapBlocks"
          ? "function"
          : inputs.size === 0
            ? "source"
            : "work";
      return {
        title: operation.name,
        details: [formatCount(count, "task"), ...(details.get(operation)?.lines ?? [])],
        role,
      };
    },
  );
}

export async function visualizeArray(
  array: LazyArray,
  first: string | URL | RunOptions | undefined,
  second: RunOptions | undefined,
): Promise<string> {
  const [file, options] = checkDrawing("visualize", first, second);
  const settings = checkRunOptions("visualize", options);
  return settings.optimize
    ? drawStages(array, dryRun(settings), file)
    : drawGraph(file, [expressionOf(array)], inputsOf, describeNode);
}
