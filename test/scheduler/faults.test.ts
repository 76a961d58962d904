import { appendFileSync, existsSync, readFileSync, writeFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";

import * as tw from "tilewise";
import { afterEach, describe, expect, test } from "vitest";

import { addon } from "../../src/core/addon.js";
import { failure } from "../support/cells.js";
import { allParallelSchedulers, allSchedulers } from "../support/cluster.js";
import { parallelSchedulers } from "../support/schedulers.js";
import { freshPath, runScript, startScript } from "../support/scripts.js";

const add = tw.delayed((first: number, second: number) => first + second);
const tries = (path) => (existsSync(path) ? readFileSync(path, "utf8").length : 0);

/** Ended, though perhaps not yet reaped by whoever inherited it. */
function hasEnded(id: number) {
  try {
    return process.kill(id, 0) && /\) Z /.test(readFileSync(`/proc/${id}/stat`, "utf8"));
  } catch {
    return true;
  }
}

afterEach(async () => {
  for (const scheduler of allSchedulers) expect(await add(1, 1).compute({ scheduler })).toBe(2);
  await expect.poll(() => addon().measurePool().usedBytes).toBe(0);
});

describe.each(allSchedulers)("on %s", (scheduler) => {
  test("a task that throws gives a TaskError with the original", async () => {
    function explode() {
      throw Object.assign(new TypeError("no good", { cause: new Error("deeper") }), {
        code: 42,
        callback() {},
      });
    }
    const error = await failure(() => add(tw.delayed(explode)(), 1).compute({ scheduler }));
    expect(error).toBeInstanceOf(tw.TaskError);
    expect(error.message).toMatch(/explode.*no good/);
    expect(error.cause).toBeInstanceOf(TypeError);
    expect(error.cause).toMatchObject({
      message: "no good",
      code: 42,
      cause: { message: "deeper" },
      stack: expect.stringMatching(/at explode .*faults\.test\.ts:\d+/),
    });
  });

  test.each([["text"], [undefined], [{ status: 3 }]])("it may throw %o", async (thrown) => {
    const error = await failure(() =>
      tw
        .delayed(() => Promise.reject(thrown))()
        .compute({ scheduler }),
    );
    expect([error.code, error.cause]).toEqual(["TASK_FAILED", thrown]);
  });

  test("after a failure nothing new starts", async () => {
    const path = freshPath();
    const step = tw.delayed(async (index: number) => {
      if (index === 0) throw new Error("first");
      appendFileSync(path, ".");
      await delay(200);
    });
    await failure(() =>
      tw.compute(
        Array.from({ length: 30 }, (_, index) => step(index)),
        { scheduler, workers: 1 },
      ),
    );
    await delay(100);
    expect(tries(path)).toBe(0);
  });

  test("retries are honoured, and a task's own come first", async () => {
    const flaky = (path) => {
      appendFileSync(path, ".");
      if (tries(path) < 3) throw new Error("not yet");
      return "done";
    };
    const [enough, few, own] = [freshPath(), freshPath(), freshPath()];
    expect(await tw.delayed(flaky)(enough).compute({ scheduler, retries: 2 })).toBe("done");
    await failure(() => tw.delayed(flaky)(few).compute({ scheduler, retries: 1 }));
    await failure(() => tw.delayed(flaky, { retries: 0 })(own).compute({ scheduler, retries: 5 }));
    expect([enough, few, own].map(tries)).toEqual([3, 2, 1]);
  });

  test("an abort stops native tasks and frees their memory, while another run carries on", async () => {
    const stop = new AbortController();
    const endless = tw.sin(tw.random.uniform([2 ** 20, 2 ** 14])).sum({ axis: 0 });
    const aborted = failure(() =>
      endless.compute({
        scheduler,
        signal: stop.signal,
        progress: ({ done }) => done > 2 && stop.abort("enough"),
      }),
    );
    const other = tw.ones([5000, 5000]).sum().item({ scheduler });
    expect(await aborted).toMatchObject({ name: "AbortError", code: "ABORTED", cause: "enough" });
    expect(await other).toBe(25e6);
    expect((await failure(() => add(1, 1).compute({ scheduler, signal: stop.signal }))).code).toBe("ABORTED");
  });

  test.each([false, true])(
    "an abort does not wait for a task that never settles (local: %s)",
    async (local) => {
      const never = tw.delayed(() => new Promise(() => {}), { local })();
      expect(
        (await failure(() => never.compute({ scheduler, workers: 1, signal: AbortSignal.timeout(300) })))
          .code,
      ).toBe("ABORTED");
    },
  );

  test("a task may await a timer that does not hold the event loop open", async () => {
    const wait = tw.delayed(() => delay(100, "done", { ref: false }));
    expect(await wait().compute({ scheduler })).toBe("done");
  });

  test("a progress callback that throws fails the run", async () => {
    const progress = ({ done }) => {
      if (done > 0) throw new Error("from the callback");
    };
    expect((await failure(() => add(1, 1).compute({ scheduler, progress }))).message).toMatch(
      /progress.*from the callback/,
    );
  });
});

describe.each(allParallelSchedulers)("on %s", (scheduler) => {
  test("a task that exits its worker is tried three times, then named", async () => {
    for (let round = 0; round < 2; round++) {
      const path = freshPath();
      const quit = tw.delayed(() => (appendFileSync(path, "."), process.exit(17)), { name: "quitter" });
      const innocents = Array.from({ length: 50 }, (_, index) => add(index, 1));
      expect(await failure(() => tw.compute([innocents, quit()], { scheduler }))).toMatchObject({
        code: "WORKER_DIED",
        message: expect.stringMatching(/^quitter: .*exited with code 17/),
      });
      expect(tries(path)).toBe(3);
    }
  });

  test("a worker that dies once costs nothing but time", async () => {
    const path = freshPath();
    const x = tw.ones([800, 800], { chunks: 100 }).mapBlocks((block, { index }) => {
      if (index.join() === "3,3" && !existsSync(path)) {
        writeFileSync(path, "");
        process.exit(1);
      }
      return block;
    });
    expect(await x.add(x.T).sum().item({ scheduler })).toBe(1_280_000);
  });

  test("a worker that died idle fails nobody", async () => {
    await tw.compute([0, 1].map(tw.delayed(() => void setTimeout(() => process.exit(1), 50))), { scheduler });
    await delay(50);
    for (let round = 0; round < 30; round++)
      expect(await add(round, 1).compute({ scheduler })).toBe(round + 1);
  });

  test("an abort stops a function that spins", async () => {
    const spin = tw.delayed(() => {
      for (;;);
    });
    expect(
      (await failure(() => tw.compute([spin(), spin()], { scheduler, signal: AbortSignal.timeout(500) })))
        .code,
    ).toBe("ABORTED");
  });
});

test.each(parallelSchedulers)("a worker that runs out of heap is an error, on %s", async (scheduler) => {
  const source = `
      const hoard = () => { const lists = []; for (;;) lists.push(new Array(1e4).fill(0.5)); };
      await tw.delayed(hoard)().compute({ scheduler: "${scheduler}" }).catch((error) => console.log(error.message));
      console.log(await tw.ones(2).sum().item({ scheduler: "${scheduler}" }));`;
  expect(await runScript(source, { flags: ["--max-old-space-size=64"] })).toMatch(
    /^hoard: .*(memory limit|signal SIG).*\n2$/,
  );
});

test("a killed process is named with its signal", async () => {
  const error = await failure(() =>
    tw
      .delayed(() => process.kill(process.pid, "SIGKILL"))()
      .compute({ scheduler: "processes" }),
  );
  expect(error.message).toMatch(/killed by signal SIGKILL/);
});

test("a parent that is killed leaves no worker, busy or idle", async () => {
  const { child, printed } = startScript(`
    import { writeSync } from "node:fs";
    const ids = await tw.compute([0, 1].map(tw.delayed(() => process.pid)), { scheduler: "processes", workers: 2 });
    await tw.delayed(() => { writeSync(1, JSON.stringify(ids) + "\\n"); for (;;); })().compute({ scheduler: "processes" });`);
  const ids = JSON.parse(await printed("\n"));
  child.kill("SIGKILL");
  expect(new Set(ids).size).toBe(2);
  await expect.poll(() => ids.filter((id) => !hasEnded(id)), { timeout: 10_000 }).toEqual([]);
});
