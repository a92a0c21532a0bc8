import { type Linked, LinkedSet } from "./linked_set.ts";

export interface Clock {
  /** Milliseconds, from any beginning. */
  now(): number;
  /** Calls `wake` after `millis`. Returns the undoing. */
  after(millis: number, wake: () => void): () => void;
}

interface Alarm extends Linked<Alarm> {
  readonly at: number;
  readonly ring: () => void;
}

/** A `setTimeout` for twice as long fires at once. */
const LONGEST = 2 ** 30;

/** Any number of alarms on one timer, which is there only while one is set. Nearly all are cleared before they ring. */
export class Timers {
  readonly #alarms = new LinkedSet<Alarm>();
  #wakeAt = Infinity;
  #disarm: (() => void) | undefined;
  #reached = -Infinity;

  constructor(readonly clock: Clock) {}

  /** Never less than the time of a timer that has fired: a real one may be early, and a fake one may move no clock. */
  now(): number {
    return Math.max(this.clock.now(), this.#reached);
  }

  /** Calls `action` in the present async context after `millis`, which may be infinite. Returns the undoing. */
  after(millis: number, action: () => void): () => void {
    if (millis === Infinity) return () => {};
    let ring!: () => void;
    let cleared = false;
    new Promise<void>((resolve) => ring = resolve).then(() => cleared || action());
    const alarm: Alarm = { at: this.now() + millis, ring, previous: undefined, next: undefined };
    this.#alarms.add(alarm);
    if (alarm.at < this.#wakeAt) this.#arm(alarm.at);
    return () => {
      cleared = true;
      if (this.#alarms.delete(alarm) && this.#alarms.isEmpty) this.#arm(Infinity);
    };
  }

  #arm(at: number): void {
    this.#disarm?.();
    this.#disarm = undefined;
    this.#wakeAt = at;
    if (at === Infinity) return;
    const now = this.now();
    const until = Math.min(at, now + LONGEST);
    // A test clock may wake at once, and so must find the alarm in its place.
    this.#disarm = this.clock.after(Math.max(0, until - now), () => queueMicrotask(() => this.#wake(until)));
  }

  #wake(until: number): void {
    this.#reached = Math.max(this.#reached, until);
    const now = this.now();
    for (const alarm of this.#alarms.list(({ at }) => at <= now).sort((a, b) => a.at - b.at)) {
      this.#alarms.delete(alarm);
      alarm.ring();
    }
    this.#arm(this.#alarms.list().reduce((first, { at }) => Math.min(first, at), Infinity));
  }
}
