// Filters that libtiledb 2.30 accepts and then fails on: some kill the process when a tile is written, and others write
// tiles that cannot be read back, or that read as other values.
import type { RawFilter, RawSchema } from "../../core/addon-types.js";
import { isDType, isFloat, itemSize } from "../../core/dtypes.js";
import { show, TilewiseError } from "../../core/errors.js";
import { at } from "../../core/lists.js";
import { type CellType, variableLength } from "../codes.js";
import { decodeFilters } from "./filters.js";
import type { Filter, FilterName } from "./types.js";
import { typeOfCode } from "./values.js";

/** The filters that one kind of tile goes through. */
interface Pipeline {
  /** What the tiles hold, for messages. */
  readonly subject: string;
  readonly type: CellType;
  readonly filters: readonly Filter[];
}

/** Filters that give or describe any number of bytes, which then need not be a whole number of values. */
const resizing: readonly FilterName[] = [
  "gzip",
  "zstd",
  "lz4",
  "rle",
  "bzip2",
  "doubleDelta",
  "bitWidthReduction",
  "positiveDelta",
  "dictionary",
];
/** Filters that drop the bytes after the last whole value. */
const needingWholeValues: readonly FilterName[] = ["delta", "doubleDelta", "xor"];
/** Filters that, on text, take the offsets too. */
const codingText: readonly FilterName[] = ["rle", "dictionary"];

const widthOf = (type: CellType): number => (isDType(type) ? itemSize(type) : 1);

function pipelinesOf(schema: RawSchema): Pipeline[] {
  const pipeline = (subject: string, type: CellType, filters?: readonly RawFilter[]): Pipeline => ({
    subject,
    type,
    filters: decodeFilters(filters).filter(({ name }) => name !== "none"),
  });
  const hasOffsets =
    schema.attributes.some(({ valuesPerCell }) => valuesPerCell === variableLength) ||
    schema.dimensions.some(({ type }) => !isDType(typeOfCode(type)));
  const hasValidity = schema.attributes.some(({ nullable }) => nullable);
  return [
    ...schema.attributes.map(({ name, type, filters }) =>
      pipeline(`attribute ${show(name)}`, typeOfCode(type), filters),
    ),
    // A dense array stores no coordinates.
    ...(schema.sparse ? schema.dimensions : []).map(({ name, type, filters }) =>
      pipeline(
        `dimension ${show(name)}`,
        typeOfCode(type),
        filters.length > 0 ? filters : schema.coordsFilters,
      ),
    ),
    ...(hasOffsets ? [pipeline("the offsets", "uint64", schema.offsetsFilters)] : []),
    ...(hasValidity ? [pipeline("the validity", "uint8", schema.validityFilters)] : []),
  ];
}

/** For each filter, the bytes in each value that it is given, or that it takes its input for. */
function widthsIn({ type, filters }: Pipeline): number[] {
  let width = widthOf(type);
  return filters.map(({ reinterpret, byteWidth }) => {
    const given = reinterpret === undefined ? width : widthOf(reinterpret);
    width = byteWidth ?? given;
    return given;
  });
}

const refusal = (operation: string, { subject }: Pipeline, problem: string, remedy: string): TilewiseError =>
  new TilewiseError("INVALID_ARGUMENT", operation, `in the filters of ${subject}, ${problem}`, { remedy });

function refuseCrashes(operation: string, pipeline: Pipeline): void {
  const widths = widthsIn(pipeline);
  for (const [place, { name, window }] of pipeline.filters.entries()) {
    // libtiledb divides by the number of values in a window.
    const least = at(widths, place);
    if (window !== undefined && window < least)
      throw refusal(
        operation,
        pipeline,
        `the window of ${name} holds no value`,
        `Give it at least ${least} bytes.`,
      );
  }
  if (!isDType(pipeline.type) && pipeline.filters.filter(({ name }) => codingText.includes(name)).length > 1)
    throw refusal(operation, pipeline, "text is coded by rle or dictionary twice", "Use one of them, once.");
}

function refuseLosses(operation: string, pipeline: Pipeline): void {
  const { type, filters } = pipeline;
  const widths = widthsIn(pipeline);
  const firstResizing = filters.findIndex(({ name }) => resizing.includes(name));
  for (const [place, { name }] of filters.entries()) {
    if (name === "scaleFloat" && (place > 0 || !isDType(type) || !isFloat(type)))
      throw refusal(
        operation,
        pipeline,
        "scaleFloat would be given what are not floats",
        "Put it first, on floats.",
      );
    const followsResizing = firstResizing >= 0 && firstResizing < place;
    if (needingWholeValues.includes(name) && followsResizing && widths[place] !== 1) {
      const earlier = at(filters, firstResizing).name;
      throw refusal(
        operation,
        pipeline,
        `${name} would lose bytes of what ${earlier} gives`,
        `Put it before ${earlier}.`,
      );
    }
  }
}

/** Refuses a new schema whose filters would kill the process that writes to it. */
export function checkFilters(operation: string, schema: RawSchema): void {
  for (const pipeline of pipelinesOf(schema)) refuseCrashes(operation, pipeline);
}

/** Refuses to write through filters that would kill the process or lose cells, whoever made the schema. */
export function checkWritable(operation: string, schema: RawSchema): void {
  for (const pipeline of pipelinesOf(schema)) {
    refuseCrashes(operation, pipeline);
    refuseLosses(operation, pipeline);
  }
}
