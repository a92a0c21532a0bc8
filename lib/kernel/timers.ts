import { type Linked, LinkedSet } from "./linked_set.ts";

export interface Clock {
  /** A time in milliseconds. Only differences between two times have a meaning. */
  now(): number;
  /** Calls `wake` after `millis`, and returns a function that cancels this. An "unref" timer lets the process end. */
  after(millis: number, wake: () => void, mode?: "unref"): () => void;
}

interface Alarm extends Linked<Alarm> {
  readonly at: number;
  readonly ring: () => void;
  readonly keepsProcess: boolean;
}

/** The longest delay that is passed to `setTimeout`. A delay of 2 ** 31 ms overflows, and fires at once. */
const LONGEST = 2 ** 30;

/** Any number of alarms on one timer, which exists only while an alarm is set. Most alarms are cleared early. */
export class Timers {
  readonly #alarms = new LinkedSet<Alarm>();
  #clock: Clock;
  /** Added to the clock's time, so that `now()` does not jump when the clock is changed. */
  #offset = 0;
  #wakeAt = Infinity;
  #disarm: (() => void) | undefined;
  #reached = -Infinity;
  /** How many alarms must keep the process alive. `#isReferenced` says whether the real timer does so now. */
  #referencedAlarms = 0;
  #isReferenced = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /**
   * Never earlier than the last timer that fired: a real timer may fire early, and a fake one may not move the
   * clock.
   */
  now(): number {
    return Math.max(this.#clock.now() + this.#offset, this.#reached);
  }

  /** Like `Clock.after`, but `millis` may be infinite, and `action` runs in the caller's async context. */
  after(millis: number, action: () => void, mode?: "unref"): () => void {
    if (millis === Infinity) return () => {};
    let ring!: () => void;
    let cleared = false;
    new Promise<void>((resolve) => ring = resolve).then(() => cleared || action());
    const at = this.now() + millis;
    const alarm: Alarm = { at, ring, keepsProcess: !mode, previous: undefined, next: undefined };
    this.#alarms.add(alarm);
    if (alarm.keepsProcess) this.#referencedAlarms++;
    this.#armFor(Math.min(at, this.#wakeAt));
    return () => {
      cleared = true;
      if (this.#remove(alarm)) this.#armFor(this.#alarms.isEmpty ? Infinity : this.#wakeAt);
    };
  }

  /** Switches to the clock of `other`. Each alarm keeps its remaining time. */
  useClockOf(other: Timers): void {
    if (other.#clock === this.#clock) return;
    this.#offset = this.now() - other.#clock.now();
    this.#clock = other.#clock;
    this.#arm(this.#wakeAt);
  }

  #remove(alarm: Alarm): boolean {
    if (!this.#alarms.delete(alarm)) return false;
    if (alarm.keepsProcess) this.#referencedAlarms--;
    return true;
  }

  #armFor(at: number): void {
    if (at !== this.#wakeAt || this.#isReferenced !== this.#referencedAlarms > 0) this.#arm(at);
  }

  #arm(at: number): void {
    this.#disarm?.();
    this.#disarm = undefined;
    this.#wakeAt = at;
    this.#isReferenced = this.#referencedAlarms > 0;
    if (at === Infinity) return;
    const now = this.now();
    const until = Math.min(at, now + LONGEST);
    // A test clock may wake at once, before the caller has finished setting its alarm.
    const wake = (): void => queueMicrotask(() => this.#wake(until));
    this.#disarm = this.#clock.after(
      Math.max(0, until - now),
      wake,
      this.#isReferenced ? undefined : "unref",
    );
  }

  #wake(until: number): void {
    this.#reached = Math.max(this.#reached, until);
    const now = this.now();
    for (const alarm of this.#alarms.list(({ at }) => at <= now).sort((a, b) => a.at - b.at)) {
      this.#remove(alarm);
      alarm.ring();
    }
    this.#arm(this.#alarms.list().reduce((first, { at }) => Math.min(first, at), Infinity));
  }
}
