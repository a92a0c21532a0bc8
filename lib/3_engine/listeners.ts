import * as Effect from "effect/Effect";
import type { Failure } from "../1_definitions/errors.ts";
import { Budget } from "./budget.ts";
import { chore } from "./call.ts";
import type { AppContainer, EventName } from "./container.ts";
import { failuresOf } from "./failures.ts";
import { inOrder } from "./fibers.ts";

/** Calls the listeners one after another, each within the shorter of the two timeouts, and adds to `failures`. */
export function announce(app: AppContainer, name: EventName, failures: Failure[]): Effect.Effect<void> {
  const { stopTimeout, releaseTimeout } = app.settings;
  return inOrder([...app.listeners], (listener) => {
    if (listener.name !== name || !app.listeners.has(listener)) return;
    const budget = typeof stopTimeout === "number" && stopTimeout < releaseTimeout
      ? new Budget(stopTimeout, "stopTimeout")
      : new Budget(releaseTimeout, "releaseTimeout");
    return Effect.map(
      chore(
        app,
        name,
        "listener",
        budget,
        ({ signal }) => listener.run({ ...app.request, errors: [...app.failures], signal }),
      ),
      (outcome) =>
        outcome._tag === "Failure" && failures.push(...failuresOf(name, "listener", outcome.cause)),
    );
  });
}
