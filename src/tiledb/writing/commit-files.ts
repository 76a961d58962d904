// The files by which TileDB's format makes fragments visible.
import { randomBytes } from "node:crypto";

import type { Files } from "../files.js";
import type { Journal, Step } from "./journal.js";

export const freshName = (time: number): string => `__${time}_${time}_${randomBytes(16).toString("hex")}`;
export const restamp = (name: string, time: number): string =>
  name.replace(/^__\d+_\d+_/, `__${time}_${time}_`);

const formatOf = (fragment: string): number => Number(/\d+$/.exec(fragment)?.[0]);

/** Before format 12, fragments and their markers lie in the array's own folder. */
const isOld = (fragment: string): boolean => formatOf(fragment) < 12;
const folderOf = (fragment: string): string => (isOld(fragment) ? fragment : `__fragments/${fragment}`);
const markerOf = (fragment: string): string =>
  isOld(fragment) ? `${fragment}.ok` : `__commits/${fragment}.wrt`;

/** The moves that bring staged fragments into an array, under a new time if one is given. */
export async function planFragments(
  files: Files,
  staging: string,
  names: readonly string[],
  time?: number,
): Promise<Omit<Journal, "format">> {
  const renamed = (name: string): string => (time === undefined ? name : restamp(name, time));
  const fragments = names.map((name) => ({ from: `array/${folderOf(name)}`, to: folderOf(renamed(name)) }));
  const [first, second] = names;
  if (first === undefined || second === undefined || isOld(first)) {
    return {
      fragments,
      steps: names.map((name): Step => ({ from: `array/${markerOf(name)}`, to: markerOf(renamed(name)) })),
    };
  }
  // One list of consolidated commits makes them all appear at once.
  await files.write(
    `${staging}/commits`,
    Buffer.from(names.map((name) => `${markerOf(renamed(name))}\n`).join("")),
  );
  return {
    fragments,
    steps: [
      {
        from: "commits",
        to: `__commits/${renamed(first).replace(/[\da-f]{32}/, randomBytes(16).toString("hex"))}.con`,
      },
    ],
  };
}
