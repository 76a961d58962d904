// Turns our tasks into the description from which the bridge builds a Dask graph.
import { at, getOrInsert, lookUp } from "../core/lists.js";
import { isConfidential } from "../core/secrets.js";
import { orderTasks } from "../graph/order.js";
import {
  type Handle,
  isOutput,
  type Operation,
  type Output,
  type Resolver,
  type Task,
} from "../graph/task.js";
import { mostWorkers, type RunSettings } from "../scheduler/options.js";
import { type ClusterConnection, ClusterHandle } from "./connection.js";
import { fuse } from "./fusion.js";
import type { DaskTask, DaskTaskInput, DaskTaskPayload } from "./protocol.js";

/** A Dask task's name lists at most this many of its operations. */
const mostNamedOperations = 4;

/** The name of a group of tasks. Dask's dashboard groups tasks by the words that their keys begin with. */
const readableName = (tasks: readonly Task[]): string =>
  [...new Set(tasks.map(({ operation }) => operation.name))].slice(0, mostNamedOperations).join("+");

/** The values of a group of tasks, numbered as `runBatch` expects: its inputs, then each task's outputs in order. */
interface GroupValues {
  readonly inputs: readonly DaskTaskInput[];
  /** For each task, the numbers of the values that it takes. */
  readonly taskInputs: readonly (readonly number[])[];
  /** For each task, how often each of its outputs is used. */
  readonly taskUses: readonly (readonly number[])[];
}

/** Describes one graph, in which no task needs the calling thread. */
export class GraphBuilder {
  /** The tasks that each Dask task runs. */
  readonly groups: readonly (readonly Task[])[];
  /** The handles whose results must be sent with the graph, each with the name of a task that takes it. */
  readonly uploads = new Map<Handle, { index: number; consumer: string }>();

  readonly #connection: ClusterConnection;
  readonly #settings: RunSettings;
  readonly #resolver: Resolver;
  /** The index of each group, by its last task. */
  readonly #groupIndices = new Map<Task, number>();
  readonly #operationNumbers: Map<Operation, number>;

  /** `operationNumbers` holds the run's operations so far, and this graph's are added to it. */
  constructor(
    connection: ClusterConnection,
    settings: RunSettings,
    outputs: readonly Output[],
    resolver: Resolver,
    operationNumbers: Map<Operation, number>,
  ) {
    this.#connection = connection;
    this.#settings = settings;
    this.#resolver = resolver;
    this.#operationNumbers = operationNumbers;
    // A retry repeats a whole group, so a task that may be retried is not fused.
    const mayFuse = (task: Task): boolean => this.#retriesOf(task) === 0;
    this.groups = fuse(
      orderTasks(outputs, resolver),
      new Set(outputs.map(({ task }) => task)),
      resolver,
      mayFuse,
    );
    for (const [index, group] of this.groups.entries())
      this.#groupIndices.set(at(group, group.length - 1), index);
  }

  /** The index of the Dask task that gives a task's outputs. */
  daskTaskOf(task: Task): number {
    return lookUp(this.#groupIndices, task);
  }

  /** Describes the Dask tasks, and fills `uploads`. The buffers are the encrypted payloads and operations. */
  build(): { tasks: DaskTask[]; operations: number[]; buffers: Uint8Array[] } {
    const { encryptor } = this.#connection;
    const described = this.groups.map((group, index) => this.#describe(group, index));
    const operations = new Set(this.groups.flatMap((group) => group.map(({ operation }) => operation)));
    return {
      tasks: described.map(({ task }) => task),
      operations: [...operations].map((operation) => lookUp(this.#operationNumbers, operation)),
      buffers: [...described.map(({ payload }) => payload), ...operations].map((value) =>
        encryptor.encrypt(value),
      ),
    };
  }

  #retriesOf({ operation }: Task): number {
    return operation.retries ?? this.#settings.retries;
  }

  #describe(group: readonly Task[], groupIndex: number): { task: DaskTask; payload: DaskTaskPayload } {
    const last = at(group, group.length - 1);
    const { inputs, taskInputs, taskUses } = this.#numberValues(group);
    const tasks = group.map((task, index) => ({
      operation: getOrInsert(this.#operationNumbers, task.operation, () => this.#operationNumbers.size),
      argument: task.argument,
      inputs: at(taskInputs, index),
      uses: at(taskUses, index),
      // A Dask task cannot hand back part of its work, however long it takes.
      isFollower: true,
    }));
    const { workers } = this.#settings;
    return {
      task: {
        name: readableName(group),
        operations: [...new Set(tasks.map(({ operation }) => operation))],
        inputs,
        outputCount: last.outputCount,
        after: workers < mostWorkers && groupIndex >= workers ? groupIndex - workers : undefined,
      },
      payload: { tasks, retries: this.#retriesOf(last), isConfidential: isConfidential() },
    };
  }

  #numberValues(group: readonly Task[]): GroupValues {
    // The last task's outputs are the group's results, which counts as one use of each.
    const last = at(group, group.length - 1);
    const uses = new Map(
      group.map((task) => [task, new Array<number>(task.outputCount).fill(task === last ? 1 : 0)]),
    );

    // The outputs are numbered after the inputs, so an output stays as it is until all the inputs are known.
    const inputs = new Map<string, { value: number; input: DaskTaskInput }>();
    const sources = group.map((task) =>
      task.inputs.map((given): Output | number => {
        const source = this.#resolver(given);
        if (isOutput(source) && uses.has(source.task)) {
          const counts = lookUp(uses, source.task);
          counts[source.index] = at(counts, source.index) + 1;
          return source;
        }
        const input = this.#inputFor(source, task);
        return getOrInsert(inputs, input.join(), () => ({ value: inputs.size, input })).value;
      }),
    );

    const firstOutputs = new Map<Task, number>();
    let valueCount = inputs.size;
    for (const task of group) {
      firstOutputs.set(task, valueCount);
      valueCount += task.outputCount;
    }
    const numberOf = (source: Output | number): number =>
      typeof source === "number" ? source : lookUp(firstOutputs, source.task) + source.index;
    return {
      inputs: Array.from(inputs.values(), ({ input }) => input),
      taskInputs: sources.map((own) => own.map(numberOf)),
      taskUses: [...uses.values()],
    };
  }

  #inputFor(source: Output | Handle, { operation }: Task): DaskTaskInput {
    if (isOutput(source)) return ["task", this.daskTaskOf(source.task), source.index];
    if (source instanceof ClusterHandle && source.future.connection === this.#connection)
      return ["future", source.future.id];
    const upload = getOrInsert(this.uploads, source, () => ({
      index: this.uploads.size,
      consumer: operation.name,
    }));
    return ["upload", upload.index];
  }
}
