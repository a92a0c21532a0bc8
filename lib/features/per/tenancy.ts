import * as Cause from "effect/Cause";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import { type Definition, isStartable } from "../../bean/definition.ts";
import { asApp } from "../../container/ambient.ts";
import type { Container, Instance, Loan, Slot } from "../../container/model.ts";
import { serviceInstance, SlotRecord } from "../../container/slot.ts";
import type { Failure } from "../../errors/errors.ts";
import { type BuildError, Failures } from "../../errors/failures.ts";
import type { Done } from "../../kernel/async.ts";
import { Observable } from "../../kernel/state.ts";
import { demand } from "../../lifecycle/build.ts";
import { release } from "../../steps/destroy.ts";

/** The instance for one value of the key, from when it is first asked for until it has been released. */
export class Tenancy extends Observable implements Loan {
  readonly given: Instance;
  state: "waiting" | "building" | "open" | "ending" | "gone" = "waiting";
  instance: Instance | undefined;
  idleSince = 0;
  previous: Tenancy | undefined;
  next: Tenancy | undefined;
  #borrowers = 0;
  /** Why it was not built, and whether anyone has been told. */
  #error: BuildError | undefined;
  #isTold = false;
  #cause: Failure | undefined;

  constructor(readonly through: Slot, key: unknown) {
    super();
    this.given = serviceInstance(through.home, through.definition.lender!.key, key);
  }

  get isBorrowed(): boolean {
    return this.#borrowers > 0;
  }

  /** Whether its build is over, well or badly. */
  get isSettled(): boolean {
    return this.state !== "waiting" && this.state !== "building";
  }

  /** Whether another scope may have it. One that `app.stop()` has stopped gives way to one that runs. */
  get isUsable(): boolean {
    const { instance, state } = this;
    if (state !== "open") return !this.isSettled;
    const isStopped = isStartable(instance!.definition) && !instance!.shouldRun;
    return instance!.isReady && !(isStopped && instance!.state !== "running");
  }

  /** Its value, once it has been built. */
  get value(): Effect.Effect<unknown, BuildError> {
    return Effect.flatMap(this.until(() => this.isSettled), () => {
      if (this.#error === undefined) return Effect.succeed(this.instance!.value);
      this.#isTold = true;
      return Effect.fail(this.#error);
    });
  }

  borrow(): void {
    this.#borrowers++;
  }

  giveBack(): void {
    this.idleSince = this.through.home.env.now();
    if (--this.#borrowers > 0) return;
    this.changed();
    this.#tellIfUnheard();
    // The app has been stopped, or is closing, since it was borrowed.
    if (this.instance?.onStop && !this.instance.shouldRun && !this.through.home.isClosing) this.end();
  }

  build(asker: Container): void {
    const { home, rank, history, phase, definition: { lender } } = this.through;
    // As a transient, it is found by no name and is not rebuilt by a replacement.
    const bean: Definition = {
      ...lender!.bean,
      lifetime: "transient",
      when: undefined,
      autoStart: true,
      critical: false,
    };
    const slot = new SlotRecord(home, bean, rank, history, this);
    slot.redefine(bean, phase);
    this.state = "building";
    asApp(home, () =>
      demand(home, [slot], asker, undefined, (exit) => {
        if (exit._tag === "Failure") return this.#fail(Cause.squash(exit.cause) as BuildError);
        const instance = this.instance = exit.value[0];
        this.idleSince = home.env.now();
        this.#enter("open");
        instance.when(() => instance.state === "released", () => this.#enter("gone"));
        if (this.#cause) this.end();
      }));
  }

  fail([cause]: readonly Failure[]): void {
    this.#cause ??= cause;
    this.end();
  }

  /** Stops and releases it. Scopes that still have it, as after a failed task, have `releaseTimeout` to end. */
  end(): void {
    if (this.state !== "open") return;
    const { home, home: { env } } = this.through;
    const ending = { exit: this.#cause ? Exit.die(this.#cause.cause) : Exit.void, failures: [] };
    this.#enter("ending");
    asApp(home, () =>
      this.#whenFree(() => {
        // A close or a replacement takes over, and keeps its own order.
        if (home.admits === "nothing" || this.instance!.slot.lock?.isReleasing) return;
        release(this.instance!, ending, () => env.report(ending.failures));
      }));
  }

  #whenFree(done: Done): void {
    if (!this.isBorrowed) return done();
    const { env } = this.through.home;
    const go = (): void => (clearTimer(), forget(), done());
    const clearTimer = env.timers.after(env.settings.releaseTimeout, go);
    const forget = this.when(() => !this.isBorrowed, go);
  }

  #fail(error: BuildError): void {
    this.#error = error;
    this.#tellIfUnheard();
    this.#enter("gone");
  }

  #tellIfUnheard(): void {
    if (this.isBorrowed || this.#isTold || !(this.#error instanceof Failures)) return;
    this.through.home.env.report(this.#error.list);
  }

  #enter(state: Tenancy["state"]): void {
    this.state = state;
    this.changed();
  }
}
