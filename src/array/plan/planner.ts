import { at, getOrInsert, lookUp, product, topologicalOrderInSteps } from "../../core/lists.js";
import { type Steps, withoutPausing } from "../../core/steps.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { PlanCopies } from "../../graph/plan-copies.js";
import type { Input } from "../../graph/task.js";
import { keep } from "../expr/build.js";
import { type Cuts, tooManyBlocks } from "../expr/cuts.js";
import { Interner } from "../expr/interner.js";
import type { Mapping } from "../expr/mapping.js";
import {
  type GroupedNode,
  inputsOf,
  isFused,
  type MergedNode,
  type MosaicNode,
  type Node,
} from "../expr/nodes.js";
import { rewrite } from "../rewrite/rewrite.js";
import { surveysNeeded } from "./fragment-costs.js";
import { type BlockSupply, type Grid, gridOver, mostTasks } from "./grids.js";
import type { PlannedStage, Planning, StageHost } from "./host.js";
import type { Suppliers } from "./pipeline-plan.js";
import { leafOf, operandsOf } from "./program.js";
import { planGather } from "./routines/gathering.js";
import { planGroups } from "./routines/grouping.js";
import { planMerge, planMosaic, planSelect } from "./routines/moving.js";
import { planProduct } from "./routines/multiplying.js";
import { planScan } from "./routines/scanning.js";
import { planSearch, planSort } from "./routines/sorting.js";
import { groupSiblings } from "./siblings.js";
import { type PlainSink, StagePlan } from "./stage-plan.js";
import { BlocksStage, callCountOf, delayedGrid } from "./user-stages.js";

/** Beyond this many, the consumers of a cheap node share its blocks after all. */
const mostRepeats = 4;
/** So many of these take as much heap as a task. */
const [inputsPerTask, readsPerTask] = [32, 4];

/** Whether a node only moves cells that can be had again, so that repeating it beats holding its blocks. */
function isCheap(node: Node): node is MosaicNode | MergedNode {
  return (
    (node.kind === "mosaic" || node.kind === "merged") &&
    operandsOf(node.inputs)
      .map(leafOf)
      .every((leaf) => isFused(leaf) || leaf.kind === "persisted")
  );
}

/**
 * A reduction needs every block of a user's function that it is given. Finding that they are too many by making their
 * tasks would take many seconds, and most of the heap.
 */
function* refuseTooManyCalls(roots: readonly Node[]): Steps<void> {
  const needsAll = (node: Node): boolean =>
    node.kind === "view"
      ? product(node.shape) === product(node.inputs[0].shape)
      : ["map", "reduce", "write", "kept"].includes(node.kind);
  for (const node of yield* topologicalOrderInSteps(roots.filter(needsAll), (own) =>
    needsAll(own) ? inputsOf(own) : [],
  ))
    if (node.kind === "blocks" && callCountOf(node) > mostTasks()) throw tooManyBlocks(mostTasks());
}

/** Turns one run's expressions into stages, and stages into tasks. */
export class Planner implements StageHost {
  readonly run: LoweringContext;
  readonly copies: PlanCopies;
  readonly forProbing: Suppliers;
  /** Each after those it depends on. */
  readonly stages: PlannedStage[] = [];

  readonly #interner = new Interner();
  readonly #grids = new Map<Node, Grid>();
  readonly #consumers = new Map<Node, number>();
  /** A user's function must run once for each block, even if two calls of `plan` rewrite its operands differently. */
  readonly #mapped = new Map<Mapping, Map<number, Input>>();
  readonly #unfinished: (() => number)[] = [];
  #taskCount = 0;

  constructor(run: LoweringContext) {
    this.run = run;
    this.copies = run.copies;
    this.forProbing = {
      run,
      blocksOf: (node) => lookUp(this.#grids, node),
      readOnce: (node) => this.readOnce(node),
    };
  }

  /** The blocks of each root, which must have cells. Take those that are wanted, then call `finish`. */
  *plan(roots: readonly Node[]): Planning<Grid[]> {
    const { optimize } = this.run;
    const finals = (yield* rewrite(roots, this.#interner, optimize)).map((root) =>
      isFused(root) ? this.#interner.intern(keep(root)) : root,
    );
    const isFinal = new Set(finals);
    const familyOf = (node: Node): string | undefined => {
      if (!optimize) return undefined;
      if (node.kind === "grouped")
        return `${this.#interner.numberOf(node.inputs.at(-1) as Node)} ${node.axes.join()} ${node.shape.join()}`;
      // Other kept nodes stay apart, as their consumers may want few of their blocks, or want them much later.
      return node.kind === "reduce" ||
        node.kind === "write" ||
        (node.kind === "kept" && !node.cuts && isFinal.has(node))
        ? ""
        : undefined;
    };

    const nodes = yield* topologicalOrderInSteps(finals, inputsOf);
    yield* refuseTooManyCalls(finals);
    const surveys = surveysNeeded(nodes, this.run);
    if (surveys) yield surveys;

    for (const group of yield* groupSiblings(nodes, familyOf)) {
      const unplanned = group.filter((node) => !this.#grids.has(node));
      if (unplanned.length === 0) continue;
      const grids = yield* this.#planGroup(unplanned);
      for (const [place, node] of unplanned.entries()) this.#grids.set(node, at(grids, place));
      yield;
    }
    return finals.map((root) => lookUp(this.#grids, root));
  }

  *planInstead(node: Node): Planning<Grid> {
    return at(yield* this.plan([node]), 0);
  }

  /** Makes every task that the blocks taken so far depend on. */
  *finish(): Steps<void> {
    for (let work = this.#unfinished.pop(); work; work = this.#unfinished.pop()) {
      this.#count(work() / inputsPerTask);
      yield;
    }
  }

  blocksOf(node: Node): BlockSupply {
    const earlier = this.#consumers.get(node) ?? 0;
    this.#consumers.set(node, earlier + 1);
    if (earlier > 0 && earlier < mostRepeats && isCheap(node))
      return node.kind === "mosaic" ? withoutPausing(planMosaic(node, this)) : planMerge(node, this);
    const grid = lookUp(this.#grids, node);
    return grid.onDemand ?? grid;
  }

  readOnce(node: Node): Grid {
    const sink = keep(node);
    return this.add(new StagePlan([sink], this, false)).gridOf(sink);
  }

  keepNow(node: Node, cuts?: Cuts): Node {
    const kept = keep(node, cuts);
    this.#grids.set(kept, this.add(new StagePlan([kept], this)).gridOf(kept));
    return kept;
  }

  later(work: () => number, reads = 0): void {
    this.#count(1 + reads / readsPerTask);
    this.#unfinished.push(work);
  }

  add<Stage extends PlannedStage>(stage: Stage): Stage {
    this.stages.push(stage);
    return stage;
  }

  #count(tasks: number): void {
    if ((this.#taskCount += tasks) > mostTasks()) throw tooManyBlocks(mostTasks());
  }

  *#planGroup(group: readonly Node[]): Planning<Grid[]> {
    const first = at(group, 0);
    switch (first.kind) {
      case "persisted":
        return [gridOver(first.store.cuts, first.store.handles)];
      case "planned":
        return [gridOver(first.store.cuts, first.store.blocks)];
      case "delayed":
        return [delayedGrid(first, this.run)];
      case "blocks":
        return [
          this.add(
            new BlocksStage(
              first,
              this,
              getOrInsert(this.#mapped, first.mapping, () => new Map<number, Input>()),
            ),
          ).grid,
        ];
      case "mosaic":
        return [yield* planMosaic(first, this)];
      case "merged":
        return [planMerge(first, this)];
      case "scan":
        return [planScan(first, this)];
      case "search":
        return [planSearch(first, this)];
      case "select":
        return [planSelect(first, this)];
      case "sort":
        return [yield* planSort(first, this)];
      case "gather":
        return [yield* planGather(first, this)];
      case "product":
        return [yield* planProduct(first, this)];
      case "grouped":
        return yield* planGroups(group as GroupedNode[], this);
      default: {
        const sinks = group as PlainSink[];
        const stage = this.add(new StagePlan(sinks, this));
        return sinks.map((sink) => stage.gridOf(sink));
      }
    }
  }
}
