// A plan as text.
import type { Instruction } from "../../core/addon-types.js";
import { stopOf } from "../../core/boxes.js";
import { show } from "../../core/errors.js";
import { at, largest, sum } from "../../core/lists.js";
import { formatCount, formatShape, formatSize } from "../../core/sizes.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { Task } from "../../graph/task.js";
import { longestParts } from "../expr/cuts.js";
import { hullOf } from "../run/descriptions.js";
import { decodedBytes, type Feed } from "./feeds.js";
import type { PlannedStage } from "./host.js";
import { extentOf } from "./pieces.js";
import type { PipelinePlan } from "./pipeline-plan.js";
import { samplePieces } from "./regions.js";

/** Exact for up to a few hundred regions of a few dozen pieces a side, and scaled up from those beyond. */
function bytesToRead(feed: Feed, { description, regions }: PipelinePlan): number {
  if (feed.supply.kind !== "stored" || regions.length === 0) return 0;
  const { source } = feed.supply;
  const sampled = regions.filter((_, index) => index % Math.ceil(regions.length / 256) === 0);
  const bytes = sampled.map((region) => {
    const pieces = samplePieces(
      description.pieces,
      region.start.map((start, axis) => [start, stopOf(region, axis)]),
    );
    const share = pieces.reduce(
      (part, cuts, axis) => (part * ((cuts.at(-1) ?? 0) - at(cuts, 0))) / at(region.shape, axis),
      1,
    );
    return decodedBytes(feed, source, pieces) / share;
  });
  return (sum(bytes) * regions.length) / sampled.length;
}

function describeFeed(feed: Feed, bytes: number): string[] {
  const { shape } = at(feed.views, 0).transform;
  const hull = hullOf(feed, { start: shape.map(() => 0), shape });
  const box = `[${hull.start.map((start, axis) => `${start}:${stopOf(hull, axis)}`).join(", ")}]`;
  if (feed.supply.kind === "positions") return [];
  if (feed.supply.kind !== "stored")
    return [`take ${box} of ${feed.leaf.kind === "memory" ? "an array in memory" : "an earlier stage"}`];
  const { pinned, attribute, tile } = feed.supply.source;
  const name = attribute === "" ? "" : ` attribute ${show(attribute)}`;
  return [
    `read ${box} of ${show(pinned.location.uri)}${name}, tiles ${formatShape(tile)}: ${formatSize(bytes)}`,
  ];
}

export const kernelName = (kernel: string): string =>
  `${/^(bool|u?int\d|float\d)/.test(kernel) ? "astype " : ""}${kernel.replace(/:.*/, "")}`;

function describeProgram(program: readonly Instruction[]): string[] {
  const most = 24;
  const names = program.flatMap((instruction) =>
    instruction.action === "apply" ? [instruction.kernel] : [],
  );
  return names.length === 0
    ? []
    : [
        `fuse ${names.slice(0, most).map(kernelName).join(", ")}${names.length > most ? ` and ${names.length - most} more` : ""}`,
      ];
}

export function describeStage({ pipelines }: PlannedStage): { lines: string[]; bytesRead: number } {
  let bytesRead = 0;
  const lines = pipelines.flatMap((pipeline) => {
    const region = longestParts(pipeline.division.regions);
    const feeds = pipeline.feeds.flatMap((feed) => {
      const bytes = bytesToRead(feed, pipeline);
      bytesRead += bytes;
      return describeFeed(feed, bytes);
    });
    return [
      ...feeds,
      ...describeProgram(pipeline.description.program),
      `regions of ${formatShape(region)}, in pieces of ${formatShape(extentOf(pipeline.description.pieces, region))}`,
    ];
  });
  return { lines, bytesRead };
}

export function explainPlan(
  stages: readonly PlannedStage[],
  tasks: readonly Task[],
  run: LoweringContext,
): string[] {
  const described = stages
    .filter((stage) => stage.taskCount > 0)
    .map((stage) => ({ ...describeStage(stage), stage }));
  const lines = described.flatMap(({ stage, lines: own }, index) => [
    `stage ${index + 1}: ${stage.operation.name}, ${formatCount(stage.taskCount, "task")}`,
    ...own.map((line) => `  ${line}`),
  ]);
  const totalRead = sum(described.map(({ bytesRead }) => bytesRead));
  const perTask = largest(tasks.map(({ memory }) => (memory ? memory.scratch + memory.output : 0)));
  const atOnce = Math.min(run.workers, tasks.length, Math.max(1, Math.floor(run.usableBytes / perTask)));
  return [
    ...lines,
    `tasks: ${tasks.length}`,
    `bytes to read: ${formatSize(totalRead)}`,
    `projected memory: ${formatSize(perTask * atOnce)} (${formatCount(atOnce, "task")} at once of up to ${formatSize(perTask)}), besides blocks that wait for their consumers`,
  ];
}
