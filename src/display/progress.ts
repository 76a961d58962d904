// The progress bar, for a notebook, a terminal or a log.
import { element } from "./markup.js";
import { type CellDisplay, htmlBundle, notebookDisplay } from "./notebook.js";

/** How far a run has come. */
export interface Progress {
  /** The number of tasks that have ended. */
  readonly done: number;
  readonly total: number;
}

/** The bar itself is at most this many characters long. */
const longestBar = 24;
/** The characters of a line that are neither bar nor status: two brackets, a space, and the unused last column. */
const lineOverhead = 4;

function formatDuration(seconds: number): string {
  const whole = Math.round(seconds);
  if (whole < 60) return `${seconds < 10 ? seconds.toFixed(1) : whole} s`;
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

/** One line that says how far a run is. */
function describeProgress({ done, total }: Progress, seconds: number, width: number): string {
  const share = total === 0 ? 1 : done / total;
  const rate = done / Math.max(seconds, 1e-3);
  const parts = [`${Math.floor(share * 100)}%`.padStart(4), `${done}/${total} tasks`];
  if (done > 0) parts.push(`${rate >= 10 ? Math.round(rate) : rate.toPrecision(2)}/s`);
  if (done === total) parts.push(`in ${formatDuration(seconds)}`);
  else if (done > 0) parts.push(`${formatDuration((total - done) / rate)} left`);
  const status = parts.join("  ");
  const length = Math.max(0, Math.min(longestBar, width - status.length - lineOverhead));
  const filled = Math.floor(share * length);
  // The line is cut short of the last column, since one that wraps could not be redrawn in place.
  return `[${"#".repeat(filled)}${" ".repeat(length - filled)}] ${status}`.slice(0, width - 1);
}

/** Draws the bar in one kind of place. */
interface BarRenderer {
  /** The least time between two drawings. */
  readonly intervalMilliseconds: number;
  /** Whether each drawing replaces the last. */
  readonly isInPlace: boolean;
  draw(progress: Progress, seconds: number, isLast: boolean): void;
}

type LineFormat = (progress: Progress, seconds: number) => string;

function notebookRenderer(display: CellDisplay, lineOf: LineFormat): BarRenderer {
  return {
    intervalMilliseconds: 250,
    isInPlace: true,
    draw(progress, seconds) {
      const line = lineOf(progress, seconds);
      const bar = element("progress", {
        value: progress.done,
        max: progress.total,
        style: "width:240px;vertical-align:middle;margin-right:8px",
      });
      display(htmlBundle(line, bar + element("code", {}, line.replace(/^.*\] /, ""))));
    },
  };
}

function chooseRenderer(stream: NodeJS.WriteStream): BarRenderer {
  const lineOf: LineFormat = (progress, seconds) => describeProgress(progress, seconds, stream.columns || 80);
  const display = notebookDisplay();
  if (display) return notebookRenderer(display, lineOf);
  if (stream.isTTY) {
    return {
      intervalMilliseconds: 100,
      isInPlace: true,
      draw: (progress, seconds, isLast) =>
        void stream.write(`\r${lineOf(progress, seconds)}\x1b[K${isLast ? "\n" : ""}`),
    };
  }
  return {
    intervalMilliseconds: 5000,
    isInPlace: false,
    draw: (progress, seconds) => void stream.write(`${lineOf(progress, seconds)}\n`),
  };
}

/** A bar that is redrawn in place in a terminal or a notebook, and written as an occasional line in a log. */
export class ProgressBar {
  readonly #renderer = chooseRenderer(process.stderr);
  readonly #started = performance.now();
  #lastDrawn = this.#renderer.isInPlace ? -Infinity : this.#started;
  #latest: Progress = { done: 0, total: 0 };

  update(progress: Progress): void {
    this.#latest = progress;
    if (performance.now() - this.#lastDrawn >= this.#renderer.intervalMilliseconds) this.#draw(false);
  }

  close(): void {
    this.#draw(true);
  }

  #draw(isLast: boolean): void {
    this.#lastDrawn = performance.now();
    this.#renderer.draw(this.#latest, (this.#lastDrawn - this.#started) / 1000, isLast);
  }
}
