// Where the engine's fibers become promises, and its failures become errors.

import * as Cause from "effect/Cause";
import type * as Exit from "effect/Exit";
import type * as Fiber from "effect/Fiber";
import { CloseError } from "../1_definitions/errors.ts";
import type { Container } from "../3_engine/container.ts";
import { isRefusal, Setback } from "../3_engine/failures.ts";

export function exitOf<A, E>(fiber: Fiber.Fiber<A, E>): Promise<Exit.Exit<A, E>> {
  return new Promise((resolve) => fiber.addObserver(resolve));
}

/** Errors get their stack here, after an await, where it leads to the user's call and not into a fiber. */
export async function outcomeOf<A, E>(fiber: Fiber.Fiber<A, E>, action: string): Promise<A> {
  const exit = fiber.pollUnsafe() ?? await exitOf(fiber);
  if (exit._tag === "Success") return exit.value;
  throw toError(Cause.squash(exit.cause), action);
}

export function toError(trouble: unknown, action: string): unknown {
  if (trouble instanceof Setback) return trouble.toError(action);
  if (isRefusal(trouble)) Error.captureStackTrace(trouble);
  return trouble;
}

const closeErrors = new WeakMap<Container, CloseError>();

/** Throws if a container's close had failures. Every caller gets the same error. */
export function checkClosed(container: Container): void {
  if (container.failures.length === 0) return;
  if (!closeErrors.has(container)) {
    const action = container === container.app ? "close the app" : "close the scope";
    closeErrors.set(container, new CloseError(action, [...container.failures]));
  }
  throw closeErrors.get(container);
}
