import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import * as Scope from "effect/Scope";
import * as Tracer from "effect/Tracer";
import type { Step } from "../1_definitions/errors.ts";
import { stopTimeoutOf } from "../1_definitions/settings.ts";
import { inCall } from "./ambient.ts";
import { Attempt } from "./attempt.ts";
import { Budget } from "./budget.ts";
import type { Container } from "./container.ts";
import { askerCancelled, echoes, failuresOf, timeoutError } from "./failures.ts";
import { awaited, type Done, spawn } from "./fibers.ts";
import { Actor } from "./instance.ts";
import { emitFailures } from "./observe.ts";

export type Outcome = Exit.Exit<unknown, unknown>;

/** What may cut a call short: an attempt on the way up, a budget on the way down. Nothing waits for one without. */
type Guard = Attempt | Budget | undefined;

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";

const SETTLED = Promise.resolve();

const succeed = (value: unknown): Outcome => value === undefined ? Exit.void : Exit.succeed(value);

/** One run of one hook, whether it returns a value, a promise or an Effect. */
export class Call {
  ranEffect = false;
  #done: Done<Outcome> | undefined;
  #controller: AbortController | undefined;
  #abort: { readonly reason: unknown } | undefined;
  #fiber: Fiber.Fiber<unknown, unknown> | undefined;
  #timer: Fiber.Fiber<void> | undefined;

  constructor(
    readonly actor: Actor,
    readonly step: Step,
    readonly guard: Guard,
    readonly group?: { readonly scope: Scope.Scope },
    /** Gets the value, if it arrives after the call was given up on. */
    readonly onLate?: (value: unknown) => void,
  ) {}

  get signal(): AbortSignal {
    if (this.#controller === undefined) {
      this.#controller = new AbortController();
      if (this.#abort) this.#controller.abort(this.#abort.reason);
    }
    return this.#controller.signal;
  }

  get isPending(): boolean {
    return this.#done !== undefined;
  }

  /** `done` is called by the deadline at the latest. */
  run(hook: (call: Call) => unknown, done: Done<Outcome>): void {
    const { guard } = this;
    if (guard instanceof Attempt && guard.cancelled) return done(Exit.die(guard.reason));
    const budget = guard instanceof Budget ? guard : undefined;
    this.#done = done;
    if (guard) this.actor.call = this;
    if (budget && this.#isOverdue(budget)) this.abort(this.#timeout(budget));
    let outcome: Outcome | undefined;
    try {
      const follow = this.step !== "release" && this.actor.mayWait;
      const result = this.step === "release" ? hook(this) : inCall(this, follow, () => hook(this));
      if (result instanceof Promise) this.#follow(result);
      else if (Effect.isEffect(result)) inCall(this, this.step !== "release", () => this.#fork(result));
      else if (isThenable(result)) this.#follow(Promise.resolve(result));
      else outcome = succeed(result);
    } catch (cause) {
      outcome = Exit.die(cause);
    }
    if (this.step !== "release") this.actor.noteRun(outcome === undefined);
    if (outcome) return this.#settle(outcome);
    this.#fiber?.addObserver((exit) => this.#settle(exit));
    // Most cleanups are over by the next microtask, and then cost no timer.
    if (budget) SETTLED.then(() => this.#limit(budget));
  }

  abort(reason: unknown): void {
    if (this.#abort) return;
    this.#abort = { reason };
    this.#controller?.abort(reason);
    this.#fiber?.interruptUnsafe();
  }

  /** Aborts a step on the way up, which then has as long to end as its undoing would have. */
  cancel(reason: unknown): void {
    if (this.#abort) return;
    this.abort(reason);
    for (const request of this.actor.requests ?? []) {
      if (request.kind === "demand") request.refuse(askerCancelled());
    }
    const { settings } = this.actor.container.app;
    this.#limit(
      this.step === "start"
        ? new Budget(stopTimeoutOf(settings, this.actor.phase), "stopTimeout")
        : new Budget(settings.releaseTimeout, "releaseTimeout"),
    );
  }

  /** Gives up on it now, unless it began overdue and so is about to end anyway. */
  expire(): void {
    if (!(this.guard instanceof Budget && this.#abort)) this.#giveUp();
  }

  #giveUp(budget?: Budget): void {
    const done = this.#detach();
    if (done === undefined) return;
    const error = this.#timeout(budget);
    this.abort(error);
    done(Exit.die(error));
  }

  #follow(promise: PromiseLike<unknown>): void {
    promise.then((value) => this.#settle(succeed(value)), (cause) => this.#settle(Exit.die(cause)));
  }

  #fork(effect: Effect.Effect<unknown, unknown, unknown>): void {
    let services = this.actor.services();
    if (this.group) services = Context.add(services, Scope.Scope, this.group.scope);
    if (this.actor.span) services = Context.add(services, Tracer.ParentSpan, this.actor.span);
    this.ranEffect = true;
    this.#fiber = Effect.runForkWith(services)(effect as Effect.Effect<unknown, unknown>);
    // An overdue cleanup is left to run, as a promise would be.
    if (this.#abort && !(this.guard instanceof Budget)) this.#fiber.interruptUnsafe();
  }

  #settle(outcome: Outcome): void {
    const done = this.#detach();
    if (done) return done(outcome);
    if (outcome._tag === "Success") return this.onLate?.(outcome.value);
    const failures = failuresOf(this.actor.name, this.step, outcome.cause);
    emitFailures(
      this.actor.container.app,
      failures.filter(({ cause }) => !echoes(cause, this.#abort?.reason)),
    );
  }

  #detach(): Done<Outcome> | undefined {
    const done = this.#done;
    this.#done = undefined;
    this.#timer?.interruptUnsafe();
    if (this.actor.call === this) this.actor.call = undefined;
    return done;
  }

  #isOverdue(budget: Budget): boolean {
    return budget.overdue || this.actor.container.app.expired;
  }

  /** Whether a cleanup inside this one is under a deadline of its own, which must be let run out first. */
  #awaitsDelegate(): boolean {
    const { expired } = this.actor.container.app;
    return (this.actor.delegates ?? []).some(({ call, container }) =>
      call && (call.#timer || call.guard instanceof Budget) && (!expired || container.app.expired)
    );
  }

  #limit(budget: Budget): void {
    if (this.#done === undefined || (budget.millis === Infinity && !this.#isOverdue(budget))) return;
    const { app } = this.actor.container;
    const { left, lapse } = budget.next(app.age());
    // An overdue cleanup still gets one turn of the event loop, so a prompt one is not reported.
    const wait = this.#isOverdue(budget) || left === 0
      ? Effect.yieldNow
      : app.clock.sleep(Duration.millis(left));
    this.#timer = spawn(wait);
    this.#timer.addObserver((exit) => {
      if (exit._tag === "Failure") return;
      if (this.#awaitsDelegate()) {
        return this.#limit(new Budget(Math.max(1, budget.millis), budget.option));
      }
      lapse();
      this.#giveUp(budget);
    });
  }

  #timeout(budget: Budget | undefined): Error {
    const { expired, settings } = this.actor.container.app;
    const limit = budget && !expired
      ? `${budget.option} (${budget.millis} ms)`
      : `closeTimeout (${settings.closeTimeout} ms)`;
    return timeoutError(
      `it outlasted ${limit} and was left behind. Make it heed its signal, or allow it longer`,
    );
  }
}

/** Runs a listener or a wait under the same rules as a hook. */
export function chore(
  container: Container,
  name: string,
  step: Step,
  guard: Attempt | Budget,
  hook: (call: Call) => unknown,
): Effect.Effect<Outcome> {
  return awaited((done) => {
    const actor = new Actor(name, container);
    container.app.chores.add(actor);
    if (guard instanceof Attempt) guard.actors.push(actor);
    new Call(actor, step, guard).run(hook, (outcome) => {
      container.app.chores.delete(actor);
      done(outcome);
    });
  });
}
