import { spawnSync } from "node:child_process";

import { SetupError } from "./steps.mjs";

export const python = process.env["PYTHON"] ?? "python3";
export const compiler = process.env["CXX"] ?? "c++";

/**
 * @param {string} debian
 * @param {string} macOS
 * @returns {string}
 */
export function howToInstall(debian, macOS) {
  return process.platform === "darwin"
    ? `Install it with: ${macOS}`
    : `Install it with your package manager; on Debian or Ubuntu: sudo apt install ${debian}`;
}

/**
 * @param {string} command
 * @param {string[]} parameters
 * @returns {boolean}
 */
const works = (command, parameters) => spawnSync(command, parameters, { stdio: "ignore" }).status === 0;

/** Names every missing tool at once, before any slow step. */
export function checkTools() {
  const problems = [];
  const [major = 0, minor = 0] = process.versions.node.split(".").map(Number);
  if (major < 22 ? major !== 20 || minor < 19 : major === 22 && minor < 12) {
    problems.push(
      `Building needs Node 20.19, or 22.12 or later, and this is ${process.version}. Install a newer one.`,
    );
  }
  const findPip = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('pip'))";
  if (!works(python, ["-c", findPip])) {
    const missing = works(python, ["--version"]) ? `${python} has no pip` : `${python} was not found`;
    const remedy = howToInstall("python3 python3-pip python3-venv", "brew install python");
    problems.push(`Python 3 with pip is needed, and ${missing}. ${remedy} (or set PYTHON).`);
  }
  if (!works(compiler, ["--version"])) {
    const remedy = howToInstall("g++", "xcode-select --install");
    problems.push(`A C++20 compiler is needed, and ${compiler} was not found. ${remedy} (or set CXX).`);
  }
  if (problems.length > 0) throw new SetupError(problems.join("\n"));
}
