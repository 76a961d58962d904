// A write that is all or nothing. Tasks write to a staging array, and then one step makes all of it visible.
import type { RawSchema } from "../../core/addon-types.js";
import { largest } from "../../core/lists.js";
import { ContextLease, type Location } from "../contexts.js";
import { tiledb } from "../library.js";
import { Connection, storageError } from "../location.js";
import { isLocalPath } from "../uris.js";
import { listHoldings, timestampsOf } from "../version.js";
import { dropUnaccepted, publishArray } from "./publishing.js";
import { Staging } from "./staging.js";
import { commitUpdate, type Growth, stageLike } from "./updating.js";

export interface WriteResult {
  readonly uri: string;
  /** The time, in milliseconds, at and after which the write is seen. */
  readonly timestamp: number;
  readonly fragments: number;
}

export type Intent = (
  | { readonly kind: "create" | "replace"; readonly schema: RawSchema }
  | { readonly kind: "update"; readonly growth?: Growth | undefined }
) & {
  /** Default: the time of the commit. */
  readonly timestamp: number | undefined;
};

export class Transaction {
  /** Where tasks write. */
  readonly staged: Location;
  /** What they stamp their fragments with. An update's get their true time when they are committed. */
  readonly timestamp: number;

  readonly #connection: Connection;
  readonly #staging: Staging;
  readonly #intent: Intent;
  #committing: Promise<WriteResult> | undefined;
  #ending: Promise<boolean> | undefined;

  static async begin(operation: string, target: Location, intent: Intent): Promise<Transaction> {
    let connection: Connection | undefined;
    let staging: Staging | undefined;
    try {
      connection = new Connection(operation, target, await ContextLease.takeLater(target));
      staging = await Staging.begin(
        connection.files,
        target.uri,
        intent.kind !== "update" && isLocalPath(target.uri),
      );
      if (intent.kind === "update") await stageLike(connection, staging.array, intent.growth);
      else await tiledb().later.createArray(connection.context, staging.array, intent.schema);
      // A fragment is written under the newest schema that is no later than itself.
      const { schemas } = await listHoldings(connection.files, staging.array);
      const now = largest(
        schemas.map((name) => timestampsOf(name)[1]),
        Date.now(),
      );
      return new Transaction(
        connection,
        staging,
        intent,
        intent.kind === "update" ? now : (intent.timestamp ?? now),
      );
    } catch (error) {
      await staging?.end().catch(() => undefined);
      connection?.close();
      throw storageError(operation, target, error, staging?.array);
    }
  }

  private constructor(connection: Connection, staging: Staging, intent: Intent, timestamp: number) {
    this.staged = { ...connection.location, uri: staging.array };
    this.timestamp = timestamp;
    this.#connection = connection;
    this.#staging = staging;
    this.#intent = intent;
  }

  /** Leaves just these fragments in the staged array, for a caller that will read it. */
  keepOnly(fragments: readonly string[]): Promise<void> {
    return dropUnaccepted(this.#connection, this.staged.uri, fragments);
  }

  /** Makes just these fragments visible: a task that ran twice has left others. A second call repeats the answer. */
  commit(fragments: readonly string[]): Promise<WriteResult> {
    return (this.#committing ??= this.#commit(fragments));
  }

  /** Leaves no trace, unless the commit has begun, which it then waits for. */
  async abandon(): Promise<void> {
    await this.#committing?.catch(() => undefined);
    await this.#end();
  }

  async #commit(fragments: readonly string[]): Promise<WriteResult> {
    const [connection, staging, intent] = [this.#connection, this.#staging, this.#intent];
    let { timestamp } = this;
    try {
      if (intent.kind === "update")
        await commitUpdate(connection, staging, fragments, intent, (chosen) => (timestamp = chosen));
      else await publishArray(connection, staging, fragments, intent.kind === "replace");
    } catch (error) {
      // If it failed past the point of no return, ending it finishes the commit, and the write has succeeded.
      if (!(await this.#end()))
        throw storageError(connection.operation, connection.location, error, staging.array);
    }
    await this.#end();
    return { uri: connection.location.uri, timestamp, fragments: fragments.length };
  }

  /** What cannot be removed now is left for a vacuum. */
  #end(): Promise<boolean> {
    return (this.#ending ??= this.#staging
      .end()
      .catch(() => false)
      .finally(() => this.#connection.close()));
  }
}
