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
export function describeProgress({ done, total }: Progress, seconds: number, width: number): string {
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

/** A bar that is redrawn in place in a terminal, and written as an occasional line in a log. */
export class ProgressBar {
  readonly #stream: Stream;
  readonly #started = performance.now();
  #drawn: number;
  #latest: Progress = { done: 0, total: 0 };

  constructor(stream: Stream = process.stderr) {
    this.#stream = stream;
    this.#drawn = stream.isTTY ? -Infinity : this.#started;
  }

  update(progress: Progress): void {
    this.#latest = progress;
    if (performance.now() - this.#drawn >= (this.#stream.isTTY ? 100 : 5000)) this.#draw();
  }

  close(): void {
    this.#draw();
    if (this.#stream.isTTY) this.#stream.write("\n");
  }

  #draw(): void {
    this.#drawn = performance.now();
    const line = describeProgress(
      this.#latest,
      (this.#drawn - this.#started) / 1000,
      this.#stream.columns || 80,
    );
    this.#stream.write(this.#stream.isTTY ? `\r${line}\x1b[K` : `${line}\n`);
  }
}
