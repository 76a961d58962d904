import { lookUp } from "../../core/lists.js";
import type { LoweringContext } from "../../graph/lazy.js";
import { keep } from "../expr/build.js";
import { Interner } from "../expr/interner.js";
import { isFused, type Node } from "../expr/nodes.js";
import { rewrite } from "../rewrite/rewrite.js";
import type { Grid } from "./grids.js";
import type { SinkNode } from "./regions.js";
import { groupSiblings } from "./siblings.js";
import { type PlannedStage, type StageHost, StagePlan } from "./stage-plan.js";

/** Turns one run's expressions into stages, and stages into tasks. */
export class Planner implements StageHost {
  readonly run: LoweringContext;
  /** Each after those it depends on. */
  readonly stages: PlannedStage[] = [];

  readonly #interner = new Interner();
  readonly #grids = new Map<Node, Grid>();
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
      const sinks = group.filter((node) => !this.#grids.has(node)) as SinkNode[];
      if (sinks.length === 0) continue;
      const stage = new StagePlan(sinks, this);
      this.stages.push(stage);
      for (const sink of sinks) this.#grids.set(sink, stage.gridOf(sink));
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
    const stage = new StagePlan([sink], this, false);
    this.stages.push(stage);
    return stage.gridOf(sink);
  }

  later(work: () => void): void {
    this.#unfinished.push(work);
  }
}
