import type * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import * as Scope from "effect/Scope";
import { type Continuation, isEffect3, isThenable, nextTurn } from "./async.ts";
import { Deadline } from "./deadline.ts";
import type { ClearableRef } from "./state.ts";
import type { Timers } from "./timers.ts";

/** How a hook, some work, a scope or an app ended. */
export type AnyExit = Exit.Exit<unknown, unknown>;

/** The timers and the overall time limit that apply to calls. */
export interface Timekeeper {
  readonly timers: Timers;
  /** Names the overall limit, once that limit has passed. No call is waited for after that. */
  readonly expiry: string | undefined;
}

/** The owner of a call, such as a bean's instance. */
export interface Caller<Step = unknown> {
  /** The caller's pending call, if that call has an interrupter. Only the call writes this field. */
  call: Call<Step> | undefined;
  readonly timekeeper: Timekeeper;
  /** The services for a hook that is an Effect. */
  services(step?: Step): Context.Context<never>;
  /** Returns `hook(call)`, in the async context that the caller chooses. */
  enter(call: Call<Step>, hook: Hook<Step>): unknown;
  /** Asked when a call's deadline passes. If true, the deadline begins again. */
  isWaitingForNestedStep?(): boolean;
  /** Describes the unfinished work that may be holding up a call of this step, if there is any. */
  waitingFor?(step: Step): string | undefined;
  /** Called with the failure of a call that has been abandoned. */
  failedLate(call: Call<Step>, cause: Cause.Cause<unknown>): void;
}

export type Hook<Step> = { run(call: Call<Step>): unknown }["run"];

/** A build or a start, which can be cancelled. */
export interface Cancellable {
  readonly cancelled: boolean;
  readonly reason: unknown;
}

/** What can end a call early: a cancellation or a deadline. A call with neither is a background task. */
export type Interrupter = Cancellable | Deadline | undefined;

/**
 * Removes the stack of an error that is only used as a cause. Its frames are all the engine's, and would hide the
 * user's.
 */
export function withoutFrames<E extends Error>(error: E): E {
  error.stack = `${error.name}: ${error.message}`;
  return error;
}

export const abortError = (message: string): Error => withoutFrames(new DOMException(message, "AbortError"));
export const timeoutError = (message: string): Error =>
  withoutFrames(new DOMException(message, "TimeoutError"));

const SETTLED = Promise.resolve();

/** The exit of work that gave a plain value. */
export function succeed(value: unknown): AnyExit {
  if (!isEffect3(value)) return value === undefined ? Exit.void : Exit.succeed(value);
  return Exit.die(
    new TypeError("Cannot run an Effect of version 3: Beanpole needs effect 4. Upgrade, or return a promise"),
  );
}

/** One run of one hook, whether it returns a value, a promise or an Effect. */
export class Call<Step = unknown> {
  /** When the hook returned a promise or an Effect, by `timers.now()`. Undefined until then. */
  startedAt: number | undefined;
  /** A last sentence for the error of a timeout. */
  advice: string | undefined;
  #done: Continuation<AnyExit> | undefined;
  #controller: AbortController | undefined;
  #abort: { readonly reason: unknown } | undefined;
  #fiber: Fiber.Fiber<unknown, unknown> | undefined;
  #clearTimer: (() => void) | undefined;
  #ref: ClearableRef<Call<Step>> | undefined;

  constructor(
    readonly caller: Caller<Step>,
    readonly step: Step,
    readonly interrupter: Interrupter,
    readonly finalizers?: { readonly scope: Scope.Scope },
    /** Gets the hook's value, if that arrives after the call was abandoned. */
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

  /** A reference to this call, cleared when the call settles. */
  get ref(): ClearableRef<Call<Step>> {
    return this.#ref ??= { target: this.isPending ? this : undefined };
  }

  get hasDeadline(): boolean {
    return this.interrupter instanceof Deadline || this.#clearTimer !== undefined;
  }

  get ranEffect(): boolean {
    return this.#fiber !== undefined;
  }

  /** `done` is called by the deadline at the latest. */
  run(hook: Hook<Step>, done: Continuation<AnyExit>): void {
    const { interrupter } = this;
    const deadline = interrupter instanceof Deadline ? interrupter : undefined;
    if (interrupter && !(interrupter instanceof Deadline) && interrupter.cancelled) {
      return done(Exit.die(interrupter.reason));
    }
    this.#done = done;
    if (interrupter) this.caller.call = this;
    if (deadline && this.#isOverdue(deadline)) this.abort(this.#timeout(deadline));
    const exit = this.#invoke(hook);
    if (exit) return this.#settle(exit);
    this.startedAt = this.caller.timekeeper.timers.now();
    this.#fiber?.addObserver((exit) => this.#settle(exit));
    // Many cleanups are over by the next microtask, and then cost no timer.
    if (deadline) SETTLED.then(() => this.#limit(deadline));
  }

  abort(reason: unknown): void {
    if (this.#abort) return;
    this.#abort = { reason };
    this.#controller?.abort(reason);
    this.#fiber?.interruptUnsafe();
  }

  /** Aborts the call, and abandons it if it has not ended within `grace`. */
  cancel(reason: unknown, grace: Deadline): void {
    if (this.#abort) return;
    this.abort(reason);
    this.#limit(grace);
  }

  /** Aborts the call and fails it with `error`. The hook gets one turn of the event loop to react to its signal. */
  timeOut(error: Error): void {
    const done = this.#done;
    if (done === undefined || this.#abort) return;
    const fail = (): void => done(Exit.die(error));
    this.#done = (exit) => {
      this.#settleLate(exit);
      fail();
    };
    this.#clearTimer = nextTurn(() => this.#detach() && fail());
    this.abort(error);
  }

  /** Abandons the call now, unless it began after its deadline and so is about to end anyway. */
  expire(): void {
    if (!(this.interrupter instanceof Deadline && this.#abort)) this.#giveUp();
  }

  /** Calls the hook, and returns its exit unless that has to be waited for. */
  #invoke(hook: Hook<Step>): AnyExit | undefined {
    try {
      const result = this.caller.enter(this, hook);
      if (result instanceof Promise) this.#follow(result);
      else if (Effect.isEffect(result)) this.caller.enter(this, () => this.#fork(result));
      else if (isThenable(result)) this.caller.enter(this, () => this.#follow(Promise.resolve(result)));
      else return succeed(result);
    } catch (cause) {
      return Exit.die(cause);
    }
  }

  #giveUp(deadline?: Deadline): void {
    const done = this.#detach();
    if (done === undefined) return;
    const error = this.#timeout(deadline);
    this.abort(error);
    done(Exit.die(error));
  }

  #follow(promise: PromiseLike<unknown>): void {
    promise.then((value) => this.#settle(succeed(value)), (cause) => this.#settle(Exit.die(cause)));
  }

  #fork(effect: Effect.Effect<unknown, unknown, unknown>): void {
    let services = this.caller.services(this.step);
    if (this.finalizers) services = Context.add(services, Scope.Scope, this.finalizers.scope);
    this.#fiber = Effect.runForkWith(services)(effect as Effect.Effect<unknown, unknown>);
    // An overdue cleanup is not interrupted, just as a promise would not be.
    if (this.#abort && !(this.interrupter instanceof Deadline)) this.#fiber.interruptUnsafe();
  }

  #settle(exit: AnyExit): void {
    const done = this.#detach();
    if (done) done(exit);
    else this.#settleLate(exit);
  }

  #settleLate(exit: AnyExit): void {
    if (exit._tag === "Success") this.onLate?.(exit.value);
    else this.caller.failedLate(this, exit.cause);
  }

  #detach(): Continuation<AnyExit> | undefined {
    const done = this.#done;
    this.#done = undefined;
    if (this.#ref) this.#ref.target = undefined;
    this.#clearTimer?.();
    if (this.caller.call === this) this.caller.call = undefined;
    return done;
  }

  #isOverdue(deadline: Deadline): boolean {
    return deadline.overdue || this.caller.timekeeper.expiry !== undefined;
  }

  #limit(deadline: Deadline): void {
    if (!this.isPending || (deadline.millis === Infinity && !this.#isOverdue(deadline))) return;
    const { timers } = this.caller.timekeeper;
    const { left, expirePeriod } = deadline.next(timers.now());
    const expire = (): void => {
      if (this.caller.isWaitingForNestedStep?.()) return this.#limit(deadline.renewed());
      expirePeriod();
      this.#giveUp(deadline);
    };
    // An overdue cleanup still gets one turn of the event loop, so that a quick cleanup is not reported as a
    // timeout.
    this.#clearTimer = this.#isOverdue(deadline) || left === 0
      ? nextTurn(expire)
      : timers.after(left, expire);
  }

  #timeout(deadline: Deadline | undefined): Error {
    const limit = this.caller.timekeeper.expiry ?? `${deadline?.option} (${deadline?.millis} ms)`;
    const work = this.caller.waitingFor?.(this.step);
    const advice = this.advice ? `. ${this.advice}` : "";
    const rest = work ? `, with ${work}` : `. Make it heed its signal, or allow it longer${advice}`;
    return timeoutError(`it outlasted ${limit} and was left behind${rest}`);
  }
}
