// The planner turns expressions into stages, and stages into tasks. Every node that is not fused into its consumer gets
// a `BlockArray`, whose tasks are made only when a result, or another task, asks for their blocks.
import type { Grid } from "../../core/grid.js";
import { at, getOrInsert, isList, lookUp, product, topologicalOrderInSteps } from "../../core/lists.js";
import type { Steps } from "../../core/steps.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import type { Input } from "../../graph/task.js";
import type { BlockMapping } from "../expr/block-mapping.js";
import { Interner } from "../expr/interner.js";
import {
  baseOf,
  inputsOf,
  isFused,
  materialize,
  type Node,
  plannedNode,
  type RoutineNode,
} from "../expr/nodes.js";
import { operandsOf, readKeyOf } from "../expr/operands.js";
import { onlyChangesUnitAxes } from "../expr/transform.js";
import { transformOfNode } from "../expr/views.js";
import { rewrite } from "../rewrite/rewrite.js";
import {
  type BlockArray,
  type BlockProvider,
  checkTaskCount,
  existingBlocks,
  withUnitAxes,
} from "./block-array.js";
import type { PipelineContext, PlanContext, PlannedStage, Planning } from "./context.js";
import { type FusedOutputNode, FusedStage } from "./fused-stage.js";
import type { PipelineInput } from "./inputs.js";
import { KeptSources } from "./kept-sources.js";
import { pieceBytes } from "./pieces.js";
import { groupSiblings, isKeptView } from "./siblings.js";
import { callCountOf, planDelayed, planMapBlocks } from "./user-stages.js";

/** A routine that only moves cells is planned anew for each of its first consumers. Further consumers share blocks. */
const mostRepeats = 4;
/** For the estimate of the heap, 32 inputs count as one task, and so do 4 reads beyond a task's first. */
const inputsPerTask = 32;
const readsPerTask = 4;
/** A source is not indexed unless that could change a task's memory by this part of a worker's. */
const negligibleShare = 1 / 8;

/** Whether a routine only moves cells that can be had again, so that repeating it beats holding its blocks. */
function isCheapToRepeat({ routine, inputs }: RoutineNode): boolean {
  const isAtHand = (leaf: Node): boolean => isFused(leaf) || leaf.kind === "persisted";
  return routine.onlyMovesCells === true && operandsOf(inputs).map(baseOf).every(isAtHand);
}

/** What a node materialises, if that is a stage but for axes of length 1, so that the stage's own blocks serve. */
function squeezedStageOf(node: Node): Node | undefined {
  if (node.kind !== "materialized" || node.grid) return undefined;
  const [input] = node.inputs;
  const { kind, shape } = baseOf(input);
  const isStage = kind === "reduce" || kind === "routine";
  return isStage && onlyChangesUnitAxes(transformOfNode(input), shape) ? input : undefined;
}

const kindsThatNeedAllCells = new Set<Node["kind"]>(["map", "reduce", "write", "materialized"]);

function needsAllCells(node: Node): boolean {
  if (node.kind === "view") return product(node.shape) === product(node.inputs[0].shape);
  return kindsThatNeedAllCells.has(node.kind);
}

/**
 * Refuses a plan that needs every block of a user's function, if those are too many. Finding that out by making their
 * tasks would take many seconds, and most of the heap.
 */
function* refuseTooManyCalls(roots: readonly Node[]): Steps<void> {
  const wholeInputsOf = (node: Node): readonly Node[] => (needsAllCells(node) ? node.inputs : []);
  for (const node of yield* topologicalOrderInSteps(roots.filter(needsAllCells), wholeInputsOf))
    if (node.kind === "mapBlocks") checkTaskCount(callCountOf(node));
}

/** The blocks of each output of a routine. */
function* planRoutine(node: RoutineNode, context: PlanContext): Planning<readonly BlockArray[]> {
  const planned = node.routine.plan(node, context);
  return isList(planned) ? planned : yield* planned;
}

/** Runs planning that has no prerequisites to its end. */
function planAtOnce<T>(planning: Planning<T>): T {
  for (;;) {
    const step = planning.next([]);
    if (step.done) return step.value;
    if (step.value) throw new Error("a routine that only moves cells cannot wait for a round");
  }
}

/** Plans the expressions of one run. */
export class Planner implements PlanContext {
  readonly run: LoweringContext;
  readonly copies: PlanCopies;
  readonly dry: PipelineContext;
  /** The stages so far, each after those that it depends on. */
  readonly stages: PlannedStage[] = [];

  readonly #interner = new Interner();
  readonly #idOf = (node: Node): number => this.#interner.idOf(node);
  /** What the optimiser has made of each stage so far. */
  readonly #settled = new Map<Node, Node>();
  /** The blocks of each node that has been planned. A routine node has an entry for each of its outputs. */
  readonly #outputs = new Map<Node, readonly BlockArray[]>();
  readonly #consumerCounts = new Map<Node, number>();
  /**
   * The calls of each user's function. It must run once for each block, even if its operands are rewritten in two ways.
   */
  readonly #calls = new Map<BlockMapping, Map<number, Input>>();
  /** For each task whose inputs have not been found yet, the function that finds them. */
  readonly #unbound: (() => number)[] = [];
  /** The routines that are planned anew for each of their first consumers. */
  readonly #repeatable = new Set<Node>();
  readonly #keptSources: KeptSources;
  #taskCount = 0;

  constructor(run: LoweringContext) {
    this.run = run;
    this.copies = run.copies;
    this.#keptSources = new KeptSources(this);
    this.dry = {
      run,
      blocksOf: (node) => this.#plannedBlocks(node),
      readIntoBlocks: (node, grid) => this.readIntoBlocks(node, grid),
    };
  }

  /** The blocks of each root, which must have cells. The caller takes those that it wants, and then calls `finish`. */
  *plan(roots: readonly Node[]): Planning<BlockArray[]> {
    const rewritten = yield* rewrite(roots, this.#interner, this.run.optimize, this.#settled);
    const results = rewritten.map((root) =>
      isFused(root) ? this.#interner.intern(materialize(root)) : root,
    );
    const nodes = yield* topologicalOrderInSteps(results, inputsOf);
    yield* refuseTooManyCalls(results);
    yield* this.#indexSources(nodes);
    const resultSet = new Set(results);
    const groups = yield* groupSiblings(nodes, (node) => this.#sharingKeyOf(node, resultSet), this.#idOf);
    yield* this.#keptSources.choose(
      groups.filter(([node]) => node && !this.#outputs.has(node)),
      this.#idOf,
    );
    for (const group of groups) {
      const unplanned = group.filter((node) => !this.#outputs.has(node));
      if (unplanned.length === 0) continue;
      yield* this.#planGroup(unplanned);
      yield;
    }
    return results.map((result) => this.#plannedBlocks(result));
  }

  *planNode(node: Node): Planning<BlockArray> {
    return at(yield* this.plan([node]), 0);
  }

  /**
   * Plans a node now, and has its blocks stand in for it in every later expression. The later rounds of a loop then need
   * not go over the earlier steps again. No view must be able to pass the node.
   */
  *cutOff(node: Node): Planning<void> {
    const planned = yield* this.planNode(node);
    this.#interner.replace(
      node,
      plannedNode(node.dtype, { grid: planned.grid, blocks: yield* planned.allBlocks() }),
    );
  }

  /** Makes every task that the blocks taken so far depend on. */
  *finish(): Steps<void> {
    for (let findInputs = this.#unbound.pop(); findInputs; findInputs = this.#unbound.pop()) {
      this.#countTasks(findInputs() / inputsPerTask);
      yield;
    }
  }

  blocksOf(node: Node): BlockProvider {
    const earlierConsumers = this.#consumerCounts.get(node) ?? 0;
    this.#consumerCounts.set(node, earlierConsumers + 1);
    const mayRepeat = earlierConsumers > 0 && earlierConsumers < mostRepeats;
    if (mayRepeat && node.kind === "routine" && this.#repeatable.has(node))
      return at(planAtOnce(planRoutine(node, this)), 0);
    const blocks = this.#plannedBlocks(node);
    return blocks.onDemand ?? blocks;
  }

  readIntoBlocks(node: Node, grid?: Grid): Node {
    const output = materialize(node, grid);
    this.#outputs.set(output, [new FusedStage([output], this, "never").blocksOf(output)]);
    return output;
  }

  fromKeptSource(input: PipelineInput): PipelineInput | undefined {
    return this.#keptSources.substitute(input);
  }

  materializeNow(node: Node, grid?: Grid): Node {
    const output = materialize(node, grid);
    this.#planFused([output]);
    return output;
  }

  addStage(stage: PlannedStage): void {
    this.stages.push(stage);
  }

  addTask(readCount: number, findInputs: () => number): void {
    this.#countTasks(1 + Math.max(0, readCount - 1) / readsPerTask);
    this.#unbound.push(findInputs);
  }

  #countTasks(count: number): void {
    this.#taskCount += count;
    checkTaskCount(this.#taskCount);
  }

  #plannedBlocks(node: Node): BlockArray {
    if (node.kind === "planned") getOrInsert(this.#outputs, node, () => [existingBlocks(node.store)]);
    return at(lookUp(this.#outputs, node), 0);
  }

  *#indexSources(nodes: readonly Node[]): Planning<void> {
    const negligibleBytes = (this.run.usableBytes / this.run.workers) * negligibleShare;
    for (const node of nodes) {
      const indexing =
        node.kind === "source" ? node.source.indexing?.(pieceBytes, negligibleBytes) : undefined;
      if (indexing) yield indexing;
    }
  }

  /** Nodes with equal keys may share a stage. A node without a key has its own. */
  #sharingKeyOf(node: Node, results: ReadonlySet<Node>): string | undefined {
    if (!this.run.optimize) return undefined;
    if (node.kind === "routine") {
      const key = node.routine.sharing?.keyOf(node, this.#idOf);
      return key === undefined ? undefined : `${node.routine.name} ${key}`;
    }
    if (node.kind === "reduce" || node.kind === "write") return "fused";
    if (node.kind !== "materialized" || node.grid || squeezedStageOf(node)) return undefined;
    if (results.has(node)) return "fused";
    // Other materialised nodes stay apart, as their consumers may want few of their blocks, or want them much later.
    return isKeptView(node) ? `view ${readKeyOf(node.inputs[0], this.#idOf)}` : undefined;
  }

  /** Plans nodes that have one sharing key, or a single node. */
  *#planGroup(group: readonly Node[]): Planning<void> {
    const node = at(group, 0);
    const squeezed = squeezedStageOf(node);
    if (squeezed) {
      this.#outputs.set(node, [
        withUnitAxes(this.#plannedBlocks(baseOf(squeezed)), transformOfNode(squeezed).axes),
      ]);
      return;
    }
    switch (node.kind) {
      case "materialized":
      case "reduce":
      case "write":
        this.#planFused(group as FusedOutputNode[]);
        return;
      case "routine":
        yield* this.#planRoutines(group as RoutineNode[]);
        return;
      case "routineOutput":
        this.#outputs.set(node, [at(lookUp(this.#outputs, node.inputs[0]), node.output)]);
        return;
      case "mapBlocks": {
        const made = getOrInsert(this.#calls, node.mapping, () => new Map<number, Input>());
        this.#outputs.set(node, [planMapBlocks(node, this, made)]);
        return;
      }
      case "delayed":
        this.#outputs.set(node, [planDelayed(node, this.run)]);
        return;
      case "persisted":
      case "planned":
        this.#outputs.set(node, [existingBlocks(node.store)]);
        return;
      default:
        throw new Error(`a ${node.kind} node has no stage of its own`);
    }
  }

  #planFused(nodes: readonly FusedOutputNode[]): void {
    const stage = new FusedStage(nodes, this);
    for (const node of nodes) this.#outputs.set(node, [stage.blocksOf(node)]);
  }

  *#planRoutines(nodes: readonly RoutineNode[]): Planning<void> {
    const first = at(nodes, 0);
    const { sharing } = first.routine;
    if (!sharing || nodes.length === 1) {
      const stageCount = this.stages.length;
      this.#outputs.set(first, yield* planRoutine(first, this));
      // A further stage means that a source is first read into blocks, which is not worth doing again.
      if (this.stages.length === stageCount + 1 && isCheapToRepeat(first)) this.#repeatable.add(first);
      return;
    }
    const blocks = yield* sharing.planTogether(nodes, this);
    for (const [index, node] of nodes.entries()) this.#outputs.set(node, [at(blocks, index)]);
  }
}
