// Each block of a gather reads the parts of the source that its positions fall in. Unless the source is small or
// all wanted, a round surveys the positions first. Where they are so scattered that every block would read most
// parts, they are sorted, gathered in order, and the cells sorted back.
import { type Box, cellsIn, ravelIndex, wholeBox } from "../../../core/boxes.js";
import { itemSize } from "../../../core/dtypes.js";
import { at, largest, omit, pick, product, range, sum } from "../../../core/lists.js";
import type { Input } from "../../../graph/task.js";
import { raveled, reshaped } from "../../expr/arranging.js";
import { broadcast, positions, reinterpret } from "../../expr/build.js";
import {
  boxAt,
  boxesOf,
  countsOf,
  cutAxis,
  type Cuts,
  longestParts,
  partsOf,
  rowMajorCuts,
} from "../../expr/cuts.js";
import type { GatherNode, Node } from "../../expr/nodes.js";
import { blockCells, gather, orderOf, ravelPositions, sorted } from "../../expr/routines.js";
import { noAxis } from "../../expr/transform.js";
import { sourceOf } from "../feeds.js";
import { boxByBox, Grid } from "../grids.js";
import type { Planning, StageHost } from "../host.js";
import { wholeTiles } from "../pieces.js";
import type { PipelinePlan } from "../pipeline-plan.js";
import { leafOf, operandsOf } from "../program.js";
import { fitBlocks } from "../regions.js";
import { bytesIn, planOperand, RoutinePlan, surveying } from "../routine-plan.js";

/** How many times over the source may be read, before whole lanes are read instead, or else the positions sorted. */
const mostPasses = { forLanes: 2, forSorting: 16 };

const fewPositions = 1024;

class GatherPlan {
  readonly cuts: Cuts;
  readonly #node: GatherNode;
  readonly #host: StageHost;
  readonly #lookedUp: readonly number[];
  readonly #lookups: PipelinePlan;
  readonly #source: PipelinePlan;

  constructor(node: GatherNode, host: StageHost, takesLanes: boolean) {
    const { shape, follows, inputs } = node;
    this.#node = node;
    this.#host = host;
    this.#lookedUp = lookedUpAxes(node);
    this.#source = planOperand(host, inputs.slice(0, 1), (work) =>
      fitBlocks(work, blockCells, takesLanes ? this.#lookedUp : []),
    );
    const { regions } = this.#source.division;
    const others = omit(range(shape.length), follows);
    const otherCuts = rowMajorCuts(
      pick(shape, others),
      blockCells / product(omit(longestParts(regions), this.#lookedUp)),
    );
    this.cuts = shape.map((_, axis) => regions[follows.indexOf(axis)] ?? at(otherCuts, others.indexOf(axis)));
    this.#lookups = planOperand(
      host,
      inputs.slice(1),
      this.cuts.map((positions, axis) => (this.#varies(axis) ? positions : [0, 1])),
    );
  }

  /** For positions that may be anywhere in lanes that are read whole. */
  overLanes(isSmall: boolean): Grid {
    const block = this.#blocks();
    const lanes = [wholeBox(pick(at(this.#node.inputs, 0).shape, this.#lookedUp))];
    const isAnyBoxCheap = isSmall && ![...this.#source.feeds, ...this.#lookups.feeds].some(sourceOf);
    return new Grid(
      this.cuts,
      (index) => block(boxAt(this.cuts, index), lanes),
      isAnyBoxCheap ? boxByBox((box) => block(box, lanes)) : undefined,
    );
  }

  /** The blocks as a survey shows them to be made, unless that means more than `passes` over the source. */
  *surveyed(passes: number): Planning<Grid | undefined> {
    const { regions } = this.#lookups.division;
    const sourceCuts = pick(this.#surveyedCuts(), this.#lookedUp);
    const surveys = product(countsOf(regions));
    const blocksEach = product(omit(countsOf(this.cuts), this.#node.follows));
    const fairShare = 1 + product(countsOf(sourceCuts)) / blocksEach;
    const survey = surveying(this.#host, this.#lookups, sourceCuts, 16 * passes * fairShare);
    const found = (yield Array.from(boxesOf(regions), survey)) as (Box[] | undefined)[];
    if (sum(found.map((boxes) => boxes?.length ?? Infinity)) > passes * fairShare * surveys) return undefined;
    const block = this.#blocks();
    return new Grid(this.cuts, (index) => {
      const own = index.map((place, axis) => (this.#varies(axis) ? place : 0));
      return block(boxAt(this.cuts, index), at(found, ravelIndex(own, countsOf(regions))) ?? []);
    });
  }

  /** A few positions are worth a read for each tile that they fall in. */
  #surveyedCuts(): Cuts {
    const [{ shape, dtype }, lookup] = [at(this.#node.inputs, 0), at(this.#node.inputs, 1)];
    const { feeds, division } = this.#source;
    if (product(lookup.shape) > fewPositions || !feeds.some(sourceOf)) return division.regions;
    const tiles = wholeTiles(feeds, shape, itemSize(dtype));
    return division.regions.map((positions, axis) => {
      const ruler = at(tiles, axis);
      if (ruler.first === undefined || partsOf(ruler, at(shape, axis)) > fewPositions ** 2) return positions;
      return [...new Set([...positions, ...cutAxis(ruler, 0, at(shape, axis))])].sort(
        (first, second) => first - second,
      );
    });
  }

  #varies(axis: number): boolean {
    return at(this.#node.inputs, 1).shape[axis] !== 1;
  }

  /** `parts` are boxes over the axes that are looked up. */
  #blocks(): (box: Box, parts: readonly Box[]) => Input {
    const { follows, dtype } = this.#node;
    const plan = new RoutinePlan(this.#host, "gather", [this.#lookups, this.#source], {
      follows,
      itemSize: itemSize(dtype),
    });
    return (box, parts) => {
      const lookups = {
        start: box.start.map((start, axis) => (this.#varies(axis) ? start : 0)),
        shape: box.shape.map((length, axis) => (this.#varies(axis) ? length : 1)),
      };
      const sources = parts.map((part) => {
        const side = (field: keyof Box): number[] =>
          follows.map(
            (followed, axis) => box[field][followed] ?? at(part[field], this.#lookedUp.indexOf(axis)),
          );
        return { start: side("start"), shape: side("shape") };
      });
      return plan.task({
        argument: box,
        reads: [{ operand: 0, box: lookups }, ...sources.map((source) => ({ operand: 1, box: source }))],
        memory: {
          scratch:
            8 * this.#lookedUp.length * cellsIn(lookups) +
            largest(sources.map((source) => bytesIn(source, this.#node))),
          output: bytesIn(box, this.#node),
        },
      });
    };
  }
}

const lookedUpAxes = ({ follows }: GatherNode): number[] =>
  range(follows.length).filter((axis) => follows[axis] === noAxis);

function bySorting({ shape, follows, inputs }: GatherNode): Node {
  const [source, lookups] = [at(inputs, 0), inputs.slice(1)];
  const places = follows.map((axis) =>
    axis === noAxis ? broadcast(lookups.shift() as Node, shape) : positions(shape, [axis]),
  );
  const keys = reinterpret(raveled(ravelPositions(places, source.shape)), "uint64");
  const inOrder = gather(raveled(source), keys.shape, [noAxis], [reinterpret(sorted(keys), "int64")], true);
  return reshaped(sorted(reinterpret(orderOf(keys), "uint64"), inOrder), shape);
}

export function* planGather(node: GatherNode, host: StageHost): Planning<Grid> {
  const [source, lookup] = [at(node.inputs, 0), at(node.inputs, 1)];
  const laneCells = product(pick(source.shape, lookedUpAxes(node)));
  const isSmall = product(source.shape) <= blockCells;
  const isDense = product(omit(lookup.shape, node.follows)) >= laneCells;
  const isAtHand = operandsOf([source]).every((operand) =>
    ["constant", "positions", "memory", "persisted"].includes(leafOf(operand).kind),
  );
  const variesByLane = node.follows.some((axis) => (lookup.shape[axis] ?? 1) > 1);
  const lanesFit = laneCells <= blockCells;
  if (!(isSmall && (isDense || isAtHand)) && !(lanesFit && isDense && variesByLane)) {
    const passes = node.isOrdered ? Infinity : lanesFit ? mostPasses.forLanes : mostPasses.forSorting;
    const grid = yield* new GatherPlan(node, host, false).surveyed(passes);
    if (grid) return grid;
  }
  return lanesFit
    ? new GatherPlan(node, host, true).overLanes(isSmall)
    : yield* host.planInstead(bySorting(node));
}
