import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import * as References from "effect/References";

/**
 * Starts one of the engine's own fibers. Nothing interrupts them and they never yield unasked, so engine code
 * is atomic from one real wait to the next. Users' Effects run in fibers of their own.
 */
export const spawn: <A, E>(effect: Effect.Effect<A, E>) => Fiber.Fiber<A, E> = Effect.runForkWith(
  Context.make(References.PreventSchedulerYield, true),
);

/**
 * Called once, when a step is over, which may be before the step's function returns.
 *
 * Suspending a fiber costs several times as much as a whole step, since Effect registers an AsyncResource each
 * time. So one fiber waits for a whole walk, and the steps within it report back through this.
 */
export type Done<A = void> = (value: A) => void;

export const awaited = <A = void>(step: (done: Done<A>) => void): Effect.Effect<A> =>
  Effect.callback((resume) => step((value) => resume(Effect.succeed(value))));

/** Goes on once `effect` has run, or at once if there is none. */
export function after(effect: Effect.Effect<unknown> | undefined, done: Done): void {
  if (effect) spawn(effect).addObserver(() => done());
  else done();
}

/** Calls `step` again each time that it is done, until it returns false. It never recurses. */
export function repeat(step: (done: Done) => boolean, end: Done): void {
  let inStep = false;
  let again = false;
  const next = (): void => {
    if (inStep) return void (again = true);
    do {
      again = false;
      inStep = true;
      if (!step(next)) return end();
      inStep = false;
    } while (again);
  };
  next();
}

/** Continues in a microtask, on an empty stack. */
export const hop: Effect.Effect<void> = Effect.promise(() => Promise.resolve());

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

/** Runs `visit` on each item in turn. It returns nothing when there is nothing to wait for. */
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

/** Mutable state that fibers can wait on. They wake in a microtask, never inside the code that changed it. */
export class Watched {
  #waiters: (() => void)[] | undefined;

  changed(): void {
    const waiters = this.#waiters;
    if (waiters === undefined) return;
    this.#waiters = undefined;
    queueMicrotask(() => waiters.forEach((wake) => wake()));
  }

  until(condition: () => boolean): Effect.Effect<void> {
    return awaited((done) => this.when(condition, done));
  }

  when(condition: () => boolean, done: Done): void {
    if (condition()) done();
    else (this.#waiters ??= []).push(() => this.when(condition, done));
  }
}

/** Runs operations one at a time, strictly in the order of their calls, which a semaphore does not promise. */
export class Turns {
  #last: (Watched & { over?: true }) | undefined;

  take<A, E>(operation: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.suspend(() => {
      const ahead = this.#last;
      const turn: Watched & { over?: true } = this.#last = new Watched();
      return Effect.ensuring(
        ahead ? Effect.andThen(ahead.until(() => ahead.over === true), operation) : operation,
        Effect.sync(() => {
          turn.over = true;
          if (this.#last === turn) this.#last = undefined;
          turn.changed();
        }),
      );
    });
  }
}
