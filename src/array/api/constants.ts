// The constants of the Array API standard.

export const e = Math.E;

export const pi = Math.PI;

export const inf = Infinity;

export const nan = NaN;

/** Adds an axis of length 1. */
export const newaxis = null;
