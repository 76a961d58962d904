// Data read with a key can reach any later result by way of user code, so we do not trace it. Once a thread
// has used a key, or heard from one that has, every block that it puts on file is encrypted.
let confidential = false;

export const isConfidential = (): boolean => confidential;

export function markConfidential(): void {
  confidential = true;
}
