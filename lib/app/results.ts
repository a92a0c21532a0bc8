// Turns the engine's fibers into promises, and its failures into errors.

import * as Cause from "effect/Cause";
import type * as Fiber from "effect/Fiber";
import type { Container } from "../container/model.ts";
import { CloseError } from "../errors/errors.ts";
import { toError } from "../errors/failures.ts";
import { exitOf } from "../kernel/async.ts";

export async function resultOf<A, E>(fiber: Fiber.Fiber<A, E>, action: string): Promise<A> {
  const exit = fiber.pollUnsafe() ?? await exitOf(fiber);
  if (exit._tag === "Success") return exit.value;
  throw toError(Cause.squash(exit.cause), action);
}

const closeErrors = new WeakMap<Container, CloseError>();

/** Throws if a container's close had failures. Every caller gets the same error. */
export function checkClosed(container: Container, earlier?: { readonly cause: unknown }): void {
  if (container.failures.length === 0) return;
  if (!closeErrors.has(container)) {
    closeErrors.set(
      container,
      new CloseError(`close the ${container.kind}`, [...container.failures], earlier),
    );
  }
  throw closeErrors.get(container);
}
