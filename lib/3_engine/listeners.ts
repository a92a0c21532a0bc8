import * as Effect from "effect/Effect";
import type { Failure } from "../1_definitions/errors.ts";
import type { Settings } from "../1_definitions/settings.ts";
import { Budget } from "./budget.ts";
import { chore } from "./call.ts";
import type { AppContainer, EventName } from "./container.ts";
import { failuresOf } from "./failures.ts";
import { inOrder } from "./fibers.ts";

/** A listener has the shorter of the two timeouts. */
export function listenerBudget({ stopTimeout, releaseTimeout }: Settings): Budget {
  return typeof stopTimeout === "number" && stopTimeout < releaseTimeout
    ? new Budget(stopTimeout, "stopTimeout")
    : new Budget(releaseTimeout, "releaseTimeout");
}

/** Calls the listeners one after another, each within its budget, and adds to `failures`. */
export function announce(app: AppContainer, name: EventName, failures: Failure[]): Effect.Effect<void> {
  const { settings } = app;
  return inOrder([...app.listeners], (listener) => {
    if (listener.name !== name || !app.listeners.has(listener)) return;
    return Effect.map(
      chore(
        app,
        name,
        "listener",
        listenerBudget(settings),
        ({ signal }) => listener.run({ ...app.request, errors: [...app.failures], signal }),
      ),
      (outcome) =>
        outcome._tag === "Failure" && failures.push(...failuresOf(name, "listener", outcome.cause)),
    );
  });
}
