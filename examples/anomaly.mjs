// Stores the world's precipitation in 2016 in TileDB, and finds how far each place is from its latitude's mean.
// Given an array's URI, and perhaps an attribute, it summarises that array instead.
//
// The data is NOAA's CFSv2, in the public domain, as the npm package vega-datasets carries it.
import { mkdtemp, readFile, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";

import * as tw from "tilewise";

/** @typedef {{ width: number, height: number, translate: [number, number], values: number[] }} Grid */
/** @type {(text: string) => Grid} */
const parseGrid = JSON.parse;

/** @param {string} folder */
async function findAnomalies(folder) {
  const file = new URL("../node_modules/vega-datasets/data/annual-precip.json", import.meta.url);
  const { width, height, translate, values } = parseGrid(await readFile(file, "utf8"));
  const [stored, written] = [join(folder, "precipitation"), join(folder, "anomaly")];
  await tw
    .asarray(values, { shape: [height, width], dtype: "float32" })
    .toTileDB(stored, { attribute: "mm" });

  const rain = await tw.fromTileDB(stored, { attribute: "mm", dtype: "float32" });
  const lazyAnomaly = rain.sub(rain.mean({ axis: 1, keepdims: true })); // Nothing is read yet.
  await lazyAnomaly.toTileDB(written);

  const anomaly = await tw.fromTileDB(written, { dtype: "float32" });
  const figures = await tw.compute({
    mean: rain.mean(),
    byLatitude: rain.mean({ axis: 1 }),
    spread: anomaly.std(),
    wettest: anomaly.argmax(),
    driest: anomaly.argmin(),
    imbalance: anomaly.mean({ axis: 1 }).abs().max(),
  });

  /** @param {number} row */
  const latitude = (row) => translate[1] - row - 0.5;
  /** @param {bigint} position */
  const describe = async (position) => {
    const [row, column] = [Math.floor(Number(position) / width), Number(position) % width];
    const [total, distance] = await Promise.all([
      rain.at(row, column).item(),
      anomaly.at(row, column).item(),
    ]);
    const place = `latitude ${latitude(row)}, longitude ${translate[0] + column + 0.5}`;
    return `${place}: ${total} mm - ${figures.byLatitude.get(row).toFixed(1)} mm = ${distance.toFixed(1)} mm`;
  };
  console.log(`Precipitation in 2016 on a ${height} x ${width} grid, stored in TileDB and read back`);
  console.log(`mean over cells:           ${figures.mean.get().toFixed(1)} mm`);
  console.log(`spread of the anomaly:     ${figures.spread.get().toFixed(1)} mm`);
  console.log(`wettest for its latitude:  ${await describe(figures.wettest.get())}`);
  console.log(`driest for its latitude:   ${await describe(figures.driest.get())}`);
  console.log(
    `any latitude's mean anomaly, which should be 0: at most ${figures.imbalance.get().toFixed(3)} mm`,
  );
}

/**
 * @param {string} uri
 * @param {string | undefined} attribute
 */
async function summarise(uri, attribute) {
  // npm runs scripts in the checkout, but a path is meant from where the command was typed.
  const x = await tw.fromTileDB(uri.includes("://") ? uri : resolve(process.env["INIT_CWD"] ?? "", uri), {
    attribute,
  });
  console.log(x);
  /** @type {Record<string, tw.LazyArray>} */
  const spread = x.dtype.includes("time") ? {} : { mean: tw.nanmean(x), std: tw.nanstd(x) };
  /** @type {Record<string, tw.LazyArray>} */
  const figures = { min: tw.nanmin(x), max: tw.nanmax(x), ...spread, missing: tw.isnan(x).sum() };
  // One call reads the array once for all of them.
  for (const [name, value] of Object.entries(await tw.compute(figures)))
    console.log(`${name}: ${String(value.get())}`);
}

const [uri, attribute] = process.argv.slice(2);
const folder = await mkdtemp(join(tmpdir(), "tilewise-example-"));
try {
  await (uri === undefined ? findAnomalies(folder) : summarise(uri, attribute));
} catch (error) {
  if (!(error instanceof tw.TilewiseError)) throw error;
  console.error(error.message);
  process.exitCode = 1;
} finally {
  await rm(folder, { recursive: true });
}
