import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import * as References from "effect/References";

/**
 * Starts one of the engine's own fibers. These are never interrupted and never yield by themselves, so engine code
 * is atomic between two real waits. Users' Effects run in separate fibers.
 */
export const spawn: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E> = Effect.runForkWith(
  Context.make(References.PreventSchedulerYield, true),
);

/**
 * A callback that is called once, when a step has ended. That may be before the step's function returns.
 *
 * The engine uses callbacks because suspending a fiber costs several times as much as a whole step: Effect
 * registers an AsyncResource each time. So one fiber waits for a whole walk, and each step in the walk calls back.
 */
export type Continuation<A = void> = (value: A) => void;

export const awaited = <A = void>(step: (done: Continuation<A>) => void): Effect.Effect<A> =>
  Effect.callback((resume) => step((value) => resume(Effect.succeed(value))));

/** Calls `done` after `effect` has run, or at once if there is no effect. */
export function after(effect: Effect.Effect<unknown> | undefined, done: Continuation): void {
  if (effect) spawn(effect).addObserver(() => done());
  else done();
}

/** Visits each item that `next` returns, one at a time, until it returns `undefined`. The stack does not grow. */
export function inTurn<T>(
  next: () => T | undefined,
  visit: (item: T, done: Continuation) => void,
  end: Continuation,
): void {
  let visiting = false;
  let again = false;
  const proceed = (): void => {
    again = true;
    if (visiting) return;
    while (again) {
      const item = next();
      if (item === undefined) return end();
      again = false;
      visiting = true;
      visit(item, proceed);
      visiting = false;
    }
  };
  proceed();
}

/** Runs `visit` on each item in turn. `visit` may return `undefined` when there is nothing to wait for. */
export function inOrder<T>(
  items: readonly T[],
  visit: (item: T) => Effect.Effect<unknown> | undefined,
): Effect.Effect<void> {
  let index = 0;
  const next = (): Effect.Effect<void> => {
    while (index < items.length) {
      const effect = visit(items[index++]);
      if (effect !== undefined) return Effect.flatMap(effect, next);
    }
    return Effect.void;
  };
  return Effect.suspend(next);
}

/** Continues on an empty stack. */
export const nextMicrotask: Effect.Effect<void> = Effect.promise(() => Promise.resolve());

/** Calls `action` at the next turn of the event loop, even under a test clock. Returns a function that cancels this. */
export function nextTurn(action: () => void): () => void {
  const fiber = spawn(Effect.yieldNow);
  fiber.addObserver((exit) => exit._tag === "Success" && action());
  return () => fiber.interruptUnsafe();
}

/** Runs engine work for a user's fiber. Interruption calls `cancel`, and still waits for the work to end. */
export function bridge<A, E>(work: () => Fiber.Fiber<A, E>, cancel: () => void): Effect.Effect<A, E> {
  return Effect.uninterruptibleMask((restore) => {
    const fiber = work();
    return Effect.onInterrupt(restore(Fiber.join(fiber)), () => {
      cancel();
      return Effect.asVoid(Fiber.await(fiber));
    });
  });
}

/** If `result` is an Effect, makes `signal` interrupt it. The Effect then ends with the signal's reason. */
export function interruptible(result: unknown, signal: AbortSignal): unknown {
  if (!Effect.isEffect(result)) return result;
  const aborted = Effect.callback((resume) => {
    const fail = (): void => resume(Effect.die(signal.reason));
    if (signal.aborted) fail();
    else signal.addEventListener("abort", fail);
  });
  return Effect.raceFirst(result, aborted);
}

export const exitOf = <A, E>(fiber: Fiber.Fiber<A, E>): Promise<Exit.Exit<A, E>> =>
  new Promise((resolve) => fiber.addObserver(resolve));

/** Detects an Effect of version 3. Effect 4 would treat it as a plain value, and never run it. */
export const isEffect3 = (value: unknown): boolean =>
  typeof value === "object" && value !== null && Object.hasOwn(value, "effect_instruction_i0");

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | null | undefined)?.then === "function";
