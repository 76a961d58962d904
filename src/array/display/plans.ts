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
import { arrayText } from "./array-card.js";

/** The stages and tasks of an array's first round. `isWhole` says whether that round is the only one. */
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
  return [arrayText(array), ...explainPlan(stages, tasks, run), ...(isWhole ? [] : [unfinishedNote])].join(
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

/** The tasks of one operation: how many there are, and the other operations that they take inputs from. */
interface OperationSummary {
  count: number;
  readonly inputs: Set<Operation>;
}

function summarizeOperations(tasks: readonly Task[]): Map<Operation, OperationSummary> {
  const summaries = new Map<Operation, OperationSummary>();
  for (const { operation, inputs } of tasks) {
    const summary = getOrInsert(summaries, operation, () => ({ count: 0, inputs: new Set<Operation>() }));
    summary.count += 1;
    for (const producer of producersOf(inputs, resolve)) {
      if (producer.operation !== operation) summary.inputs.add(producer.operation);
    }
  }
  return summaries;
}

function roleOfOperation(operation: Operation, { inputs }: OperationSummary): DrawnNode["role"] {
  if ("handler" in operation && operation.handler === "mapBlocks") return "function";
  return inputs.size === 0 ? "source" : "work";
}

/** Draws a box for each operation, however many tasks it has, and one for the result, which `undefined` stands for. */
function drawStages(array: LazyArray, run: LoweringContext, file: string | undefined): Promise<string> {
  const { stages, tasks, isWhole } = planWithoutRunning(array, run);
  const summaries = summarizeOperations(tasks);
  const consumed = new Set([...summaries.values()].flatMap(({ inputs }) => [...inputs]));
  const last = [...summaries.keys()].filter((operation) => !consumed.has(operation));
  const descriptions = new Map(stages.map((stage) => [stage.operation, describeStage(stage)]));
  const result: DrawnNode = {
    title: "result",
    details: [`${formatShape(array.shape)} ${array.dtype}`, ...(isWhole ? [] : [unfinishedNote])],
    role: "work",
  };
  const describe = (operation: Operation): DrawnNode => {
    const summary = lookUp(summaries, operation);
    return {
      title: operation.name,
      details: [formatCount(summary.count, "task"), ...(descriptions.get(operation)?.lines ?? [])],
      role: roleOfOperation(operation, summary),
    };
  };
  return drawGraph<Operation | undefined>(
    file,
    [undefined],
    (operation) => (operation ? [...lookUp(summaries, operation).inputs] : last),
    (operation) => (operation ? describe(operation) : result),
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
