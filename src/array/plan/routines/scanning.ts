// Running totals. Each block takes the last totals of the one before it, so the cells are added strictly in order.
import { at, omit, product } from "../../../core/lists.js";
import type { Output } from "../../../graph/task.js";
import { boxAt, countsOf } from "../../expr/cuts.js";
import type { ScanNode } from "../../expr/nodes.js";
import { nameOfReducer } from "../combining.js";
import { Grid } from "../grids.js";
import type { StageHost } from "../host.js";
import { bytesIn, planOperand, probe, RoutinePlan } from "../routine-plan.js";

export function planScan(node: ScanNode, host: StageHost): Grid {
  const {
    inputs: [input],
    reducer,
    axis,
  } = node;
  const cuts = probe(host, input).division.regions;
  const counts = countsOf(cuts);
  // With few chains of blocks, the reading is best done beside them.
  const readsApart = at(counts, axis) > 1 && product(omit(counts, [axis])) < host.run.workers;
  const pipeline = planOperand(host, [readsApart ? host.keepNow(input, cuts) : input], cuts);
  const plan = new RoutinePlan(
    host,
    "accumulate",
    [pipeline],
    { reducer, axis },
    { name: `cumulative ${nameOfReducer(reducer)}`, runsInOrder: true },
  );
  const grid: Grid = new Grid(cuts, (index) => {
    const [box, place] = [boxAt(cuts, index), at(index, axis)];
    return plan.task({
      argument: undefined,
      reads: [{ operand: 0, box }],
      inputs: () =>
        place === 0 ? [] : [{ ...(grid.block(index.with(axis, place - 1)) as Output), index: 1 }],
      outputCount: 2,
      memory: { scratch: 0, output: bytesIn(box, node) * (1 + 1 / at(box.shape, axis)) },
    });
  });
  return grid;
}
