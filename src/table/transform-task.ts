// The task that takes record batches through the steps that a scan cannot do itself.
import { TilewiseError } from "../core/errors.js";
import { noteGarbage } from "../core/garbage.js";
import { at } from "../core/lists.js";
import type { RunScope, TaskFunction } from "../graph/task.js";
import { type Callable, prepareCall } from "../scheduler/serialization/callables.js";
import { batchBytes, type Field, fieldsText, type RowBatch, selectColumns } from "./columns.js";
import { bindTest } from "./filter/binding.js";
import { filterBatch } from "./filter/evaluation.js";
import { batchesIn, BatchResultBuilder, copyBatch } from "./serialization.js";
import type { TableStep } from "./table-plan.js";

/** A step as a worker receives it, with a user's function in serialised form. */
export type TransformStep =
  | Exclude<TableStep, { kind: "map" }>
  | {
      readonly kind: "map";
      readonly name: string;
      readonly callable: Callable;
      readonly fields: readonly Field[] | undefined;
    };

type Transformer = (batch: RowBatch) => RowBatch[] | Promise<RowBatch[]>;

export function checkSameFields(
  operation: string,
  expected: readonly Field[],
  found: readonly Field[],
): void {
  if (fieldsText(found) === fieldsText(expected)) return;
  throw new TilewiseError(
    "DTYPE_MISMATCH",
    operation,
    `every batch must have the columns { ${fieldsText(expected)} }, and one has { ${fieldsText(found)} }`,
  );
}

async function prepareMap(
  { name, callable, fields }: Extract<TransformStep, { kind: "map" }>,
  scope: RunScope,
): Promise<Transformer> {
  const invoke = await prepareCall(name, callable, scope);
  // Arrow takes a tenth of a second to load, so only a user's function loads it.
  const [{ arrowBatch }, { batchesReturned }] = await Promise.all([
    import("./arrow/to-arrow.js"),
    import("./arrow/returned.js"),
  ]);
  return (batch) =>
    invoke([arrowBatch(name, batch)], (returned) =>
      batchesReturned(name, returned).map((made) => {
        if (fields) checkSameFields(name, fields, made.fields);
        // The batch is copied, since the function may reuse its memory for the next result.
        return copyBatch(made);
      }),
    );
}

/** Prepares the steps once, and gives the task that applies them to each batch of its input. */
export async function transformHandler(
  steps: readonly TransformStep[],
  scope: RunScope,
): Promise<TaskFunction> {
  const transformers: Transformer[] = [];
  for (const step of steps) {
    if (step.kind === "map") transformers.push(await prepareMap(step, scope));
    else if (step.kind === "select")
      transformers.push((batch) => [selectColumns("select", batch, step.columns)]);
    else transformers.push((batch) => [filterBatch(bindTest(step.test, batch.fields), batch)]);
  }
  return async (_argument, inputs, { blocks, checkStop }) => {
    const result = new BatchResultBuilder(blocks);
    for (const given of batchesIn(at(inputs, 0))) {
      checkStop();
      let batches = [given];
      for (const transform of transformers) {
        const made: RowBatch[] = [];
        for (const batch of batches) if (batch.length > 0) made.push(...(await transform(batch)));
        batches = made;
      }
      for (const batch of batches) result.add(batch);
      noteGarbage(batchBytes(given) * (1 + transformers.length));
    }
    return result.results;
  };
}
