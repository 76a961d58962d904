// What the budget does. How much memory the system then sees is measured in bench/.
import { readdirSync, readFileSync, readlinkSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";

import fc from "fast-check";
import * as tw from "tilewise";
import { describe, expect, test } from "vitest";

import { containerLimits } from "../../src/core/machine.js";
import { FreeExtents } from "../../src/scheduler/local/extents.js";
import { failure, withReport } from "../support/cells.js";
import { schedulers } from "../support/schedulers.js";
import { freshFolder, freshPath, runScript, start, startScript } from "../support/scripts.js";

const MiB = 2 ** 20;

/** Spill files have no names, so they are found through the process that holds them. */
function spillFiles(folder: string, id: number | string = "self") {
  return readdirSync(`/proc/${id}/fd`)
    .map((descriptor) => `/proc/${id}/fd/${descriptor}`)
    .filter((path) => {
      try {
        return readlinkSync(path).startsWith(folder);
      } catch {
        return false;
      }
    });
}

/** What `read` gives for each spill file. A run's own file is closed in the background, and so may go meanwhile. */
function readSpillFiles<T>(read: (path: string) => T, folder: string, id?: number): T[] {
  return spillFiles(folder, id).flatMap((path) => {
    try {
      return [read(path)];
    } catch (error) {
      if (error.code === "ENOENT") return [];
      throw error;
    }
  });
}

const rowsToColumns = (x) =>
  x
    .rechunk([64, -1])
    .mapBlocks((block) => block)
    .rechunk([-1, 64])
    .mapBlocks(({ data }) => data.reverse());

describe.each(schedulers)("on %s", (scheduler) => {
  test("what cannot be held is spilled, read back right, and removed", async () => {
    const spillDirectory = freshFolder();
    const x = rowsToColumns(tw.random.uniform([2560, 2560], { seed: 1 }))
      .mul(tw.arange(2560))
      .sum({ axis: 1 });
    const [roomy, first] = await withReport(x, { scheduler });
    const [tight, second] = await withReport(x, { scheduler, memoryLimit: "32MiB", spillDirectory });
    expect(tight.data).toEqual(roomy.data);
    expect(first.spilledBytes).toBe(0);
    expect(second.spilledBytes).toBeGreaterThan(20 * MiB);
    expect(second.peakBytes).toBeLessThanOrEqual(32 * MiB);
    await expect.poll(() => [...readdirSync(spillDirectory), ...spillFiles(spillDirectory)]).toEqual([]);
  });

  test("results of unknown size are spilled too", async () => {
    const parts = Array.from({ length: 40 }, (_, index) =>
      tw.delayed(() => new Float64Array(MiB / 4).fill(index))(),
    );
    const mean = tw.delayed((values: number[]) => values.reduce((sum, value) => sum + value) / values.length)(
      parts.map((part) => part.get(0)),
    );
    const [distances, report] = await withReport(
      parts.map((part) => tw.delayed((data, middle) => data.at(-1) - middle)(part, mean)),
      { scheduler, memoryLimit: "32MiB" },
    );
    expect(distances).toEqual(parts.map((_, index) => index - 19.5));
    expect(report.spilledBytes).toBeGreaterThan(40 * MiB);
  });

  test("a persisted array larger than the limit lasts on disk until it is released", async () => {
    const spillDirectory = freshFolder();
    const x = await tw.arange(2 ** 23).persist({ scheduler, memoryLimit: "24MiB", spillDirectory });
    expect(readSpillFiles((path) => statSync(path).mode & 0o777, spillDirectory)).toContain(0o600);
    expect([await x.slice("::-4097").max().item(), await x.sum().item()]).toEqual([
      2 ** 23 - 1,
      2 ** 22 * (2 ** 23 - 1),
    ]);
    await x.release();
    await expect.poll(() => spillFiles(spillDirectory)).toEqual([]);
  });

  test.each([false, true])("spilled data is encrypted if its source was: %s", async (isEncrypted) => {
    const spillDirectory = freshFolder();
    const { child, printed } = startScript(`
      const options = ${isEncrypted} ? { key: "0123456789abcdef0123456789abcdef" } : {};
      const { uri } = await tw.full([2000, 2000], 0x5445524345535f5fn).toTileDB(${JSON.stringify(freshPath())}, options);
      const x = await (await tw.fromTileDB(uri, options)).persist({ scheduler: "${scheduler}", memoryLimit: "24MiB", spillDirectory: ${JSON.stringify(spillDirectory)} });
      console.log(await x.T.slice("3::7, 1:").ne(0x5445524345535f5fn).sum().item({ scheduler: "${scheduler}" }));
      setInterval(() => x, 1000);`);
    const output = await printed("\n");
    const contents = readSpillFiles((path) => readFileSync(path), spillDirectory, child.pid);
    child.kill("SIGINT");
    expect(output, "wrong cells").toBe("0n\n");
    expect(Math.max(...contents.map(({ length }) => length))).toBeGreaterThan(MiB);
    expect(
      contents.some((bytes) => bytes.includes("__SECRET")),
      "whether a file holds plain text",
    ).toBe(!isEncrypted);
    expect(readdirSync(spillDirectory)).toEqual([]);
  });

  test("a full disk is a clear error", async () => {
    const script = freshPath(".mjs");
    writeFileSync(
      script,
      `
      import * as tw from "tilewise";
      await tw.arange(2 ** 24).persist({ scheduler: "${scheduler}", memoryLimit: "24MiB" }).catch((error) => console.log(error.code, error.message));
      console.log(await tw.ones(2).sum().item({ scheduler: "${scheduler}" }));`,
    );
    const { stdout } = await start("bash", ["-c", 'ulimit -f 8000; exec "$0" "$1"', process.execPath, script])
      .ended;
    expect(stdout).toMatch(/^DISK_FULL .*no space left.*spillDirectory.*\n2\n$/);
  });
});

test("a task that cannot fit is refused before anything runs, with both sizes", async () => {
  let started = false;
  const x = tw.ones([4096, 4096], { chunks: -1 }).mapBlocks((block) => block);
  const error = await failure(() =>
    tw.compute([tw.delayed(() => (started = true), { local: true })(), x.sum()], { memoryLimit: "64MiB" }),
  );
  expect([error.code, started]).toEqual(["MEMORY_LIMIT", false]);
  const [, enough] = /needs 260 MiB.*64 MiB. Raise memoryLimit to (\d+MiB)/.exec(error.message);
  expect(await x.sum().item({ memoryLimit: enough })).toBe(2 ** 24);
});

test("fewer workers run when the limit requires it", async () => {
  const x = tw.ones([8, 2 ** 21], { chunks: [1, -1] }).mapBlocks((block) => block);
  expect((await withReport(x.sum(), { workers: 4, memoryLimit: "64MiB" }))[1].peakBytes).toBeLessThan(
    48 * MiB,
  );
});

test("a folder that cannot take spills is named", async () => {
  const file = freshPath();
  writeFileSync(file, "");
  expect(
    (await failure(() => tw.arange(2 ** 23).persist({ memoryLimit: "24MiB", spillDirectory: file }))).message,
  ).toContain(`${file} cannot be written to`);
});

test("progress: true draws a bar on standard error", async () => {
  const { stdout, stderr } = await startScript("await tw.ones([3000, 3000]).sum().item({ progress: true });")
    .ended;
  expect([stdout, stderr]).toEqual(["", expect.stringMatching(/^\[#+\] 100% {2}(\d+)\/\1 tasks/)]);
});

test("nothing is left over from many computations", async () => {
  const source = `
    import { readdirSync } from "node:fs";
    const { uri } = await tw.ones([20, 20]).toTileDB(${JSON.stringify(freshPath())});
    const signal = new AbortController().signal;
    const round = async (n) => tw.compute([(await tw.fromTileDB(uri)).mapBlocks(({ data }) => data.map((v) => v + n)).sum(), tw.delayed(() => n)()], { signal, scheduler: n % 2 ? "threads" : "processes" });
    const measure = async () => { for (let n = 0; n < 300; n++) await round(n); gc(); return [process.memoryUsage().heapUsed, readdirSync("/proc/self/fd").length]; };
    const [before, after] = [await measure(), await measure()];
    console.log(JSON.stringify([after[0] - before[0], after[1] - before[1]]));`;
  const [heap, descriptors] = JSON.parse(await runScript(source, { flags: ["--expose-gc"] }));
  expect(heap).toBeLessThan(MiB);
  expect(descriptors).toBeLessThan(5);
});

test("a container's limits are the least of its control groups'", async () => {
  const root = freshFolder();
  await start("mkdir", ["-p", join(root, "proc/self"), join(root, "sys/fs/cgroup/pod/app")]).ended;
  const files = {
    "proc/self/cgroup": "0::/pod/app\n",
    "sys/fs/cgroup/pod/memory.max": "1000\n",
    "sys/fs/cgroup/pod/app/memory.max": "max\n",
    "sys/fs/cgroup/pod/app/cpu.max": "250000 100000\n",
  };
  for (const [path, text] of Object.entries(files)) writeFileSync(join(root, path), text);
  expect(containerLimits(root)).toEqual({ cores: 3, memory: 1000 });
});

test("extents in use never overlap, and all return", () => {
  fc.assert(
    fc.property(
      fc.array(fc.tuple(fc.integer({ min: 1, max: 50 }), fc.option(fc.nat(), { freq: 2 })), {
        maxLength: 300,
        size: "max",
      }),
      (actions) => {
        const extents = new FreeExtents();
        const used: [number, number][] = [];
        for (const [bytes, victim] of actions) {
          const offset = extents.allocate(bytes);
          const overlapped = used.filter(
            ([start, length]) => start < offset + bytes && offset < start + length,
          );
          expect(overlapped, `${bytes} bytes at ${offset}`).toEqual([]);
          used.push([offset, bytes]);
          if (victim !== null) extents.free(...used.splice(victim % used.length, 1)[0]);
        }
        for (const extent of used) extents.free(...extent);
        expect(extents.sample()).toEqual([[0, Infinity]]);
      },
    ),
  );
});
