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
import { ShapeResolver } from "../deferred/resolver.js";
import { hasCells, inputsOf, type Node, unknownLength } from "../expr/nodes.js";
import { labelOfReducer } from "../expr/reductions.js";
import { expressionOf, type LazyArray, nodeOf } from "../lazy-array.js";
import type { PlannedStage, Planning } from "../plan/context.js";
import { describeStage, explainPlan } from "../plan/explain.js";
import { Planner } from "../plan/planner.js";
import { labelOfOperation } from "../plan/program.js";

function planWithoutRunning(
  array: LazyArray,
  run: LoweringContext,
): { stages: readonly PlannedStage[]; tasks: Task[]; isWhole: boolean } {
  const planner = new Planner(run);
  function* plan(): Planning<readonly Input[]> {
    const node = nodeOf(yield* new ShapeResolver(planner).resolve(array));
    return hasCells(node) ? yield* (yield* planner.planNode(node)).allBlocks() : [];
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

/** The box that stands for a node in a picture of an expression. */
function describeNode(node: Node): DrawnNode {
  const shape = node.shape.map((length) => (length === unknownLength ? null : length));
  const details = [`${formatShape(shape)} ${node.dtype}`];
  const work = (title: string): DrawnNode => ({ title, details, role: "work" });
  switch (node.kind) {
    case "source":
      return {
        title: "read",
        details: [node.source.uri, node.source.member, ...details].filter(Boolean),
        role: "source",
      };
    case "constant":
      return { title: String(decodeCell(node.bytes, node.dtype)), details: [], role: "source" };
    case "mapBlocks":
      return { title: node.mapping.task.name, details, role: "function" };
    case "deferred":
      return work(node.call.name);
    case "map":
      return work(labelOfOperation(node.operation));
    case "reduce":
      return work(`reduce ${labelOfReducer(node.reducer)}`);
    case "routine":
      return work(node.routine.name);
    case "routineOutput":
      return work(`output ${node.output}`);
    default:
      return { title: node.kind, details, role: node.inputs.length === 0 ? "source" : "work" };
  }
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
