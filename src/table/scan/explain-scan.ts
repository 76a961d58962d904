// Describes the plan of a scan, for `explain()`.
import { at } from "../../core/lists.js";
import { describeReader } from "../../core/storage.js";
import { conjunctsOf } from "../filter/binding.js";
import { showKey } from "../filter/keys.js";
import { showFirstFew, showName, showTest } from "../filter/predicate.js";
import { boundingInterval } from "../filter/value-sets.js";
import { rangesHolding, showCondition } from "./pushdown.js";
import type { ScanPlan, ScanRequest } from "./scan-plan.js";

export function explainScan(
  { table, test }: ScanRequest,
  { payload, partitions, sets, keepsGaps, condition, rest }: ScanPlan,
): string[] {
  const ranges = sets.map((set, axis) => {
    const { name, type } = at(table.fields, axis);
    const shown = showFirstFew(
      rangesHolding(type, keepsGaps ? set : boundingInterval(set)),
      ([low, high]) => `[${showKey(type, low)}, ${showKey(type, high)}]`,
    );
    return `${showName(name)} ${shown || "none"}`;
  });
  const sizes = showFirstFew(partitions, ({ cells }) => String(Math.round(cells)));
  return [
    `scan ${table.pinned.location.uri} (${table.schema.sparse ? "sparse" : "dense"}, ${table.order})`,
    `  ${describeReader(payload.reader)}`,
    `  columns: ${payload.fields.map(({ name }) => showName(name)).join(", ")}`,
    `  ranges: ${ranges.join("; ")}`,
    ...(condition ? [`  condition: ${showCondition(condition, table.fields)}`] : []),
    ...(conjunctsOf(rest).length > 0 ? [`  filter: ${showTest(test)}`] : []),
    ...(payload.streaming ? ["  tiles: a few at a time, since so many overlap"] : []),
    `  partitions: ${partitions.length}${partitions.length > 0 ? `, of about ${sizes} cells` : ""}`,
  ];
}
