// Turns `storageOptions` into the parameters of a libtiledb context. No message here shows a value, since
// any might be a credential.
import { types } from "node:util";

import { show, TilewiseError } from "../core/errors.js";
import { isPlainObject } from "../core/lists.js";
import { checkAttached, editDistance } from "../core/options.js";
import { keyBytes } from "../core/secrets.js";
import { tiledb } from "./library.js";

/** An AES-256 key: 32 bytes, none of them zero. */
export type Key = string | Uint8Array;

/** Any TileDB configuration parameter, and `key`. */
export interface StorageOptions {
  readonly key?: Key | undefined;
  readonly [parameter: string]: string | number | bigint | boolean | Uint8Array | undefined;
}

/** What every call that touches TileDB accepts. */
export interface StorageAccess {
  readonly storageOptions?: StorageOptions | undefined;
  /** Dask's spelling of `storageOptions`. */
  readonly storage_options?: StorageOptions | undefined;
  readonly key?: Key | undefined;
}

export const storageOptionNames = ["storageOptions", "storage_options", "key"] as const;

/** The user's parameters, in the order of their names. */
export type ConfigParameters = Readonly<Record<string, string | Uint8Array>>;

export const keyParameter = "sm.encryption_key";

const threadCounts = ["sm.compute_concurrency_level", "sm.io_concurrency_level"];
/** libtiledb accepts 0 for these parameters, and then divides by it. */
const divisors = [
  "vfs.min_parallel_size",
  "vfs.s3.multipart_part_size",
  "sm.mem.consolidation.buffers_weight",
];
const legacyThreadCounts = ["async", "reader", "writer", "vfs", "tbb"].map(
  (pool) => `sm.num_${pool}_threads`,
);

/** Parameters that libtiledb has or once had, but that are missing from its list of defaults. */
const unlisted = [
  ...legacyThreadCounts,
  ...["sm.tile_cache_size", "vfs.num_threads", "vfs.file.max_parallel_ops", "config.env_var_prefix"],
  ...[
    "rest.token",
    "rest.username",
    "rest.password",
    "rest.creation_access_credentials_name",
    "rest.workspace",
  ],
  ...["vfs.s3.aws_access_key_id", "vfs.s3.aws_secret_access_key", "vfs.s3.aws_session_token"],
  ...[
    "vfs.s3.aws_role_arn",
    "vfs.s3.aws_external_id",
    "vfs.s3.aws_load_frequency",
    "vfs.s3.aws_session_name",
  ],
  ...["vfs.s3.proxy_username", "vfs.s3.proxy_password", "vfs.s3.sse_kms_key_id"],
  ...["vfs.azure.storage_account_name", "vfs.azure.storage_account_key", "vfs.azure.storage_sas_token"],
  ...[
    "vfs.gcs.service_account_key",
    "vfs.gcs.workload_identity_configuration",
    "vfs.gcs.impersonate_service_account",
  ],
];

let knownNames: ReadonlySet<string> | undefined;

/** A longer name is not compared with the known ones, since that takes quadratic time. */
const longestCheckedName = 100;
/** A name is taken for a slip within this many edits of a known one. A short name must be closer to "key". */
const slipEdits = { usual: 2, ofKey: 1, shortLength: 6 };

/**
 * Refuses a name that is nearly a known one. libtiledb ignores names that it does not know, so a slip would have no
 * effect.
 */
function checkName(operation: string, name: string): void {
  knownNames ??= new Set(["key", ...tiledb().listParameters(), ...unlisted]);
  if (knownNames.has(name) || name.length > longestCheckedName) return;
  const simple = (text: string): string => text.toLowerCase().replace(/[-_.]/g, "");
  const distances = [...knownNames].map((known) => {
    // The end of a name, such as "region", counts as a slip for the whole, and most likely for that of S3.
    const isItsEnd = known.endsWith(`.${name}`) || known.endsWith(`_${name}`);
    if (isItsEnd) return [known, known.includes(".s3.") ? 1 : slipEdits.usual] as const;
    return [known, editDistance(simple(name), simple(known))] as const;
  });
  const [near, distance] = distances.reduce((least, next) => (next[1] < least[1] ? next : least));
  const isShortKey = near === "key" && name.length < slipEdits.shortLength;
  if (distance > (isShortKey ? slipEdits.ofKey : slipEdits.usual)) return;
  throw new TilewiseError("UNKNOWN_OPTION", operation, `TileDB has no parameter ${show(name)}`, {
    received: name,
    remedy: `Did you mean ${show(near)}?`,
  });
}

function checkValue(operation: string, name: string, value: unknown): string {
  const refuse = (wanted: string): TilewiseError =>
    new TilewiseError("INVALID_ARGUMENT", operation, `the storage option ${show(name)} must be ${wanted}`);
  if (
    typeof value !== "string" &&
    typeof value !== "number" &&
    typeof value !== "bigint" &&
    typeof value !== "boolean"
  ) {
    throw refuse("text, a number or a boolean");
  }
  const text = String(value);
  if ((name + text).includes("\0")) throw refuse("free of zero bytes");
  if (divisors.includes(name) && !/^0*[1-9]\d*$/.test(text)) throw refuse("a whole number from 1 up");
  if (threadCounts.includes(name) && !/^0*[1-9]\d{0,3}$/.test(text))
    throw refuse("a whole number from 1 to 9999");
  return text;
}

function checkKey(operation: string, key: unknown): Uint8Array {
  const refuse = (problem: string): TilewiseError =>
    new TilewiseError("INVALID_ARGUMENT", operation, problem, {
      remedy: 'randomBytes(24).toString("base64") makes a good one.',
    });
  if (typeof key !== "string" && !types.isUint8Array(key))
    throw refuse("the key must be text or a Uint8Array");
  checkAttached(operation, "the key", key);
  const bytes = typeof key === "string" ? new TextEncoder().encode(key) : new Uint8Array(key);
  if (bytes.length !== keyBytes)
    throw refuse(`the key must be ${keyBytes} bytes long, and this one has ${bytes.length}`);
  if (bytes.includes(0)) throw refuse("the key holds a zero byte, which libtiledb cannot take");
  return bytes;
}

export function checkParameters(operation: string, access: StorageAccess): ConfigParameters {
  if (access.storageOptions !== undefined && access.storage_options !== undefined) {
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "storageOptions and storage_options are one option; give it once",
    );
  }
  const options: unknown = access.storageOptions ?? access.storage_options ?? {};
  if (!isPlainObject(options))
    throw new TilewiseError(
      "INVALID_ARGUMENT",
      operation,
      "storageOptions must be an object of TileDB parameters",
    );

  const parameters = new Map<string, string | Uint8Array>();
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || name === "key" || name === keyParameter) continue;
    checkName(operation, name);
    const text = checkValue(operation, name, value);
    // In old releases of TileDB, -1 meant "automatic". In this one it would ask for 2^64 threads.
    if (!(legacyThreadCounts.includes(name) && Number(text) <= 0)) parameters.set(name, text);
  }
  const key = access.key ?? options["key"] ?? (options[keyParameter] || undefined);
  if (key !== undefined)
    parameters.set(keyParameter, checkKey(operation, key)).set("sm.encryption_type", "AES_256_GCM");
  return Object.fromEntries([...parameters].sort(([first], [second]) => (first < second ? -1 : 1)));
}

/**
 * Our defaults for an object store, which answers slowly, but many requests at a time. Opening an array loads its
 * fragments on the compute pool. Requests of 4 MB are small enough for their buffers to be used again.
 */
const remoteDefaults = {
  "sm.compute_concurrency_level": "8",
  "sm.io_concurrency_level": "16",
  "vfs.s3.max_parallel_ops": "16",
  "vfs.min_batch_size": "4000000",
  "vfs.max_batch_size": "4500000",
  "vfs.min_parallel_size": "4000000",
};

/** The user's parameters over our defaults, which are for a context that one thread uses. */
export function withDefaults(parameters: ConfigParameters, isRemote: boolean): ConfigParameters {
  return {
    "sm.compute_concurrency_level": "1",
    "sm.io_concurrency_level": "1",
    ...(isRemote && remoteDefaults),
    // Trimming after every query halves the speed of reading.
    "sm.mem.malloc_trim": "false",
    // libtiledb's own handler leaves Node spinning after Ctrl-C.
    "sm.enable_signal_handlers": "false",
    // In libtiledb 2.30 this step runs in a thread that can outlive its query, and then writes to freed memory.
    "sm.query.sparse_global_order.preprocess_tile_merge": "0",
    ...parameters,
  };
}

/** A message from libtiledb with every secret among the parameters blanked. */
export function redact(message: string, parameters: ConfigParameters): string {
  let clean = message;
  for (const [name, value] of Object.entries(parameters)) {
    const text = typeof value === "string" ? value : new TextDecoder().decode(value);
    if (/key|secret|token|password|credential|username|identity|headers/i.test(name) && text.length > 3)
      clean = clean.replaceAll(text, "[hidden]");
  }
  return clean;
}

export const storageClassParameter = "vfs.s3.storage_class";

/** The class that new objects in S3 are to have, if it is not the standard one. */
export function storageClassOf(parameters: ConfigParameters): string | undefined {
  const chosen = parameters[storageClassParameter] ?? process.env["TILEDB_VFS_S3_STORAGE_CLASS"];
  return typeof chosen === "string" && !["", "NOT_SET", "STANDARD"].includes(chosen) ? chosen : undefined;
}
