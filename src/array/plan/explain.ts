// A plan as text.
import { stopOf, wholeBox } from "../../core/boxes.js";
import { show } from "../../core/errors.js";
import { axisOfBoundaries, longestParts, stopOfAxis } from "../../core/grid.js";
import { at, largest, product, sum } from "../../core/lists.js";
import { formatCount, formatShape, formatSize } from "../../core/sizes.js";
import { describeReader, type Source, tileShapeOf } from "../../core/storage.js";
import type { LoweringContext } from "../../graph/lazy.js";
import type { Task } from "../../graph/task.js";
import { inputBox } from "../run/descriptions.js";
import type { PlannedStage } from "./context.js";
import { type PipelineInput, transformOf } from "./inputs.js";
import type { PipelinePlan } from "./pipeline-plan.js";
import { decodedBytes, samplePieces } from "./read-costs.js";
import { partShape } from "./regular-grids.js";

/** The bytes to read are exact for up to this many regions, and scaled up from as many beyond that. */
const mostSampledRegions = 256;
const mostListedKernels = 24;

/** The bytes that a pipeline's tasks will decode from one source. */
function bytesToRead(input: PipelineInput, source: Source, { work, boundBoxes }: PipelinePlan): number {
  if (boundBoxes.length === 0) return 0;
  const spacing = Math.ceil(boundBoxes.length / mostSampledRegions);
  const sampled = boundBoxes.filter((_, index) => index % spacing === 0);
  const bytes = sampled.map((region) => {
    const asGrid = region.start.map((start, axis) => axisOfBoundaries([start, stopOf(region, axis)]));
    const pieces = samplePieces(work.pieces, asGrid);
    const shares = pieces.map(
      (parts, axis) => (stopOfAxis(parts) - at(region.start, axis)) / at(region.shape, axis),
    );
    return decodedBytes(input, source, pieces) / product(shares);
  });
  return (sum(bytes) * boundBoxes.length) / sampled.length;
}

function describeInput(input: PipelineInput, bytes: number): string[] {
  const { source, leaf } = input;
  if (leaf.kind === "positions") return [];
  const box = inputBox(input, wholeBox(transformOf(input).shape));
  const slices = `[${box.start.map((start, axis) => `${start}:${stopOf(box, axis)}`).join(", ")}]`;
  if (!source)
    return [`take ${slices} of ${leaf.kind === "memory" ? "an array in memory" : "an earlier stage"}`];
  const name =
    source.member === "" ? show(source.uri) : `${show(source.uri)} attribute ${show(source.member)}`;
  const tileShape = formatShape(tileShapeOf({ tiles: source.storedTiles }));
  return [
    `read ${slices} of ${name}, tiles ${tileShape}: ${formatSize(bytes)}`,
    ...(source.reader ? [`  ${describeReader(source.reader)}`] : []),
  ];
}

function describeProgram(labels: readonly string[]): string[] {
  if (labels.length === 0) return [];
  const listed = `fuse ${labels.slice(0, mostListedKernels).join(", ")}`;
  const unlisted = labels.length - mostListedKernels;
  return [unlisted > 0 ? `${listed} and ${unlisted} more` : listed];
}

/** Lines that say what a stage reads and computes, and the bytes that it will decode. */
export function describeStage({ pipelines }: PlannedStage): { lines: string[]; bytesRead: number } {
  const lines: string[] = [];
  let bytesRead = 0;
  for (const pipeline of pipelines) {
    for (const input of pipeline.inputs) {
      const bytes = input.source ? bytesToRead(input, input.source, pipeline) : 0;
      bytesRead += bytes;
      lines.push(...describeInput(input, bytes));
    }
    const region = longestParts(pipeline.regions);
    const piece = partShape(pipeline.work.pieces, region);
    lines.push(
      ...describeProgram(pipeline.labels),
      `regions of ${formatShape(region)}, in pieces of ${formatShape(piece)}`,
    );
  }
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
  const stageLines = described.flatMap(({ stage, lines }, index) => [
    `stage ${index + 1}: ${stage.operation.name}, ${formatCount(stage.taskCount, "task")}`,
    ...lines.map((line) => `  ${line}`),
  ]);
  const totalRead = sum(described.map(({ bytesRead }) => bytesRead));
  const perTask = largest(tasks.map(({ memory }) => (memory ? memory.scratch + memory.output : 0)));
  const atOnce = Math.min(run.workers, tasks.length, Math.max(1, Math.floor(run.usableBytes / perTask)));
  const running = `${formatCount(atOnce, "task")} at once of up to ${formatSize(perTask)}`;
  return [
    ...stageLines,
    `tasks: ${tasks.length}`,
    `bytes to read: ${formatSize(totalRead)}`,
    `projected memory: ${formatSize(perTask * atOnce)} (${running}), besides blocks that wait for their consumers`,
  ];
}
