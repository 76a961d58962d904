// From our tasks to the jobs that the bridge makes Dask's tasks of.
import { at, getOrInsert, lookUp, range } from "../core/lists.js";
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
import { fuse } from "./fusing.js";
import { ClusterHandle, type Link } from "./link.js";
import type { Job, JobInput, Work } from "./protocol.js";

/** Dask's dashboard groups tasks by the words that their keys begin with. */
const readableName = (tasks: readonly Task[]): string =>
  [...new Set(tasks.map(({ operation }) => operation.name))].slice(0, 4).join("+");

export class GraphBuilder {
  readonly groups: readonly (readonly Task[])[];
  /** The handles whose results must be sent along, each with the name of a task that takes it. */
  readonly sent = new Map<Handle, { place: number; consumer: string }>();

  readonly #link: Link;
  readonly #settings: RunSettings;
  readonly #resolver: Resolver;
  readonly #places = new Map<Task, number>();
  readonly #numbers: Map<Operation, number>;

  /** `numbers` are those of the run's operations so far. */
  constructor(
    link: Link,
    settings: RunSettings,
    outputs: readonly Output[],
    resolver: Resolver,
    numbers: Map<Operation, number>,
  ) {
    this.#link = link;
    this.#settings = settings;
    this.#resolver = resolver;
    this.#numbers = numbers;
    // A retry repeats a whole job.
    this.groups = fuse(
      orderTasks(outputs, resolver),
      new Set(outputs.map(({ task }) => task)),
      resolver,
      (task) => this.#retriesOf(task) === 0,
    );
    for (const [place, group] of this.groups.entries()) this.#places.set(at(group, group.length - 1), place);
  }

  jobOf(task: Task): number {
    return lookUp(this.#places, task);
  }

  build(): { jobs: Job[]; operations: number[]; buffers: Uint8Array[] } {
    const { sealer } = this.#link;
    const described = this.groups.map((group, place) => this.#describe(group, place));
    const operations = new Set(this.groups.flatMap((group) => group.map(({ operation }) => operation)));
    return {
      jobs: described.map(({ job }) => job),
      operations: [...operations].map((operation) => lookUp(this.#numbers, operation)),
      buffers: [...described.map(({ work }) => work), ...operations].map((value) => sealer.seal(value)),
    };
  }

  #retriesOf({ operation }: Task): number {
    return operation.retries ?? this.#settings.retries;
  }

  #describe(group: readonly Task[], place: number): { job: Job; work: Work } {
    const last = at(group, group.length - 1);
    // A batch numbers its values: first its inputs, then the outputs of each step in turn.
    const [outside, firstOutputs] = [
      new Map<string, { value: number; input: JobInput }>(),
      new Map<Task, number>(),
    ];
    let count = 0;
    for (const task of group) firstOutputs.set(task, (count += task.outputCount) - task.outputCount);
    const uses = range(count).map((value): number => (value >= count - last.outputCount ? 1 : 0));
    const sources = group.map((task) =>
      task.inputs.map((given): (() => number) => {
        const source = this.#resolver(given);
        const first = isOutput(source) ? firstOutputs.get(source.task) : undefined;
        if (isOutput(source) && first !== undefined) {
          uses[first + source.index] = at(uses, first + source.index) + 1;
          return () => outside.size + first + source.index;
        }
        const input = this.#inputFor(source, task);
        const { value } = getOrInsert(outside, input.join(), () => ({ value: outside.size, input }));
        return () => value;
      }),
    );
    const steps = group.map((task, step) => ({
      operation: getOrInsert(this.#numbers, task.operation, () => this.#numbers.size),
      argument: task.argument,
      inputs: at(sources, step).map((valueOf) => valueOf()),
      uses: uses.slice(lookUp(firstOutputs, task), lookUp(firstOutputs, task) + task.outputCount),
      follows: true,
    }));
    const { workers } = this.#settings;
    return {
      job: {
        name: readableName(group),
        operations: [...new Set(steps.map(({ operation }) => operation))],
        inputs: Array.from(outside.values(), ({ input }) => input),
        results: last.outputCount,
        after: workers < mostWorkers && place >= workers ? place - workers : undefined,
      },
      work: { steps, retries: this.#retriesOf(last), isConfidential: isConfidential() },
    };
  }

  #inputFor(source: Output | Handle, { operation }: Task): JobInput {
    if (isOutput(source)) return ["job", this.jobOf(source.task), source.index];
    if (source instanceof ClusterHandle && source.held.link === this.#link)
      return ["held", source.held.number];
    return [
      "sent",
      getOrInsert(this.sent, source, () => ({ place: this.sent.size, consumer: operation.name })).place,
    ];
  }
}
