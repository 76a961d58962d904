import { at, lookUp, remember } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { keep } from "../expr/build.js";
import { Interner } from "../expr/interner.js";
import { isFused, type Mapping, type Node } from "../expr/nodes.js";
import { rewrite } from "../rewrite/rewrite.js";
import type { Grid } from "./grids.js";
import type { SinkNode } from "./regions.js";
import { groupSiblings } from "./siblings.js";
import { type PlannedStage, type StageHost, StagePlan } from "./stage-plan.js";
import type { Cuts } from "../expr/cuts.js";
import { BlocksStage, delayedGrid, persistedGrid } from "./user-stages.js";

/** Turns one run's expressions into stages, and stages into tasks. */
export class Planner implements StageHost {
  readonly run: LoweringContext;
  /** Each after those it depends on. */
  readonly stages: PlannedStage[] = [];

  readonly #interner = new Interner();
  readonly #grids = new Map<Node, Grid>();
  /** A user's function must run once for each block, even if two calls of `plan` rewrite its operands differently. */
  readonly #mapped = new Map<Mapping, BlocksStage>();
  readonly #unfinished: (() => void)[] = [];

  constructor(run: LoweringContext) {
    this.run = run;
  }

  /** The blocks of each root, which must have cells. Take those that are wanted, then call `finish`. */
  plan(roots: readonly Node[]): Grid[] {
    const { optimize } = this.run;
    const finals = rewrite(roots, this.#interner, optimize).map((root) =>
      isFused(root) ? this.#interner.intern(keep(root)) : root,
    );
    const isFinal = new Set(finals);
    // Other kept nodes stay apart, as their consumers may want few of their blocks, or want them much later.
    const mayJoin = (node: Node): boolean =>
      node.kind === "reduce" ||
      node.kind === "write" ||
      (node.kind === "kept" && !node.cuts && isFinal.has(node));

    for (const group of groupSiblings(finals, (node) => optimize && mayJoin(node))) {
      const unplanned = group.filter((node) => !this.#grids.has(node));
      if (unplanned.length > 0) this.#planGroup(unplanned);
    }
    return finals.map((root) => this.blocksOf(root));
  }

  /** Makes every task that the blocks taken so far depend on. */
  finish(): void {
    for (let work = this.#unfinished.pop(); work; work = this.#unfinished.pop()) work();
  }

  blocksOf(node: Node): Grid {
    return lookUp(this.#grids, node);
  }

  readOnce(node: Node): Grid {
    const sink = keep(node);
    return this.#add(new StagePlan([sink], this, false)).gridOf(sink);
  }

  keepNow(node: Node, cuts: Cuts): Node {
    const kept = keep(node, cuts);
    this.#planGroup([kept]);
    return kept;
  }

  later(work: () => void): void {
    this.#unfinished.push(work);
  }

  #planGroup(group: readonly Node[]): void {
    const first = at(group, 0);
    if (first.kind === "persisted") {
      this.#grids.set(first, persistedGrid(first));
    } else if (first.kind === "delayed") {
      this.#grids.set(first, delayedGrid(first, this.run));
    } else if (first.kind === "blocks") {
      this.#grids.set(
        first,
        remember(this.#mapped, first.mapping, () => this.#add(new BlocksStage(first, this))).grid,
      );
    } else {
      const stage = this.#add(new StagePlan(group as SinkNode[], this));
      for (const sink of group) this.#grids.set(sink, stage.gridOf(sink as SinkNode));
    }
  }

  #add<Stage extends PlannedStage>(stage: Stage): Stage {
    this.stages.push(stage);
    return stage;
  }
}
