// What this process may use, which in a container is less than the machine has.
import { readFileSync } from "node:fs";
import { availableParallelism, totalmem } from "node:os";
import { dirname, join } from "node:path";

function readText(path: string): string {
  try {
    return readFileSync(path, "utf8");
  } catch {
    return ""; // There is no such control group, or this is not Linux.
  }
}

/** This process's control group and those above it, any of which may set a limit. */
function controlGroups(root: string): string[] {
  const groups = [/^0::(\/.*)$/m.exec(readText(join(root, "proc/self/cgroup")))?.[1] ?? "/"];
  for (const group of groups) if (group !== "/") groups.push(dirname(group));
  return groups.map((group) => join(root, "sys/fs/cgroup", group));
}

const least = (limits: readonly number[]): number => Math.min(...limits.filter((limit) => limit > 0));

/** The limits that control groups of either version set, in a file system mounted at `root`. */
export function containerLimits(root = "/"): { cores: number; memory: number } {
  const number = (path: string): number => Number(readText(join(root, "sys/fs/cgroup", path)));
  const groups = controlGroups(root);
  const quotas = groups.map((group) => {
    const [quota, period] = readText(join(group, "cpu.max")).split(" ");
    return Number(quota) / Number(period);
  });
  return {
    cores: Math.ceil(least([...quotas, number("cpu/cpu.cfs_quota_us") / number("cpu/cpu.cfs_period_us")])),
    memory: least([
      ...groups.map((group) => Number(readText(join(group, "memory.max")))),
      number("memory/memory.limit_in_bytes"),
    ]),
  };
}

let usable: ReturnType<typeof containerLimits> | undefined;

/** The figures are found once, since that takes as long as a small computation. */
function usableMachine(): ReturnType<typeof containerLimits> {
  if (!usable) {
    const { cores, memory } = containerLimits();
    usable = { cores: Math.min(availableParallelism(), cores), memory: Math.min(totalmem(), memory) };
  }
  return usable;
}

export const usableCores = (): number => usableMachine().cores;
export const usableMemory = (): number => usableMachine().memory;
