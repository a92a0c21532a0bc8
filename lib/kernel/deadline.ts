/**
 * The time that a group of cleanups shares, counted from the first cleanup that has to be waited for.
 *
 * One hung cleanup must not take the time of those behind it, so after the first period they get one more period of
 * the same length. After the second period they are overdue: they are still called, but not waited for.
 */
export class Deadline {
  #since: number | undefined;
  #expiredPeriods = 0;
  #pauses = 0;
  #pausedAt = 0;

  /** `option` names the setting, for the error. */
  constructor(readonly millis: number, readonly option: string) {}

  get overdue(): boolean {
    return this.#expiredPeriods >= 2;
  }

  /** A new deadline of the same length, whose time has not begun to run. */
  renewed(): Deadline {
    return new Deadline(Math.max(1, this.millis), this.option);
  }

  /** The time left in the present period, and what to call if that time passes. */
  next(now: number): { readonly left: number; readonly expirePeriod: () => void } {
    const period = this.#expiredPeriods + 1;
    const counted = this.#pauses > 0 ? this.#pausedAt : now;
    this.#since ??= counted;
    return {
      left: Math.max(0, this.#since + period * this.millis - counted),
      expirePeriod: () => this.#expiredPeriods = Math.max(this.#expiredPeriods, period),
    };
  }

  /** Stops counting until the matching `resume`, so that cleanups which begin later lose none of that time. */
  pause(now: number): void {
    if (this.#pauses++ === 0) this.#pausedAt = now;
  }

  resume(now: number): void {
    if (--this.#pauses === 0 && this.#since !== undefined) this.#since += now - this.#pausedAt;
  }
}
