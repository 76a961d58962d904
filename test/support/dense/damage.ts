// Damages the files of a dense array at random. Most changes are to the integers that a parser steers by.
import { readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import type { Dice } from "../expressions.js";
import {
  dataFileFields,
  type Field,
  footerOf,
  makeGenericTile,
  offsetFields,
  readGenericTile,
  schemaLayout,
  type SchemaLayout,
} from "./file-layouts.js";

/** A file's new content, which is undefined if it is to go, and what was done to it. */
type Change = [content: Buffer | undefined, description: string];

function valueOf(bytes: Buffer, { offset, width }: Field): bigint {
  return bytes.subarray(offset, offset + width).reduceRight((value, byte) => 256n * value + BigInt(byte), 0n);
}

function withValue(bytes: Buffer, { offset, width }: Field, value: bigint): Buffer {
  const changed = Buffer.from(bytes);
  for (let byte = 0; byte < width; byte++)
    changed[offset + byte] = Number((value >> BigInt(8 * byte)) & 255n);
  return changed;
}

/** A value that is just off, at a limit, or such that a sum or a product of it wraps round to a likely one. */
function wrongValue(dice: Dice, bytes: Buffer, field: Field): bigint {
  const old = valueOf(bytes, field);
  const bits = 8 * field.width;
  const top = 2n ** BigInt(bits);
  const groups = [
    [old + 1n, old - 1n, old + 8n, old - 8n, old * 2n, old / 2n],
    [0n, 0n, 1n, 2n, BigInt(dice.below(24)), BigInt(bytes.length), BigInt(bytes.length - field.offset)],
    [top - 1n, top - 1n, top / 2n, top / 2n - 1n, 2n ** 32n - 1n, 2n ** 32n, 2n ** 31n, 2n ** 30n, 65_537n],
    [top - old, top - 8n, top - 12n, old + top / 2n, old + top / 8n, old ^ (1n << BigInt(dice.below(bits)))],
  ];
  const value = BigInt.asUintN(bits, dice.pick(dice.pick(groups)));
  return value === old ? BigInt.asUintN(bits, old + 1n) : value;
}

/** Changes one field. Sometimes the fields that had its value change with it, so that they still agree. */
function changeField(dice: Dice, bytes: Buffer, fields: Field[]): Change {
  const field = dice.pick(fields);
  const old = valueOf(bytes, field);
  const value = wrongValue(dice, bytes, field);
  const isAlike = (other: Field) => other.width > 1 && old > 1n && valueOf(bytes, other) === old;
  const others = dice.below(3) === 0 ? fields.filter((other) => other !== field && isAlike(other)) : [];
  const chosen = [field, ...others];
  return [
    chosen.reduce((changed, one) => withValue(changed, one, value), bytes),
    `${chosen.map(({ name, offset }) => `${name} at ${offset}`).join(", ")} from ${old} to ${value}`,
  ];
}

function changeBytes(dice: Dice, bytes: Buffer): Change {
  const changed = Buffer.from(bytes);
  const places = Array.from({ length: dice.pick([1, 1, 3, 10]) }, () => dice.below(bytes.length));
  for (const place of places) changed[place] ^= dice.between(1, 255);
  return [changed, `bytes at ${places.join()}`];
}

function changeLength(dice: Dice, bytes: Buffer, fields: Field[]): Change {
  const length = dice.pick([
    0,
    7,
    bytes.length - 1,
    dice.pick(fields).offset,
    dice.below(bytes.length),
    bytes.length + 9,
  ]);
  return [Buffer.concat([bytes], length), `length from ${bytes.length} to ${length}`];
}

function changeAnyhow(dice: Dice, bytes: Buffer, fields: Field[]): Change {
  return dice.pick([changeField, changeField, changeField, changeField, changeBytes, changeLength])(
    dice,
    bytes,
    fields,
  );
}

/** A sound generic tile with damaged content. Damage to a gzipped one would seldom get past the checksum. */
function changeContent(dice: Dice, content: Buffer, fields: Field[]): Change {
  const [changed, description] = changeAnyhow(dice, content, fields);
  return [makeGenericTile(changed, dice.below(2) === 0), `content: ${description}`];
}

function changeOffsets(dice: Dice, file: Buffer, schema: SchemaLayout): Change {
  const { start, offsetPlaces } = footerOf(file, schema);
  const place = dice.pick([offsetPlaces[0], ...offsetPlaces]);
  const { fields, content } = readGenericTile(file, Number(valueOf(file, place)));
  if (dice.below(2) === 0) return changeField(dice, file, fields);
  // The new tile goes just before the footer, so that no other has to move.
  const [tile, description] = changeContent(dice, content, offsetFields(content));
  const footer = withValue(file, place, BigInt(start)).subarray(start);
  return [Buffer.concat([file.subarray(0, start), tile, footer]), `${place.name}, ${description}`];
}

function changeSchema(dice: Dice, file: Buffer): Change {
  const { fields, content } = readGenericTile(file, 0);
  return dice.below(3) === 0
    ? changeAnyhow(dice, file, fields)
    : changeContent(dice, content, schemaLayout(content).fields);
}

/** Leaves a schema that libtiledb can parse, but which is not the one that the fragments were written with. */
function changeMeaning(dice: Dice, file: Buffer): Change {
  const { content } = readGenericTile(file, 0);
  const fields = schemaLayout(content).fields.filter(({ name }) =>
    /^(domain's (low|high)|extent|(tile|cell) order|attribute's type|nullable|max chunk .*)$/.test(name),
  );
  const field = dice.pick(fields);
  const value = wrongValue(dice, content, field);
  return [
    makeGenericTile(withValue(content, field, value), true),
    `${field.name} at ${field.offset} to ${value}`,
  ];
}

/** A schema file in which the first field of some name has another value. */
export function withSchemaField(file: Buffer, name: string, value: bigint): Buffer {
  const { content } = readGenericTile(file, 0);
  const field = schemaLayout(content).fields.find((one) => one.name === name);
  return makeGenericTile(withValue(content, field, value), true);
}

const metadataFile = /__fragment_metadata\.tdb$/;
const dataFile = /a0(_validity)?\.tdb$/;
const schemaFile = /^__schema\/__\d/;

/** For each kind of damage, the files that it suits and what it does to one. */
const damages = {
  footer: {
    files: metadataFile,
    change: (dice, file, schema) => changeAnyhow(dice, file, footerOf(file, schema).fields),
  },
  offsets: { files: metadataFile, change: changeOffsets },
  tiles: { files: dataFile, change: (dice, file) => changeAnyhow(dice, file, dataFileFields(file)) },
  schema: { files: schemaFile, change: changeSchema },
  meaning: { files: schemaFile, change: changeMeaning },
  loss: { files: /(__fragment_metadata|a0|a0_validity)\.tdb$/, change: () => [undefined, "removed"] },
} satisfies Record<string, { files: RegExp; change(dice: Dice, file: Buffer, schema: SchemaLayout): Change }>;

export type DamageKind = keyof typeof damages;

/** The changes that no reader can be sure to notice: those to cells, to where they belong, and to whose they are. */
const unnoticeable = /bytes at|chunk's data at|written (low|high)|first byte of attribute's name/;

/** Damages one file of an array, in what bears on its first attribute, and says how. */
export function damage(
  dice: Dice,
  uri: string,
  kind: DamageKind,
): { description: string; mayChangeCells: boolean } {
  const paths = readdirSync(uri, { recursive: true, encoding: "utf8" }).sort();
  const schema = readFileSync(
    join(
      uri,
      paths.find((path) => schemaFile.test(path)),
    ),
  );
  const layout = schemaLayout(readGenericTile(schema, 0).content);
  const { files, change } = damages[kind];
  const path = dice.pick(paths.filter((one) => files.test(one)));
  const [content, description] = change(dice, readFileSync(join(uri, path)), layout) as Change;
  if (content) writeFileSync(join(uri, path), content);
  else rmSync(join(uri, path));
  return {
    description: `${path.replace(/_[\da-f]{32}/, "")}: ${description}`,
    mayChangeCells: kind === "meaning" || unnoticeable.test(description),
  };
}
