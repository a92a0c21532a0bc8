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
    return Effect.callback((resume) => {
      if (condition()) resume(Effect.void);
      else (this.#waiters ??= []).push(() => resume(this.until(condition)));
    });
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
