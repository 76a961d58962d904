// Reading one box from an open array.
import type { Addon, ArrayHandle, LaterFunctions, Memory, Query, QueryField } from "../core/addon-types.js";
import { BlockScope } from "../core/blocks.js";
import { type Box, cellsIn, denseStrides } from "../core/boxes.js";
import { itemSize } from "../core/dtypes.js";
import { show, TilewiseError } from "../core/errors.js";
import { fillCells } from "../core/layouts.js";
import { at } from "../core/lists.js";
import { type PinnedAttribute, tablesRemedy } from "./attributes.js";
import { layouts } from "./codes.js";
import { layoutOf, rangesOf } from "./geometry.js";
import { tiledb } from "./library.js";

/** The addon's functions, on this thread or off it. */
export type Calls = Addon | LaterFunctions;

/** The cells that one query of a sparse array gives at a time. */
const sparseQueryCells = 2 ** 16;

const incompleteError = (): Error =>
  Object.assign(new Error("libtiledb returned only part of the cells asked for"), { code: "STORAGE" });

function fieldFor(
  { attribute, dtype, isNullable }: PinnedAttribute,
  memory: Memory,
  cells: number,
  scope: BlockScope,
): QueryField {
  return {
    name: attribute,
    data: [memory, cells * itemSize(dtype)],
    validity: isNullable ? [scope.allocate(cells).id, cells] : undefined,
  };
}

async function readDense(
  calls: Calls,
  query: Query,
  stored: PinnedAttribute,
  box: Box,
  memory: Memory,
  scope: BlockScope,
): Promise<void> {
  const field = fieldFor(stored, memory, cellsIn(box), scope);
  const { complete, dataSizes } = await calls.submitQuery(query, [field]);
  if (!complete || dataSizes[0] !== field.data[1]) throw incompleteError();
  if (field.validity && stored.fill)
    await calls.fillNulls(memory, field.validity[0], cellsIn(box), stored.fill);
}

/** Sets every cell to the fill, and then puts each stored cell in its place. */
async function readSparse(
  calls: Calls,
  query: Query,
  stored: PinnedAttribute,
  box: Box,
  memory: Memory,
  scope: BlockScope,
): Promise<void> {
  const { dimensions = [], fill = new Uint8Array(itemSize(stored.dtype)) } = stored;
  const cells = cellsIn(box);
  const size = itemSize(stored.dtype);
  const seen = scope.allocate(cells).id;
  fillCells(cells, memory, fill);
  fillCells(cells, seen, Uint8Array.of(0));

  const values = fieldFor(stored, scope.allocate(sparseQueryCells * size).id, sparseQueryCells, scope);
  const ranges = rangesOf(stored, box);
  const strides = denseStrides(box.shape);
  const axes = dimensions.map(({ name, dtype }, axis) => ({
    name,
    memory: scope.allocate(sparseQueryCells * itemSize(dtype)).id,
    itemSize: itemSize(dtype),
    origin: at(ranges, axis)[0],
    stride: at(strides, axis),
  }));
  const fields = [
    values,
    ...axes.map((axis): QueryField => ({
      name: axis.name,
      data: [axis.memory, sparseQueryCells * axis.itemSize],
    })),
  ];
  for (let isDone = false; !isDone;) {
    const { complete, dataSizes } = await calls.submitQuery(query, fields);
    const count = at(dataSizes, 0) / size;
    if (count === 0 && !complete) throw incompleteError();
    if (values.validity) tiledb().fillNulls(values.data[0], values.validity[0], count, fill);
    if (!tiledb().scatterCells(count, size, memory, seen, values.data[0], axes)) {
      const problem = `${stored.pinned.location.uri} has several values of ${show(stored.attribute)} at one position, which an array cannot hold`;
      throw new TilewiseError("UNSUPPORTED", "read", problem, { remedy: tablesRemedy });
    }
    isDone = complete;
  }
}

/** Fills `memory` with the cells of a box, in the attribute's cell order. */
export async function readBox(
  calls: Calls,
  array: ArrayHandle,
  stored: PinnedAttribute,
  box: Box,
  memory: Memory,
): Promise<void> {
  const layout = stored.dimensions ? layouts.unordered : layoutOf(stored);
  const query = tiledb().createQuery(array, layout, rangesOf(stored, box));
  const scope = new BlockScope();
  try {
    await (stored.dimensions ? readSparse : readDense)(calls, query, stored, box, memory, scope);
  } finally {
    tiledb().close(query);
    scope.release();
  }
}
