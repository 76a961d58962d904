// The copies of users' data that a run's plan holds. Small data is quickest to send inside the plan, but there it
// cannot be spilled, and what an operation carries stays with every worker until the run ends. So it is rationed.

/** A worker holds an operation's data as a message, as decoded, and as given to the function. */
const copiesInWorker = 3;
/** The parts of the usable memory that small arrays, and what functions capture, may take. */
const smallShare = 1 / 32;
const capturedShare = 3 / 4;

export class PlanCopies {
  readonly #usableBytes: number;
  readonly #workers: number;
  /** Data in tasks' arguments, which a worker has only while it runs the task. */
  #argumentBytes = 0;
  /** Small arrays in operations. */
  #operandBytes = 0;
  /** What the functions in operations capture. */
  #capturedBytes = 0;

  /** `workers` is 0 if every task runs on the calling thread. */
  constructor(usableBytes: number, workers: number) {
    this.#usableBytes = usableBytes;
    this.#workers = workers;
  }

  /** The size of all the copies, once so many tasks have run at the same time. */
  bytesWith(tasksAtOnce: number): number {
    return this.#argumentBytes + (this.#operandBytes + this.#capturedBytes) * this.#copiesWith(tasksAtOnce);
  }

  /** What the captures take even when tasks run one at a time. */
  get leastCapturedBytes(): number {
    return this.#capturedBytes * this.#copiesWith(1);
  }

  /** How many more bytes functions may capture. */
  get roomForCaptures(): number {
    return (this.#usableBytes * capturedShare - this.leastCapturedBytes) / this.#copiesWith(1);
  }

  /** Whether the ration of small arrays has room for so many more bytes. */
  hasRoomForSmall(bytes: number): boolean {
    const taken = this.#argumentBytes + this.#operandBytes * this.#copiesWith(this.#workers);
    return taken + bytes <= this.#usableBytes * smallShare;
  }

  addArgument(bytes: number): void {
    this.#argumentBytes += bytes;
  }

  addOperand(bytes: number): void {
    this.#operandBytes += bytes;
  }

  addCaptures(bytes: number): void {
    this.#capturedBytes += bytes;
  }

  #copiesWith(tasksAtOnce: number): number {
    return 1 + copiesInWorker * Math.min(tasksAtOnce, this.#workers);
  }
}
