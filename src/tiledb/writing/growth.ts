// Grows an array's current domain, by adding schema files.
//
// A reader gets the last schema by name that is not after its time, or else the first. So a write at time T needs room
// in the schema in force at T, and in every later one. Each that lacks it gets a larger copy that sorts after it.
import type { Ranges } from "../../core/addon-types.js";
import type { ArrayListing } from "../listing.js";
import { idOf, lastTimeOf, randomId, schemaName } from "../names.js";
import { domainHolding } from "./fit.js";
import { describeSchemaFile, withCurrentDomain } from "./schema-copies.js";
import { moveStep, type Step } from "./steps.js";
import type { Transaction } from "./transaction.js";

/** A schema file whose current domain is known to hold a box, or the content of a larger copy that does. */
export interface Room {
  readonly schemaFile: string;
  readonly grown: Uint8Array | undefined;
}

/** The name that sorts next after a schema's, and has the same time. */
function successorOf(name: string): string {
  const next = (BigInt(`0x${idOf(name)}`) + 1n).toString(16).padStart(32, "0");
  return name.replace(idOf(name), next);
}

/** The steps that make room for a box from a time on. `known` spares the work for one schema. */
export async function planGrowth(
  transaction: Transaction,
  { schemas }: ArrayListing,
  box: Ranges,
  time: number,
  known: Room,
): Promise<Step[]> {
  const { files, uri } = transaction.connection;
  const steps: Step[] = [];
  async function add(name: string, content: Uint8Array): Promise<void> {
    await files.write(`${transaction.staging.folder}/${name}`, content);
    steps.push(moveStep(name, `__schema/${name}`));
  }
  async function grow(schemaFile: string): Promise<Uint8Array | undefined> {
    if (schemaFile === known.schemaFile) return known.grown;
    const domain = domainHolding(await describeSchemaFile(transaction, schemaFile), box);
    return domain && withCurrentDomain(transaction, schemaFile, domain);
  }

  const inForce = schemas.findLastIndex((name) => lastTimeOf(name) <= time);
  const affected = schemas.slice(Math.max(inForce, 0));
  const atTime = schemaName(time, randomId());
  for (const [index, name] of affected.entries()) {
    const predatesAll = index === 0 && inForce < 0;
    // Of the schemas with one time, only the last is ever in force from then on.
    const isShadowed = lastTimeOf(affected[index + 1] ?? "") === lastTimeOf(name);
    if (isShadowed && !predatesAll) continue;
    const grown = await grow(`__schema/${name}`);
    // Domains only grow, so the later schemas have room too.
    if (!grown) break;
    if (predatesAll) {
      // Times before the write must go on getting the first schema. Its copy keeps its id, and so is no change.
      await add(schemaName(0, idOf(name)), await files.read(`${uri}/__schema/${name}`));
      await add(atTime, grown);
    }
    if (!isShadowed) await add(lastTimeOf(name) < time && name < atTime ? atTime : successorOf(name), grown);
  }
  return steps;
}
