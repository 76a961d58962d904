// Keeps keys and credentials out of errors and off the disk.

/** The length of an AES-256 key. */
export const keyBytes = 32;

/** Whether a value is text of a key's length, which an error does not repeat where it came in the wrong place. */
export const mayBeKey = (value: unknown): boolean =>
  typeof value === "string" && value.length <= keyBytes && Buffer.byteLength(value) === keyBytes;

const userAndPassword = /(?<=\/)[^\s/@:"]*:[^\s/@"]+(?=@)/g;
const signedParameter =
  /(?<=[?&][\w-]{0,20}(?:sig|signature|credential|token|key|secret|password)=)[^\s&"]+/gi;

/** Text in which each URL's password and signed parameters are blanked, even if it has been taken for a path. */
export const hideCredentials = (text: string): string =>
  text.replace(userAndPassword, "[hidden]").replace(signedParameter, "[hidden]");

// Data read with a key can reach any later result by way of user code, so we do not trace it. Once a thread
// has used a key, or heard from one that has, every block that it puts on file is encrypted.
let confidential = false;

export const isConfidential = (): boolean => confidential;

export function markConfidential(): void {
  confidential = true;
}
