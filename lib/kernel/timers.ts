import { type Linked, LinkedSet } from "./linked_set.ts";

export interface Clock {
  /** Milliseconds, from any beginning. */
  now(): number;
  /** Calls `wake` after `millis`, and returns a function that cancels this. An "unref" timer lets the process end. */
  after(millis: number, wake: () => void, mode?: "unref"): () => void;
}

interface Alarm extends Linked<Alarm> {
  readonly at: number;
  readonly ring: () => void;
  readonly keepsProcess: boolean;
}

/** A `setTimeout` for twice as long fires at once. */
const LONGEST = 2 ** 30;

/** Any number of alarms on one timer, which exists only while an alarm is set. Most alarms are cleared early. */
export class Timers {
  readonly #alarms = new LinkedSet<Alarm>();
  #clock: Clock;
  /** What is added to the clock's time, so that time does not jump when the clock is changed. */
  #offset = 0;
  #wakeAt = Infinity;
  #disarm: (() => void) | undefined;
  #reached = -Infinity;
  /** How many alarms must keep the process alive, and whether the timer does. */
  #keepers = 0;
  #isReferenced = false;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  /** Never less than the time of a timer that has fired: a real timer may be early, and a fake one may move no clock. */
  now(): number {
    return Math.max(this.#clock.now() + this.#offset, this.#reached);
  }

  /** As `Clock.after`, but `millis` may be infinite, and `action` runs in the present async context. */
  after(millis: number, action: () => void, mode?: "unref"): () => void {
    if (millis === Infinity) return () => {};
    let ring!: () => void;
    let cleared = false;
    new Promise<void>((resolve) => ring = resolve).then(() => cleared || action());
    const at = this.now() + millis;
    const alarm: Alarm = { at, ring, keepsProcess: !mode, previous: undefined, next: undefined };
    this.#alarms.add(alarm);
    if (alarm.keepsProcess) this.#keepers++;
    this.#armFor(Math.min(at, this.#wakeAt));
    return () => {
      cleared = true;
      if (this.#remove(alarm)) this.#armFor(this.#alarms.isEmpty ? Infinity : this.#wakeAt);
    };
  }

  /** Goes by the clock of `other` from now on. Each alarm keeps the time that it has left. */
  useClockOf(other: Timers): void {
    if (other.#clock === this.#clock) return;
    this.#offset = this.now() - other.#clock.now();
    this.#clock = other.#clock;
    this.#arm(this.#wakeAt);
  }

  #remove(alarm: Alarm): boolean {
    if (!this.#alarms.delete(alarm)) return false;
    if (alarm.keepsProcess) this.#keepers--;
    return true;
  }

  #armFor(at: number): void {
    if (at !== this.#wakeAt || this.#isReferenced !== this.#keepers > 0) this.#arm(at);
  }

  #arm(at: number): void {
    this.#disarm?.();
    this.#disarm = undefined;
    this.#wakeAt = at;
    this.#isReferenced = this.#keepers > 0;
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
