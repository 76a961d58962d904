// What a failed call on files means, whether it came from the system or from libtiledb.
import { setTimeout as delay } from "node:timers/promises";

import { codeOf, messageOf } from "../core/errors.js";

export const hasCode = (error: unknown, ...codes: string[]): boolean => codes.includes(String(codeOf(error)));

/** Whether the system or the store has said no, so that the call has had no effect and never will have. */
export function isRefusal(error: unknown): boolean {
  return (
    hasCode(error, "EACCES", "EPERM", "EROFS", "ENOSPC", "EDQUOT", "EFBIG") ||
    /HTTP Response Code: 4(?!08)\d\d/.test(messageOf(error))
  );
}

export function isMissingFile(error: unknown): boolean {
  return (
    hasCode(error, "ENOENT", "ESTALE") ||
    (hasCode(error, "STORAGE") &&
      /no such file|stale file|does not exist|NoSuchKey|Response Code: 404|Not_?Found/i.test(
        messageOf(error),
      ) &&
      !messageOf(error).includes("NoSuchBucket"))
  );
}

const mostTries = 10;

/** Does work that lists an array and then reads its files, and does it again if a vacuum took one in between. */
export async function retryIfVacuumed<T>(work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work();
    } catch (error) {
      if (!isMissingFile(error) || tries === mostTries) throw error;
      await delay(tries);
    }
  }
}
