// Clusters that someone else started, and what happens when their parts die.
import { execFileSync } from "node:child_process";
import {
  appendFileSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";

import * as tw from "tilewise";
import { connectDask } from "tilewise/dask";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";

import { failure, withReport } from "../support/cells.js";
import { childrenOf, descendantsOf, isRunning, startDask } from "../support/dask.js";
import { peersPython, python } from "../support/python.js";
import { closedPort } from "../support/s3.js";
import { checkout, freshFolder, freshPath, runScript, startScript } from "../support/scripts.js";

const soon = { timeout: 20_000 };
const key = "0123456789abcdef0123456789abcdef";

async function connect(address: string, options = {}) {
  const before = childrenOf(process.pid);
  const cluster = await connectDask(address, { python: peersPython, ...options });
  onTestFinished(() => cluster.close());
  return { cluster, bridge: childrenOf(process.pid).find((id) => !before.includes(id)) };
}

/** An array of ones whose every block takes a while, and first notes which Node child has it. */
function slowOnes() {
  const path = freshPath();
  writeFileSync(path, "");
  const children = () => readFileSync(path, "utf8").split("\n").slice(0, -1).map(Number);
  const x = tw
    .ones([16, 100], { chunks: [1, -1] })
    .mapBlocks(async (block) => (appendFileSync(path, `${process.pid}\n`), delay(100, block)));
  return { x, children, isUnderWay: () => expect.poll(() => children().length, soon).toBeGreaterThan(4) };
}

describe("a shared cluster", () => {
  let dask, workers;
  beforeAll(async () => {
    dask = await startDask();
    workers = await Promise.all(["first", "second"].map((name) => dask.addWorker(name)));
  });
  afterAll(() => dask.stop());

  const nodeChildren = () => workers.flatMap(({ child }) => childrenOf(child.pid));
  const askDask = (code: string) =>
    python(`import distributed\nwith distributed.Client(address) as client:\n    ${code}`, {
      address: dask.address,
    });

  test("tasks have readable names, and secrets show nowhere", async () => {
    const { cluster: scheduler } = await connect(dask.address);
    const { uri } = await tw.ones([2000, 2000]).toTileDB(freshPath(), { key, scheduler });
    const x = await tw.fromTileDB(uri, { key });
    const kept = await x.astype("int64").mul(0x5445524345535f5fn).persist({ scheduler });
    await failure(() =>
      x
        .mapBlocks(function explode() {
          throw new Error("no");
        })
        .sum()
        .item({ scheduler }),
    );
    const seen = await askDask(
      `result = [client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.task_prefixes)), str(client.run_on_scheduler(lambda dask_scheduler: __import__("pickle").dumps([task.run_spec for task in dask_scheduler.tasks.values()]))), list(client.run(lambda dask_worker: any(b"SECRET" in part for parcel in dask_worker.data.values() for part in parcel)).values())]`,
    );
    expect(seen[0]).toEqual(
      expect.arrayContaining(["toTileDB", "elementwise", expect.stringContaining("explode")]),
    );
    expect(seen[1] + dask.log()).not.toContain(key);
    expect(seen[2], "whether each worker holds plain text").toEqual([false, false]);
    expect(await kept.min().item({ scheduler })).toBeGreaterThan(0n);
  });

  test("persisted blocks stay on the workers until they are released, and serve any scheduler", async () => {
    const { cluster: scheduler } = await connect(dask.address);
    const held = () =>
      askDask("result = sum(client.nbytes(summary=False).values()) if client.who_has() else 0");
    const x = await tw.arange(2 ** 22).persist({ scheduler });
    expect(await held()).toBeGreaterThan(x.nbytes);
    expect([await x.max().item({ scheduler }), await x.max().item()]).toEqual([2 ** 22 - 1, 2 ** 22 - 1]);
    await x.release();
    await expect.poll(held, soon).toBeLessThan(1000);
  });

  test("a Node child that is killed costs only time", async () => {
    const [{ cluster: scheduler }, { x, children, isUnderWay }] = [await connect(dask.address), slowOnes()];
    const total = x.sum().item({ scheduler });
    await isUnderWay();
    process.kill(children().at(-1), "SIGKILL");
    expect(await total).toBe(1600);
  });

  test("a worker that joins takes part, and its death leaves a write whole, though tasks run twice", async () => {
    const { cluster: scheduler } = await connect(dask.address);
    const late = await dask.addWorker("late");
    const [path, uri, victim] = [freshPath(), freshPath(), late.child.pid];
    writeFileSync(path, "");
    // One fragment for each block. The late worker is killed once it has written some.
    const x = tw.ones([12, 2 ** 22], { chunks: [1, -1], dtype: "int64" }).mapBlocks(async (block) => {
      if (process.ppid !== victim) {
        // The other workers wait, or they could take all the blocks while the late one starts.
        const deadline = Date.now() + soon.timeout;
        while (readFileSync(path, "utf8").length < 3 && Date.now() < deadline) await delay(10);
        return block;
      }
      appendFileSync(path, ".");
      if (readFileSync(path, "utf8").length === 3) process.kill(victim, "SIGKILL");
      return block;
    });
    const { fragments } = await x.toTileDB(uri, { scheduler, tile: [1, 2 ** 18] });
    expect((await late.ended).signal).toBe("SIGKILL");
    expect([
      await (await tw.fromTileDB(uri)).sum().item(),
      readdirSync(join(uri, "__fragments")).length,
    ]).toEqual([BigInt(x.size), fragments]);
  });

  test("an abort stops running tasks, and leaves nothing written", async () => {
    const [{ cluster: scheduler }, path, folder, stop] = [
      await connect(dask.address),
      freshPath(),
      freshFolder(),
      new AbortController(),
    ];
    const x = tw.ones(4).mapBlocks(() => {
      writeFileSync(path, String(process.pid));
      for (;;);
    });
    const aborted = failure(() => x.toTileDB(join(folder, "array"), { scheduler, signal: stop.signal }));
    await expect.poll(() => existsSync(path) && readFileSync(path, "utf8"), soon).toBeTruthy();
    stop.abort();
    expect([
      (await aborted).code,
      isRunning(Number(readFileSync(path, "utf8"))),
      readdirSync(folder),
    ]).toEqual(["ABORTED", false, []]);
    expect(await tw.ones(3).sum().item({ scheduler })).toBe(3);
  });

  test("a bridge that is killed is a clear error, with nothing written and nothing left on the workers", async () => {
    const [{ cluster: scheduler, bridge }, { x, isUnderWay }, folder] = [
      await connect(dask.address),
      slowOnes(),
      freshFolder(),
    ];
    const failed = failure(() => x.toTileDB(join(folder, "array"), { scheduler }));
    await isUnderWay();
    process.kill(bridge, "SIGKILL");
    expect([(await failed).code, (await failed).message, readdirSync(folder)]).toEqual([
      "CLUSTER",
      expect.stringMatching(/bridge.*SIGKILL/),
      [],
    ]);
    await expect.poll(nodeChildren, soon).toEqual([]);
  });

  test("closing leaves no process of ours, and the cluster usable", async () => {
    const { cluster: scheduler, bridge } = await connect(dask.address);
    expect(nodeChildren()).toHaveLength(2);
    await scheduler.close();
    expect([isRunning(bridge), nodeChildren()]).toEqual([false, []]);
    expect((await failure(() => tw.ones(1).item({ scheduler }))).message).toMatch(/has been closed/);
    expect(
      await askDask(
        "result = [client.submit(abs, -1).result(), client.run_on_scheduler(lambda dask_scheduler: [name for name in [*dask_scheduler.plugins, *dask_scheduler.worker_plugins] if 'tilewise' in name])]",
      ),
    ).toEqual([1, []]);
  });

  test("a child keeps to its share: a task too large is refused, and large inputs go to file", async () => {
    const { cluster: scheduler } = await connect(dask.address);
    const whole = tw.ones([2 ** 13, 2 ** 13], { chunks: -1 }).mapBlocks((block) => block);
    expect(await failure(() => whole.sum().item({ scheduler }))).toMatchObject({
      code: "MEMORY_LIMIT",
      message: expect.stringMatching(/smallest worker/),
    });
    const rows = tw.ones([30, 2 ** 20], { chunks: [1, -1] }).mapBlocks((block) => block);
    const [total, report] = await withReport(
      rows
        .slice(":, :9")
        .rechunk(-1)
        .mapBlocks((block) => block)
        .sum(),
      { scheduler },
    );
    expect(total.get()).toBe(270);
    expect(report.spilledBytes).toBeGreaterThan(0);
  });

  test("relative paths mean what they do here", async () => {
    const folder = freshFolder();
    const source = `
      import { connectDask } from "tilewise/dask";
      const scheduler = await connectDask("${dask.address}", { python: ${JSON.stringify(peersPython)} });
      await tw.ones(5).toTileDB("array", { scheduler });
      console.log(await (await tw.fromTileDB("array")).sum().item({ scheduler }));`;
    expect((await startScript(source, { cwd: folder }).ended).stdout).toBe("5\n");
    expect(readdirSync(folder)).toEqual(["array"]);
    await expect.poll(nodeChildren, soon).toEqual([]);
  });

  test("a worker that lacks Node or tilewise, or has another version, is named", async () => {
    const other = freshFolder();
    writeFileSync(join(other, "package.json"), '{ "name": "tilewise", "version": "0.0.0" }');
    const refusal = async (options) => (await failure(() => connect(dask.address, options))).message;
    expect(await refusal({ node: "no-such-node" })).toMatch(
      /worker first .* cannot run Node as 'no-such-node'/,
    );
    expect(await refusal({ tilewise: freshPath() })).toMatch(/worker second .* has no tilewise at/);
    expect(await refusal({ tilewise: other })).toMatch(/has tilewise 0\.0\.0 at .* but the client has \d/);

    const [{ cluster: scheduler }, { x, children }] = [await connect(dask.address), slowOnes()];
    const bare = await dask.addWorker("bare", { env: { PATH: freshFolder() } });
    expect([(await failure(() => x.compute({ scheduler }))).message, children()]).toEqual([
      expect.stringMatching(/worker bare .* cannot run Node/),
      [],
    ]);
    bare.child.kill("SIGKILL");
  });
});

test("a scheduler that is killed is a clear error, with nothing written", async () => {
  const dask = await startDask();
  onTestFinished(async () => void (await dask.stop()));
  await dask.addWorker("only");
  const [{ cluster: scheduler, bridge }, { x, isUnderWay }, uri] = [
    await connect(dask.address),
    slowOnes(),
    freshPath(),
  ];
  await tw.zeros(x.shape).toTileDB(uri);
  const failed = failure(() => x.toTileDB(uri, { scheduler, ifExists: "update" }));
  await isUnderWay();
  dask.scheduler.child.kill("SIGKILL");
  expect([(await failed).message, isRunning(bridge)]).toEqual([
    expect.stringMatching(/connection to the Dask scheduler was lost/),
    false,
  ]);
  expect(await (await tw.fromTileDB(uri)).max().item()).toBe(0);
});

test("TLS", async () => {
  const [cert, secret] = [freshPath(".pem"), freshPath(".key")];
  execFileSync(
    "openssl",
    ["req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=test", "-keyout", secret, "-out", cert],
    { stdio: "ignore" },
  );
  const dask = await startDask({
    protocol: "tls",
    flags: ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", secret],
  });
  onTestFinished(async () => void (await dask.stop()));
  await dask.addWorker("only");
  const { cluster: scheduler } = await connect(dask.address, {
    tls: { caFile: cert, clientCert: cert, clientKey: secret },
  });
  expect(await tw.ones(3).sum().item({ scheduler })).toBe(3);
  expect((await failure(() => connect(dask.address, { timeout: 1000 }))).code).toBe("CLUSTER");
});

test("what is missing at the start is named, with the remedy", async () => {
  const address = `tcp://127.0.0.1:${await closedPort()}`;
  expect((await failure(() => connect(address, { timeout: 300 }))).message).toContain(
    `could not connect to ${address}`,
  );
  expect((await failure(() => connect(address, { python: "no-such-python" }))).message).toMatch(
    /did not start.*pip install/,
  );
  // The same Python, outside its environment.
  const bare = join(freshFolder(), "bin");
  mkdirSync(bare);
  symlinkSync(peersPython, join(bare, "python"));
  writeFileSync(join(bare, "pyvenv.cfg"), "include-system-site-packages = false\n");
  expect((await failure(() => connect(address, { python: join(bare, "python") }))).message).toMatch(
    /cannot import Dask.*pip install "dask\[distributed\]"/,
  );
  expect((await failure(() => connectDask({ worker: 2 } as any))).message).toMatch(/Did you mean "workers"/);
});

test.each(["ends", "is killed"])("a script that %s leaves nothing of its own cluster", async (how) => {
  const { child, printed, ended } = startScript(`
    import { once } from "node:events";
    import { connectDask } from "tilewise/dask";
    const scheduler = await connectDask({ workers: 1, python: ${JSON.stringify(peersPython)} });
    console.log(await tw.ones(3).sum().item({ scheduler }));
    await once(process.stdin.resume(), "end");`);
  await printed("3\n");
  const family = descendantsOf(child.pid);
  if (how === "ends") child.stdin.end();
  else child.kill("SIGKILL");
  expect(family.length).toBeGreaterThan(2);
  expect((await ended).stderr).toBe("");
  await expect.poll(() => family.filter(isRunning), soon).toEqual([]);
});

test("the oldest Dask that the manual names works, started by us or by someone else", async () => {
  const env = { ...process.env, PYTHONPATH: join(checkout, "build", "oldest-dask") };
  const inPython = (code: string) =>
    execFileSync(peersPython, ["-c", code], { env, encoding: "utf8" }).trim();
  const version = inPython("import distributed; print(distributed.__version__.removesuffix('.0'))");
  expect(readFileSync(join(checkout, "docs", "clusters.md"), "utf8")).toContain(`Dask ${version} or later`);

  const dask = await startDask({ env });
  onTestFinished(async () => void (await dask.stop()));
  await dask.addWorker("old");
  const source = `import { connectDask } from "tilewise/dask";
    const python = ${JSON.stringify(peersPython)};
    for (const target of [[{ workers: 1, python }], [${JSON.stringify(dask.address)}, { python }]]) {
      const scheduler = await connectDask(...target);
      const x = await tw.arange(1e6).persist({ scheduler });
      const failing = tw.delayed(() => Promise.reject(new Error("no")))();
      const code = await failing.compute({ scheduler }).catch((error) => error.code);
      console.log(await x.slice(x.lt(5)).sum().item({ scheduler }), code);
      await scheduler.close();
    }`;
  expect(await runScript(source, { env })).toBe("10 TASK_FAILED\n10 TASK_FAILED");
});
