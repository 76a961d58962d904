// Accounts for the copies of users' data that a run's plan holds. Small data is quickest to send inside the plan,
// but there it cannot be spilled, and an operation's payload stays with every worker until the run ends. So it is
// limited.

/** A worker holds an operation's data as a message, as decoded, and as given to the function. */
const copiesInWorker = 3;
/** The fraction of the usable memory that small arrays may take. */
const smallShare = 1 / 32;
/** The fraction of the usable memory that the variables captured by functions may take. */
const capturedShare = 3 / 4;

/** The bytes of users' data in one run's plan, and how many more it may take. */
export class PlanCopies {
  readonly #usableBytes: number;
  readonly #workers: number;
  /** The bytes in tasks' arguments, which a worker has only while it runs the task. */
  #argumentBytes = 0;
  /** The bytes of the small arrays in operations. */
  #operandBytes = 0;
  /** The bytes that the functions in operations capture. */
  #capturedBytes = 0;

  /** `workers` is 0 if every task runs on the calling thread. */
  constructor(usableBytes: number, workers: number) {
    this.#usableBytes = usableBytes;
    this.#workers = workers;
  }

  /** The size of all the copies, once `tasksAtOnce` tasks have run at the same time. */
  bytesWith(tasksAtOnce: number): number {
    return this.#argumentBytes + (this.#operandBytes + this.#capturedBytes) * this.#copiesWith(tasksAtOnce);
  }

  /** The memory that captured variables take even when tasks run one at a time. */
  get leastCapturedBytes(): number {
    return this.#capturedBytes * this.#copiesWith(1);
  }

  /** How many more bytes functions may capture. */
  get roomForCaptures(): number {
    return (this.#usableBytes * capturedShare - this.leastCapturedBytes) / this.#copiesWith(1);
  }

  /** Whether the share for small arrays has room for `bytes` more. */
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
