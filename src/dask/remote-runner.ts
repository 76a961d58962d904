// Has the cluster run graphs in which no task needs the calling thread.
import { randomBytes } from "node:crypto";

import { BlockScope } from "../core/blocks.js";
import { at, getOrInsert, largest } from "../core/lists.js";
import type { Handle, Operation, Output, Resolver, Task } from "../graph/task.js";
import { storedBehind } from "../scheduler/local/stored-result.js";
import type { RunSettings } from "../scheduler/options.js";
import type { Recorder } from "../scheduler/recorder.js";
import { unsendableError } from "../scheduler/serialization/pack.js";
import { GraphBuilder } from "./graph.js";
import { ClusterHandle, type Link } from "./link.js";
import type { Figures, Graph } from "./protocol.js";

/** A job has ended, perhaps not for the first time. */
type News = readonly [job: number, child: string, figures: Figures];

export class RemoteRunner {
  readonly #link: Link;
  readonly #settings: RunSettings;
  readonly #recorder: Recorder;
  readonly #onFailure: (error: unknown) => void;
  readonly #run = randomBytes(16).toString("hex");
  readonly #operations = new Map<Operation, number>();
  readonly #lanes = new Map<string, number>();
  #isBusy = false;
  #isClosed = false;

  constructor(link: Link, settings: RunSettings, recorder: Recorder, onFailure: (error: unknown) => void) {
    this.#link = link;
    this.#settings = settings;
    this.#recorder = recorder;
    this.#onFailure = onFailure;
  }

  async submit(outputs: readonly Output[], resolver: Resolver): Promise<Handle[]> {
    const link = this.#link;
    const builder = new GraphBuilder(link, this.#settings, outputs, resolver, this.#operations);
    const { jobs, operations, buffers } = builder.build();
    const parcels: Uint8Array[][] = [];
    for (const [handle, { consumer }] of builder.sent) parcels.push(await this.#parcelOf(handle, consumer));
    const wanted = outputs.map(({ task, index }) => [link.nextHeld(), builder.jobOf(task), index] as const);
    const graph: Graph = {
      run: this.#run,
      jobs,
      operations,
      parcels: parcels.map(({ length }) => length),
      wanted,
    };
    if (this.#isClosed) throw new Error("the run has ended");

    const ended = new Map<number, Figures>();
    const onNews = (news: readonly News[]): void => {
      for (const [job, child, figures] of this.#isClosed ? [] : news) {
        if (!ended.has(job)) this.#record(at(builder.groups, job), child, figures);
        ended.set(job, figures);
      }
      try {
        if (!this.#isClosed) this.#recorder.announce();
      } catch (error) {
        this.#onFailure(error);
      }
    };
    this.#isBusy = true;
    await link.ask(
      this.#settings.operation,
      "submit",
      graph,
      [...buffers, ...parcels.splice(0).flat()],
      onNews,
    );
    this.#isBusy = false;
    return wanted.map(
      ([number, job, index]) =>
        new ClusterHandle({ link, number, bytes: ended.get(job)?.resultBytes[index] ?? 0, claims: 0 }),
    );
  }

  /** If a graph is still running, or has failed, it waits until the workers have stopped its tasks. */
  async close(): Promise<void> {
    this.#isClosed = true;
    if (this.#isBusy) await this.#link.bridge.request("stop", { run: this.#run }).catch(() => undefined);
    if (this.#operations.size > 0) this.#link.bridge.tell("end", { run: this.#run });
  }

  async #parcelOf(handle: Handle, consumer: string): Promise<Uint8Array[]> {
    const blocks = new BlockScope();
    try {
      const result =
        (await handle.remote?.retrieve(blocks)) ?? storedBehind(this.#settings.operation, handle).result;
      if (result.unsendable !== undefined) throw unsendableError(consumer, "an argument", result.unsendable);
      return [...this.#link.sealer.wrap(result).buffers];
    } finally {
      blocks.release();
    }
  }

  #record(group: readonly Task[], child: string, { times, traffic, peakBytes, spilledBytes }: Figures): void {
    const recorder = this.#recorder;
    const lane = getOrInsert(this.#lanes, child, () => this.#lanes.size + 1);
    for (const [step, [start, milliseconds]] of times.entries())
      recorder.recordTask(at(group, step).operation, lane, start, milliseconds);
    recorder.addTraffic(traffic);
    recorder.spilledBytes += spilledBytes;
    recorder.peakBytes = Math.max(
      recorder.peakBytes,
      peakBytes + largest(group.map(({ memory }) => memory?.scratch ?? 0)),
    );
  }
}
