import * as Clock from "effect/Clock";
import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";

export const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Lets everything that is ready to run do so. No time needs to pass for it. */
export async function idle() {
  for (let count = 0; count < 3; count++) await turn();
}

/** A clock that moves only when told to. Unlike Effect's TestClock, it says how many timers are left. */
export class ManualClock {
  now = 0;
  /** How far the wall clock is ahead. Setting it wakes no timer, as in a suspend. */
  ahead = 0;
  readonly timers = new Set<{ at: number; wake: () => void }>();

  readonly context = Context.make(Clock.Clock, this.#service());

  #service(): Clock.Clock {
    const nanos = () => BigInt(Math.round(this.now * 1e6));
    return {
      currentTimeMillisUnsafe: () => this.now + this.ahead,
      currentTimeMillis: Effect.sync(() => this.now + this.ahead),
      currentTimeNanosUnsafe: nanos,
      currentTimeNanos: Effect.sync(nanos),
      monotonicTimeNanosUnsafe: nanos,
      monotonicTimeNanos: Effect.sync(nanos),
      sleep: (duration) =>
        Effect.callback((resume) => {
          const timer = this.after(Duration.toMillis(duration), () => resume(Effect.void));
          return Effect.sync(() => this.timers.delete(timer));
        }),
    };
  }

  after(millis: number, wake: () => void) {
    const timer = { at: this.now + millis, wake };
    this.timers.add(timer);
    return timer;
  }

  sleep(millis: number) {
    return new Promise<void>((resolve) => this.after(millis, resolve));
  }

  /** Fires the earliest timer that is due by `limit`, and says whether there was one. */
  fire(limit = Infinity) {
    let first;
    for (const timer of this.timers) {
      if (timer.at <= limit && timer.at < (first?.at ?? Infinity)) first = timer;
    }
    if (first === undefined) return false;
    this.timers.delete(first);
    this.now = first.at;
    first.wake();
    return true;
  }

  async advance(millis: number) {
    const until = this.now + millis;
    do await idle(); while (this.fire(until));
    this.now = until;
  }

  /** Moves from timer to timer until `work` settles. */
  async through<T>(work: Promise<T>): Promise<T> {
    let settled = false;
    work.catch(() => {}).then(() => settled = true);
    for (await idle(); !settled; await idle()) this.fire();
    return work;
  }
}
