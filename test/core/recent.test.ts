import { expect, test } from "vitest";

import { RecentMap } from "../../src/core/recent.js";

test("a full RecentMap drops the entry that was used least recently", () => {
  const map = new RecentMap<string, number>(2);
  map.set("a", 1);
  map.set("b", 2);
  map.get("a");
  map.set("c", 3);
  expect(["a", "b", "c"].map((key) => map.get(key))).toEqual([1, undefined, 3]);
});
