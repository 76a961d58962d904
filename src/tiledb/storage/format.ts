// TileDB as a storage format of the array engine.
import type { StorageFormat } from "../../core/storage.js";
import type { PinnedAttribute } from "../attributes.js";
import { type StagedSubarray, Writer } from "../writing/writer.js";
import { tiledbSource } from "./source.js";

export const tiledbFormat: StorageFormat = {
  deserializeSource: (data) => tiledbSource(data as PinnedAttribute),
  openWriter(data, resources) {
    const target = data as StagedSubarray;
    return resources.shared(`writer ${target.location.uri}`, () => new Writer(target));
  },
};
