// libtiledb's contexts. Making one takes as long as reading a tile, so those with no parameters of the user's are used
// again.
import type { Context } from "../core/addon-types.js";
import { markConfidential } from "../core/secrets.js";
import { type ConfigParameters, keyParameter, withDefaults } from "./config.js";
import { tiledb } from "./library.js";
import { isLocalPath } from "./uris.js";

/** Where an array is and how to reach it. It may hold secrets, so it must never be shown. */
export interface Location {
  readonly uri: string;
  readonly parameters: ConfigParameters;
}

/** A context is replaced after this many queries and opens, since it keeps about 12 KB of statistics for each. */
const usesPerContext = 256;
/** A context with no more uses left than this is not worth keeping as a spare. */
const leastSpareUses = usesPerContext / 4;
const mostSpares = 4;
const spares: ContextLease[] = [];

export function contextParameters({ uri, parameters }: Location): ConfigParameters {
  if (keyParameter in parameters) markConfidential();
  return withDefaults(parameters, !isLocalPath(uri));
}

const isOrdinary = ({ uri, parameters }: Location): boolean =>
  isLocalPath(uri) && Object.keys(parameters).length === 0;

/** The sole use of a context, until `release`. */
export class ContextLease {
  readonly context: Context;
  /** The holder counts this down for each query or open, and replaces the context at zero. */
  usesLeft = usesPerContext;
  readonly #isOrdinary: boolean;

  static take(location: Location): ContextLease {
    return (
      (isOrdinary(location) && spares.pop()) ||
      new ContextLease(location, tiledb().createContext(contextParameters(location)))
    );
  }

  static async takeLater(location: Location): Promise<ContextLease> {
    return (
      (isOrdinary(location) && spares.pop()) ||
      new ContextLease(location, await tiledb().later.createContext(contextParameters(location)))
    );
  }

  private constructor(location: Location, context: Context) {
    this.context = context;
    this.#isOrdinary = isOrdinary(location);
  }

  release(): void {
    this.usesLeft--;
    if (this.#isOrdinary && this.usesLeft > leastSpareUses && spares.length < mostSpares) spares.push(this);
    else tiledb().close(this.context);
  }
}
