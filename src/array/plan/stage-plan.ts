// A stage is one pipeline and the sinks that it feeds. A task is a stage over one region.
import { ravelIndex, type Shape } from "../../core/boxes.js";
import { itemSize } from "../../core/dtypes.js";
import { at, getOrInsert, product, range, sum } from "../../core/lists.js";
import type { Input, Operation, Output, Task, TaskMemory } from "../../graph/task.js";
import { writingBytes } from "../../tiledb/writing/writer.js";
import { boxAt, countsOf, type Cuts, indicesIn, type Ruler, rulersFor } from "../expr/cuts.js";
import type { GroupedNode, ReduceNode } from "../expr/nodes.js";
import type { Reduction, SinkDescription, StagePayload } from "../run/descriptions.js";
import { combining, nameOfReducer } from "./combining.js";
import { Grid } from "./grids.js";
import type { PlannedStage, StageHost } from "./host.js";
import { extentOf } from "./pieces.js";
import { PipelinePlan } from "./pipeline-plan.js";
import { leafOf, type ProgramOutput } from "./program.js";
import { divide, sinkBytes, type SinkNode } from "./regions.js";

export type PlainSink = Exclude<SinkNode, GroupedNode>;

function nameOf(sink: PlainSink): string {
  if (sink.kind === "reduce") return nameOfReducer(sink.reducer);
  if (sink.kind === "write") return "toTileDB";
  const [input] = sink.inputs;
  return input.kind === "map" ? "elementwise" : leafOf(input).kind === "stored" ? "read" : "copy";
}

function outputsOf(sink: PlainSink): ProgramOutput[] {
  return sink.kind === "reduce"
    ? [{ values: sink.inputs, reducer: sink.reducer }]
    : sink.inputs.map((input) => ({ values: [input] }));
}

export class StagePlan implements PlannedStage {
  readonly pipelines: readonly [PipelinePlan];
  taskCount = 0;

  readonly #host: StageHost;
  readonly #sinks: readonly PlainSink[];
  readonly #cuts: Cuts;
  readonly #bands: readonly Ruler[];
  readonly operation: Operation;
  readonly #tasks = new Map<number, Task>();

  constructor(sinks: readonly PlainSink[], host: StageHost, mayShareReads = true) {
    const first = at(sinks, 0);
    const { shape } = at(first.inputs, 0);
    const stored = sinks.find((sink) => sink.kind !== "reduce");
    const pipeline = new PipelinePlan(
      {
        outputs: sinks.flatMap(outputsOf),
        regions: (first.kind === "kept" && first.cuts) || ((work) => divide(work, sinks, host.run)),
        targetOrder: stored && (stored.kind === "write" ? stored.target.cellOrder : range(shape.length)),
        mayShareReads,
      },
      host,
    );
    this.pipelines = [pipeline];
    this.#host = host;
    this.#sinks = sinks;
    this.#cuts = pipeline.division.regions;
    this.#bands = pipeline.division.bands ?? rulersFor(shape);
    const payload: StagePayload = {
      pipeline: pipeline.description,
      sinks: sinks.map((sink) => this.#describe(sink)),
      bands: this.#bands,
    };
    this.operation = {
      name: [...new Set(sinks.map(nameOf))].join("+"),
      memoryRemedy: pipeline.remedy,
      handler: "stage",
      payload,
      runsOnce: sinks.some(({ kind }) => kind === "write"),
    };
  }

  /** The blocks of one of the sinks. Those of a write hold the names of fragments. */
  gridOf(sink: PlainSink): Grid {
    const place = this.#sinks.indexOf(sink);
    const outputAt = (index: readonly number[]): Output => ({ task: this.#task(index), index: place });
    if (sink.kind !== "reduce") return new Grid(this.#cuts, outputAt);

    const cuts = this.#cuts.map((positions, axis) => (sink.axes.includes(axis) ? [0, 1] : positions));
    const combine = combining(this.#reductionOf(sink));
    return new Grid(cuts, (index) => {
      const partials = Array.from(indicesIn({ start: index, shape: this.#partialCounts(sink) }), outputAt);
      return combine(partials, boxAt(cuts, index).shape);
    });
  }

  #partialCounts({ axes }: ReduceNode): number[] {
    return countsOf(this.#cuts).map((count, axis) => (axes.includes(axis) ? count : 1));
  }

  #reductionOf({ reducer, dtype }: ReduceNode): Reduction {
    return { reducer, itemSize: itemSize(dtype), order: this.pipelines[0].description.order };
  }

  #describe(sink: PlainSink): SinkDescription {
    if (sink.kind === "kept") return { kind: "block", dtype: sink.dtype, isValue: sink.cuts !== undefined };
    if (sink.kind === "write") return { kind: "write", target: sink.target };
    return {
      kind: "fold",
      reduction: this.#reductionOf(sink),
      axes: sink.axes,
      isFinal: product(this.#partialCounts(sink)) === 1,
    };
  }

  #memoryFor(region: Shape): TaskMemory {
    const band = extentOf(this.#bands, region);
    const scratch = this.#sinks.map((sink) => {
      if (sink.kind === "write") return sinkBytes(sink, band) + writingBytes(sink.target, band);
      return sink.kind === "reduce" ? sinkBytes(sink, region) : 0;
    });
    const output = this.#sinks.map((sink) => (sink.kind === "write" ? 0 : sinkBytes(sink, region)));
    return { scratch: this.pipelines[0].scratchBytes + sum(scratch), output: sum(output) };
  }

  #task(index: readonly number[]): Task {
    return getOrInsert(this.#tasks, ravelIndex(index, countsOf(this.#cuts)), () => {
      const task = {
        operation: this.operation,
        argument: {},
        inputs: [] as Input[],
        outputCount: this.#sinks.length,
        memory: undefined,
      };
      this.taskCount++;
      this.#host.later(() => {
        const region = boxAt(this.#cuts, index);
        const { binding, inputs } = this.pipelines[0].bind(region);
        Object.assign(task, { argument: { region, binding }, inputs, memory: this.#memoryFor(region.shape) });
        return inputs.length;
      });
      return task;
    });
  }
}
