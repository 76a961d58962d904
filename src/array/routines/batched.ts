// Makes a routine of one native call, in the manner of NumPy's generalised ufuncs. The last few axes of each input are
// its core axes, which the call gets whole. The axes before those are the batch, which is shared out among tasks, and
// through which slices reach the read.
//
// For the determinants of an array of shape [1000, 3, 3], the core shape is [3, 3], the batch has 1000 items, and the
// one output has the core shape [] and so the shape [1000].
import type { Memory } from "../../core/addon-types.js";
import { cellsIn, joinBoxes, type Shape, wholeBox } from "../../core/boxes.js";
import { type DType, itemSize } from "../../core/dtypes.js";
import { type Grid, wholeGrid } from "../../core/grid.js";
import { at, largest, maxBy, pick, product, range, sameItems, sum } from "../../core/lists.js";
import { formatShape } from "../../core/sizes.js";
import type { TaskResult } from "../../graph/task.js";
import { emptyNode } from "../expr/constants.js";
import { hasCells, type Node, type RoutineNode } from "../expr/nodes.js";
import { BlockArray, otherOutput } from "../plan/block-array.js";
import type { PlanContext } from "../plan/context.js";
import type { PipelinePlan } from "../plan/pipeline-plan.js";
import { fitRegions } from "../plan/regions.js";
import { type ViewRule, withWholeRest } from "../rewrite/view-rule.js";
import { resultOf, type StageTask } from "../run/stage-task.js";
import { planOperands, type Routine, routineBlockCells, routineNode, routineStage } from "./routine.js";

/** The type of one item of a batch. */
export interface ItemType {
  readonly coreShape: Shape;
  readonly dtype: DType;
}

/** Some items of a batch, side by side in row-major order. */
export interface Items extends ItemType {
  readonly memory: Memory;
}

/** The types of a routine's outputs, as a tuple, so that the compiler knows how many there are. */
type OutputTypes = readonly [ItemType, ...ItemType[]];

/** A node for each output. */
type NodesFor<Outputs extends OutputTypes> = { -readonly [Output in keyof Outputs]: Node };

export interface BatchedDefinition<Options, Outputs extends OutputTypes = OutputTypes> {
  readonly name: string;
  /** For each input, the number of its core axes. */
  readonly coreRanks: readonly number[];
  /** The type of an item of each output. An output with one cell for each item has the core shape `[]`. */
  outputs(inputs: readonly ItemType[], options: Options): Outputs;
  /** The bytes that `run` allocates for itself. By default there are none. */
  scratchBytes?(count: number, inputs: readonly ItemType[], options: Options): number;
  /** Fills the outputs for `count` items, on a worker. It may overwrite the inputs. */
  run(count: number, inputs: readonly Items[], outputs: readonly Items[], options: Options): void;
}

/** The parameters of a batched routine's node, which are also the details of its stage. */
interface Batching<Options> {
  readonly inputs: readonly ItemType[];
  readonly outputs: readonly ItemType[];
  readonly options: Options;
}

export interface BatchedRoutine<Options, Outputs extends OutputTypes = OutputTypes> extends Routine<
  Batching<Options>
> {
  /**
   * A node for each output. The inputs must have one batch shape. If any output has cells, so must the first output and
   * every input, so for a case such as the sum of an empty lane the caller makes a `constant` instead.
   * @param options Plain data, for the definition's functions. A routine that has none needs no such argument.
   */
  call(
    inputs: readonly Node[],
    ...options: undefined extends Options ? [Options?] : [Options]
  ): NodesFor<Outputs>;
}

const bytesOfItems = (count: number, types: readonly ItemType[]): number =>
  count * sum(types.map(({ coreShape, dtype }) => product(coreShape) * itemSize(dtype)));

const batchRankOf = ({ shape, parameters }: RoutineNode<Batching<unknown>>): number =>
  shape.length - at(parameters.outputs, 0).coreShape.length;

/** Views pass along the batch axes, and the core axes stay whole. */
const batchRule: ViewRule<RoutineNode<Batching<unknown>>> = {
  widen: (node, wanted) => withWholeRest(wanted.slice(0, batchRankOf(node)), node),
  rangesOfInputs: (node, ranges) =>
    node.inputs.map((input) => withWholeRest(ranges.slice(0, batchRankOf(node)), input)),
};

/**
 * A pipeline for each input, and the grid of the batch. The largest input decides it, since that costs most to read.
 */
function planBatch(
  node: RoutineNode<Batching<unknown>>,
  context: PlanContext,
): { pipelines: PipelinePlan[]; batch: Grid } {
  const { inputs, outputs } = node.parameters;
  const batchRank = batchRankOf(node);
  const mostCoreCells = largest([...inputs, ...outputs].map(({ coreShape }) => product(coreShape)));
  const itemsPerTask = Math.max(1, Math.floor(routineBlockCells / mostCoreCells));

  const leader = maxBy(node.inputs, ({ shape }) => product(shape)) ?? at(node.inputs, 0);
  const coreAxes = range(leader.shape.length).slice(batchRank);
  const cells = itemsPerTask * product(pick(leader.shape, coreAxes));
  const leading = planOperands(context, [leader], (work) => fitRegions(work, cells, coreAxes));
  const batch = leading.regions.slice(0, batchRank);
  const pipelines = node.inputs.map((input) =>
    input === leader
      ? leading
      : planOperands(context, [input], [...batch, ...wholeGrid(input.shape.slice(batchRank))]),
  );
  return { pipelines, batch };
}

function callBatched<Options>(
  routine: Routine<Batching<Options>>,
  definition: BatchedDefinition<Options>,
  nodes: readonly Node[],
  options: Options,
): Node[] {
  const batchRank = at(nodes, 0).shape.length - at(definition.coreRanks, 0);
  const batchShape = at(nodes, 0).shape.slice(0, batchRank);
  const inputs = nodes.map(({ shape, dtype }, index) => {
    const coreShape = shape.slice(batchRank);
    const fits =
      sameItems(shape.slice(0, batchRank), batchShape) && coreShape.length === definition.coreRanks[index];
    if (batchRank >= 0 && fits) return { coreShape, dtype };
    throw new RangeError(
      `the routine ${routine.name} cannot take shape ${formatShape(shape)} as its input ${index}`,
    );
  });
  const outputs = definition.outputs(inputs, options);
  const types = outputs.map(({ coreShape, dtype }) => ({ shape: [...batchShape, ...coreShape], dtype }));

  const first = routineNode(routine, at(types, 0), nodes, { inputs, outputs, options });
  const empty = [...nodes, first].find((node) => !hasCells(node));
  if (empty && types.some(hasCells))
    throw new RangeError(
      `the routine ${routine.name} cannot make cells from an input or a first output that has none, and one has the ` +
        `shape ${formatShape(empty.shape)}. Before calling it, refuse that shape, or give the result with ` +
        "constant (expr/constants.ts).",
    );
  return types.map((type, output): Node => {
    if (!hasCells(type)) return emptyNode(type.dtype, type.shape);
    return output === 0 ? first : { kind: "routineOutput", ...type, inputs: [first], output, batchRank };
  });
}

/**
 * Give this no type arguments, and annotate the options where the definition first takes them. The compiler then infers
 * both their type and the number of outputs.
 */
export function batchedRoutine<Options = undefined, Outputs extends OutputTypes = OutputTypes>(
  definition: BatchedDefinition<Options, Outputs>,
): BatchedRoutine<Options, Outputs> {
  async function perform(task: StageTask, details: Batching<Options>, count: number): Promise<TaskResult[]> {
    const inputs: Items[] = [];
    for (const [read, type] of details.inputs.entries()) {
      const [block] = await task.load(read);
      inputs.push({ ...type, memory: block.id });
    }
    const blocks = details.outputs.map((type) => task.blocks.allocate(bytesOfItems(count, [type])));
    const outputs = details.outputs.map((type, output) => ({ ...type, memory: at(blocks, output).id }));
    definition.run(count, inputs, outputs, details.options);
    return blocks.map((block) => resultOf(block));
  }

  function plan(node: RoutineNode<Batching<Options>>, context: PlanContext): BlockArray[] {
    const { inputs, outputs, options } = node.parameters;
    const { pipelines, batch } = planBatch(node, context);
    const stage = routineStage(context, routine, perform, {
      name: routine.name,
      pipelines,
      details: node.parameters,
    });
    const gridOf = ({ coreShape }: ItemType): Grid => [...batch, ...wholeGrid(coreShape)];
    const tasks = new BlockArray(batch, (items) => {
      const count = cellsIn(items);
      const scratch = bytesOfItems(count, inputs) + (definition.scratchBytes?.(count, inputs, options) ?? 0);
      return stage.addTask({
        argument: count,
        reads: inputs.map(({ coreShape }, pipeline) => ({
          pipeline,
          box: joinBoxes(items, wholeBox(coreShape)),
        })),
        outputCount: outputs.length,
        memory: { scratch, output: bytesOfItems(count, outputs) },
      });
    });
    return outputs.map(
      (type, output) =>
        new BlockArray(gridOf(type), (_box, index) =>
          otherOutput(tasks.block(index.slice(0, batch.length)), output),
        ),
    );
  }

  const routine: BatchedRoutine<Options, Outputs> = {
    name: definition.name,
    views: batchRule,
    plan,
    tasks: [perform],
    call: (inputs, ...[options]) =>
      callBatched(routine, definition, inputs, options as Options) as NodesFor<Outputs>,
  };
  return routine;
}
