// Deferred nodes name their functions, so that they stay plain data and can travel.

export interface Builder {
  readonly build: (...parameters: never[]) => unknown;
  /** Whether its first parameter is to be computed, and given as a typed array. */
  readonly takesCells: boolean;
}

export const builders = new Map<string, Builder>();
