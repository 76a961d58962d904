import { element } from "./markup.js";
import { htmlBundle, notebookOutlet } from "./notebook.js";

export interface Progress {
  /** Tasks that have ended. */
  readonly done: number;
  readonly total: number;
}

interface Stream {
  readonly isTTY?: boolean;
  readonly columns?: number;
  write(text: string): unknown;
}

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
  const figures = parts.join("  ");
  const length = Math.max(0, Math.min(24, width - figures.length - 4));
  const filled = Math.floor(share * length);
  // A line that wraps could not be redrawn in place.
  return `[${"#".repeat(filled)}${" ".repeat(length - filled)}] ${figures}`.slice(0, width - 1);
}

/** Where a bar is drawn, and how often. */
interface Surface {
  readonly milliseconds: number;
  readonly isInPlace: boolean;
  draw(progress: Progress, seconds: number, isLast: boolean): void;
}

function surfaceOn(stream: Stream): Surface {
  const lineOf = (progress: Progress, seconds: number): string =>
    describeProgress(progress, seconds, stream.columns || 80);
  const outlet = notebookOutlet();
  if (outlet) {
    return {
      milliseconds: 250,
      isInPlace: true,
      draw(progress, seconds) {
        const line = lineOf(progress, seconds);
        const bar = element("progress", {
          value: progress.done,
          max: progress.total,
          style: "width:240px;vertical-align:middle;margin-right:8px",
        });
        outlet(htmlBundle(line, bar + element("code", {}, line.replace(/^.*\] /, ""))));
      },
    };
  }
  return stream.isTTY
    ? {
        milliseconds: 100,
        isInPlace: true,
        draw: (progress, seconds, isLast) =>
          void stream.write(`\r${lineOf(progress, seconds)}\x1b[K${isLast ? "\n" : ""}`),
      }
    : {
        milliseconds: 5000,
        isInPlace: false,
        draw: (progress, seconds) => void stream.write(`${lineOf(progress, seconds)}\n`),
      };
}

/** A bar that is redrawn in place in a terminal or a notebook, and written as an occasional line in a log. */
export class ProgressBar {
  readonly #surface = surfaceOn(process.stderr);
  readonly #started = performance.now();
  #drawn = this.#surface.isInPlace ? -Infinity : this.#started;
  #latest: Progress = { done: 0, total: 0 };

  update(progress: Progress): void {
    this.#latest = progress;
    if (performance.now() - this.#drawn >= this.#surface.milliseconds) this.#draw(false);
  }

  close(): void {
    this.#draw(true);
  }

  #draw(isLast: boolean): void {
    this.#drawn = performance.now();
    this.#surface.draw(this.#latest, (this.#drawn - this.#started) / 1000, isLast);
  }
}
