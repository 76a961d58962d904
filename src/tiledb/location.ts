import type { ArrayHandle, Context, Resource } from "../core/addon-types.js";
import { codeOf, messageOf, TilewiseError, toTilewiseError } from "../core/errors.js";
import { objectTypes } from "./codes.js";
import { checkParameters, keyParameter, redact, type StorageAccess } from "./config.js";
import { ContextLease, type Location } from "./contexts.js";
import { retryIfVacuumed } from "./file-errors.js";
import { type ArrayFolder, type Files, filesAt } from "./files.js";
import { tiledb } from "./library.js";
import { listSchemaFiles } from "./listing.js";
import { checkUri } from "./uris.js";

export type { Location };

export function checkLocation(operation: string, uri: unknown, access: StorageAccess): Location {
  return { uri: checkUri(operation, uri), parameters: checkParameters(operation, access) };
}

/**
 * What a failure of libtiledb or the file system means to the user. The original is dropped, as it may hold secrets.
 */
export function storageError(
  operation: string,
  { uri, parameters }: Location,
  error: unknown,
  staging?: string,
): TilewiseError {
  const isSystemError = typeof error === "object" && error !== null && "syscall" in error;
  if (error instanceof TilewiseError || (codeOf(error) !== "STORAGE" && !isSystemError))
    return toTilewiseError(operation, error);
  const message = redact(
    staging === undefined ? messageOf(error) : messageOf(error).replaceAll(staging, uri),
    parameters,
  );
  const details = { received: uri };
  const hasKey = keyParameter in parameters;
  if (/encrypt/i.test(message) && /tile is encrypted|given key is for|mismatch/i.test(message)) {
    const problem = hasKey ? "is not encrypted, but a key was given" : "is encrypted, and no key was given";
    const remedy = hasKey ? "Leave the key out." : "Give it as the option key.";
    return new TilewiseError("WRONG_KEY", operation, `${uri} ${problem}`, { ...details, remedy });
  }
  if (hasKey && /error finalizing|decrypt/i.test(message)) {
    return new TilewiseError(
      "WRONG_KEY",
      operation,
      `the key is wrong for ${uri}, or the array is damaged`,
      details,
    );
  }
  if (message.includes("NoSuchBucket"))
    return new TilewiseError(
      "NOT_FOUND",
      operation,
      `the bucket ${uri.split("/", 3).join("/")} does not exist`,
      details,
    );
  // These codes of curl mean an unknown host, a refused connection and a timeout.
  if (/curlCode: (6|7|28)\b/.test(message)) {
    return new TilewiseError(
      "STORAGE",
      operation,
      `could not connect to the store of ${uri}: ${/curlCode: .*/.exec(message)?.[0] ?? ""}`,
      {
        ...details,
        remedy: "Check the network, and the endpoint in storageOptions.",
      },
    );
  }
  // libtiledb allocates whatever size a file gives, without checking it against the file's length.
  if (/bad_alloc|max_size|length_error/.test(message))
    return new TilewiseError(
      "STORAGE",
      operation,
      `libtiledb asked for more memory than there is, which may mean that ${uri} is damaged: ${message}`,
      details,
    );
  if (/no space left|quota exceeded|file too large/i.test(message)) {
    return new TilewiseError(
      "DISK_FULL",
      operation,
      `there is no space left on the disk for ${uri}: ${message}`,
      details,
    );
  }
  return new TilewiseError(
    "STORAGE",
    operation,
    `${uri}: ${message.replace(/ ?\[(Headers|Request ID|Remote IP|Error Type): [^\]]*\]/g, "")}`,
    details,
  );
}

/** What libtiledb says when it opens an array that is not there, among other failures. */
const mayMeanMissing = /does not exist|not exist|cannot list|not a directory|no array schemas|cannot open/i;

/** A context for a sequence of calls off the JavaScript thread, with the arrays opened in it. */
export class Connection implements ArrayFolder {
  readonly operation: string;
  readonly uri: string;
  readonly location: Location;
  readonly context: Context;
  readonly files: Files;
  readonly #lease: ContextLease;
  readonly #resources: Resource[] = [];

  constructor(operation: string, location: Location, lease: ContextLease) {
    this.operation = operation;
    this.uri = location.uri;
    this.location = location;
    this.context = lease.context;
    this.files = filesAt(location, lease.context);
    this.#lease = lease;
  }

  /** Whether the array exists, which it does while it has a schema. */
  async exists(): Promise<boolean> {
    return (await listSchemaFiles(this)).length > 0;
  }

  /** Opens the array until the connection is closed. `window` is the first and the last timestamp to see. */
  async open(mode: number, window?: readonly [number, number]): Promise<ArrayHandle> {
    try {
      const array = await retryIfVacuumed(() =>
        tiledb().later.openArray(this.context, this.uri, mode, window),
      );
      this.#resources.push(array);
      return array;
    } catch (error) {
      if (!mayMeanMissing.test(messageOf(error)) || (await this.exists().catch(() => true))) throw error;
      throw await this.missingError();
    }
  }

  close(): void {
    for (const resource of this.#resources) tiledb().close(resource);
    this.#lease.usesLeft -= this.#resources.length;
    this.#lease.release();
  }

  async missingError(): Promise<TilewiseError> {
    const { uri } = this.location;
    const isGroup = (await tiledb().later.objectType(this.context, uri)) === objectTypes.group;
    const problem = isGroup
      ? `${uri} is a TileDB group, not an array`
      : `no TileDB array was found at ${uri}: it does not exist`;
    return new TilewiseError("NOT_FOUND", this.operation, problem, {
      received: uri,
      remedy: isGroup ? "Name one of its members." : undefined,
    });
  }
}

/** Does some work with a connection of its own, and explains any failure. */
export async function connect<T>(
  operation: string,
  location: Location,
  work: (connection: Connection) => Promise<T>,
): Promise<T> {
  let connection: Connection | undefined;
  try {
    connection = new Connection(operation, location, await ContextLease.takeLater(location));
    return await work(connection);
  } catch (error) {
    throw storageError(operation, location, error);
  } finally {
    connection?.close();
  }
}
