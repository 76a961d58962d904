// A write of cells or metadata that is all or nothing. Tasks write to a staged array, and a transaction commits it.
import type { RawMetadata, RawSchema } from "../../core/addon-types.js";
import { at } from "../../core/lists.js";
import { modes } from "../codes.js";
import { type ConfigParameters, storageClassOf, storageClassParameter } from "../config.js";
import type { Location } from "../contexts.js";
import { tiledb } from "../library.js";
import { listSchemaFiles } from "../listing.js";
import { connect } from "../location.js";
import { idOf, lastTimeOf, schemaName } from "../names.js";
import { lastPart } from "../uris.js";
import {
  canStageBeside,
  copyPermissions,
  keepOnly,
  publishFromBeside,
  publishInPlace,
} from "./publishing.js";
import { prefixBeside } from "./staging.js";
import { Transaction } from "./transaction.js";
import { commitUpdate, stageUpdate, type Update } from "./updating.js";

export interface WriteResult {
  readonly uri: string;
  /** The time, in milliseconds, at and after which the write is seen. */
  readonly timestamp: number;
  readonly fragments: number;
}

interface NewArray {
  readonly kind: "create" | "replace";
  readonly schema: RawSchema;
  /** Default: the time when the write begins. */
  readonly timestamp: number | undefined;
}

export type Intent = NewArray | ({ readonly kind: "update" } & Update);

interface Staged {
  /** What tasks stamp their fragments with. */
  readonly timestamp: number;
  /** Commits the fragments, and gives their true timestamp. */
  readonly commit: (fragments: readonly string[], signal: AbortSignal | undefined) => Promise<number>;
}

async function stageNewArray(transaction: Transaction, intent: NewArray, isBeside: boolean): Promise<Staged> {
  const { connection, staging } = transaction;
  const { operation, files, context } = connection;
  if (isBeside) await copyPermissions(connection, staging.array);
  await tiledb().later.createArray(context, staging.array, intent.schema);
  const schemaFile = at(await listSchemaFiles({ operation, files, uri: staging.array }), 0);
  const created = lastTimeOf(lastPart(schemaFile));
  const timestamp = intent.timestamp ?? Math.max(created, Date.now());
  // Backdated updates can then grow the array with one more schema each.
  if (intent.schema.currentDomain && timestamp < created) {
    const backdated = `__schema/${schemaName(timestamp, idOf(schemaFile))}`;
    await files.move(`${staging.array}/${schemaFile}`, `${staging.array}/${backdated}`);
  }
  const publish = isBeside ? publishFromBeside : publishInPlace;
  return {
    timestamp,
    async commit(fragments, signal) {
      await publish(transaction, { fragments, mayReplace: intent.kind === "replace", signal });
      return timestamp;
    },
  };
}

async function stageAddition(transaction: Transaction, intent: Update): Promise<Staged> {
  const update = await stageUpdate(transaction, intent);
  return {
    // A fragment is written under the newest schema that is no later than itself.
    timestamp: Math.max(lastTimeOf(lastPart(update.schemaFile)), Date.now()),
    commit: (fragments, signal) => commitUpdate(transaction, update, fragments, signal),
  };
}

export class StagedWrite {
  /** Where tasks write. */
  readonly staged: Location;
  /** What they stamp their fragments with. An update's get their true time when they are committed. */
  readonly timestamp: number;

  readonly #transaction: Transaction;
  readonly #commitFragments: Staged["commit"];
  #committing: Promise<WriteResult> | undefined;

  static async begin(operation: string, target: Location, intent: Intent): Promise<StagedWrite> {
    const isBeside = intent.kind !== "update" && (await connect(operation, target, canStageBeside));
    const transaction = await Transaction.begin(
      operation,
      target,
      isBeside ? prefixBeside(target.uri) : undefined,
    );
    try {
      const staging =
        intent.kind === "update"
          ? stageAddition(transaction, intent)
          : stageNewArray(transaction, intent, isBeside);
      return new StagedWrite(transaction, await staging);
    } catch (error) {
      const explained = await transaction.explain(error);
      await transaction.end();
      throw explained;
    }
  }

  private constructor(transaction: Transaction, { timestamp, commit }: Staged) {
    const { parameters } = transaction.connection.location;
    // The colder classes of S3 charge for weeks of storage, and staged objects live for minutes.
    const ownClass: ConfigParameters =
      storageClassOf(parameters) === undefined ? {} : { [storageClassParameter]: "NOT_SET" };
    this.staged = { uri: transaction.staging.array, parameters: { ...parameters, ...ownClass } };
    this.timestamp = timestamp;
    this.#transaction = transaction;
    this.#commitFragments = commit;
  }

  /** Leaves just these fragments in the staged array, for a caller that will read it. */
  keepOnly(fragments: readonly string[]): Promise<void> {
    return keepOnly(this.#transaction.connection, this.staged.uri, fragments);
  }

  /** Stages entries of metadata, to be committed with the fragments. */
  async setMetadata(entries: readonly RawMetadata[]): Promise<void> {
    if (entries.length === 0) return;
    try {
      await connect(this.#transaction.connection.operation, this.staged, async (connection) =>
        tiledb().later.writeMetadata(await connection.open(modes.write, [0, this.timestamp]), entries),
      );
    } catch (error) {
      throw await this.#transaction.explain(error);
    }
  }

  /** Makes just these fragments visible: a task that ran twice has left others. A second call repeats the answer. */
  commit(fragments: readonly string[], signal?: AbortSignal): Promise<WriteResult> {
    this.#committing ??= this.#commit(fragments, signal);
    return this.#committing;
  }

  /** Leaves no trace, unless the commit has begun, which it then waits for. */
  async abandon(): Promise<void> {
    await this.#committing?.catch(() => undefined);
    await this.#transaction.end();
  }

  async #commit(fragments: readonly string[], signal: AbortSignal | undefined): Promise<WriteResult> {
    const transaction = this.#transaction;
    try {
      const timestamp = await this.#commitFragments(fragments, signal);
      return { uri: transaction.connection.uri, timestamp, fragments: fragments.length };
    } catch (error) {
      throw await transaction.explain(error);
    } finally {
      await transaction.end();
    }
  }
}
