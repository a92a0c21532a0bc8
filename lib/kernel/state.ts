import * as Effect from "effect/Effect";
import type { Continuation } from "./async.ts";

/** For each state of a machine, the states that may follow it. */
export type Transitions<State extends string> = Readonly<Record<State, readonly State[]>>;

/** Returns `to`, if the machine may go there. */
export function transition<State extends string>(machine: Transitions<State>, from: State, to: State): State {
  if (machine[from].includes(to)) return to;
  throw new Error(`Cannot go from ${from} to ${to}. This is a fault in Beanpole, so please report it`);
}

/**
 * A reference that is cleared when its target ends. The runtime keeps the contents of an async context long after
 * their last use, so a direct reference would keep the target, and all that it refers to, in memory.
 */
export interface ClearableRef<T> {
  target: T | undefined;
}

const wakeSoon = (waiters: ReadonlySet<() => void>): void =>
  queueMicrotask(() => waiters.forEach((wake) => wake()));

/** Mutable state that can be waited on. Waiters wake in a microtask, never inside the code that changed it. */
export class Observable {
  #waiters: Set<() => void> | undefined;

  changed(): void {
    const waiters = this.#waiters;
    this.#waiters = undefined;
    if (waiters) wakeSoon(waiters);
  }

  /** Calls `done` once `condition` holds. Returns a function that cancels the wait. */
  when(condition: () => boolean, done: Continuation): () => void {
    let waiting = true;
    const check = (): void => {
      if (!waiting) return;
      if (condition()) done();
      else (this.#waiters ??= new Set()).add(check);
    };
    check();
    return () => {
      waiting = false;
      this.#waiters?.delete(check);
    };
  }

  until(condition: () => boolean): Effect.Effect<void> {
    return Effect.callback((resume) => Effect.sync(this.when(condition, () => resume(Effect.void))));
  }
}

/** Runs operations one at a time, strictly in the order of their calls, which a semaphore does not promise. */
export class SerialQueue extends Observable {
  #issued = 0;
  #served = 0;

  run<A, E>(operation: Effect.Effect<A, E>): Effect.Effect<A, E> {
    return Effect.suspend(() => {
      const ticket = this.#issued++;
      return Effect.ensuring(
        Effect.andThen(this.until(() => this.#served === ticket), operation),
        Effect.sync(() => {
          this.#served++;
          this.changed();
        }),
      );
    });
  }
}
