// Loops that do not leak. On Deno, a fiber's async context refers to the context from before its last wait. So a
// fiber that loops, or work that starts its own successor, grows by about 450 bytes with each wait.

import { AsyncLocalStorage } from "node:async_hooks";
import * as Effect from "effect/Effect";
import * as Fiber from "effect/Fiber";
import { spawn } from "./async.ts";

export const AGAIN = Symbol("again");

/** Returns a `spawn` whose fibers all begin in the current async context. */
export function spawnFromHere(): typeof spawn {
  const inContext = AsyncLocalStorage.snapshot();
  return (effect) => inContext(() => spawn(effect));
}

/** Runs `round` until it gives something other than `AGAIN`, each time in a new fiber. */
export function loop<A, E = never>(round: Effect.Effect<A | typeof AGAIN, E>): Effect.Effect<A, E> {
  return Effect.callback((resume) => {
    const spawnRound = spawnFromHere();
    let fiber: Fiber.Fiber<A | typeof AGAIN, E>;
    let interrupted = false;
    const next = (): void => {
      fiber = spawnRound(round);
      fiber.addObserver((exit) => {
        if (exit._tag === "Failure" || exit.value !== AGAIN) resume(exit as Effect.Effect<A, E>);
        else if (!interrupted) next();
      });
    };
    next();
    return Effect.suspend(() => {
      interrupted = true;
      return Fiber.interrupt(fiber);
    });
  });
}
