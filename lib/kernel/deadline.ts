/**
 * The time that some cleanups have between them, counted from the first that has to be waited for.
 *
 * One hang must not cost those behind it their turn, so after the first deadline they get the same time once
 * more. After the second they are overdue: called, but not waited for.
 */
export class Deadline {
  #since: number | undefined;
  #lapses = 0;

  constructor(readonly millis: number, readonly option: string) {}

  get overdue(): boolean {
    return this.#lapses >= 2;
  }

  anew(): Deadline {
    return new Deadline(Math.max(1, this.millis), this.option);
  }

  /** The time left until the next deadline, and what to call if that passes. */
  next(now: number): { readonly left: number; readonly lapse: () => void } {
    const round = this.#lapses + 1;
    this.#since ??= now;
    return {
      left: Math.max(0, this.#since + round * this.millis - now),
      lapse: () => this.#lapses = Math.max(this.#lapses, round),
    };
  }
}
