// Tells an Effect program about failures in its app that no caller is waiting for.

import * as Cause from "effect/Cause";
import * as Context from "effect/Context";
import * as Effect from "effect/Effect";
import type * as Fiber from "effect/Fiber";
import * as Scope from "effect/Scope";
import type { AppContainer } from "../../container/model.ts";
import { type Failure, subjectOf } from "../../errors/errors.ts";

const CLOSING = "The app of a Beanpole layer is closing before its layer, so its beans can no longer be used";

/** Logs failures with the logger of `caller`, or else the app's. Does nothing if `onEvent` or a monitor gets them. */
export function logIfUnobserved(
  { env }: AppContainer,
  failures: readonly Failure[],
  caller: Context.Context<never> = Context.empty(),
): void {
  if (env.settings.onEvent || env.monitor.failure) return;
  for (const failure of failures) {
    const log = Effect.logError(subjectOf(failure), Cause.die(failure.cause));
    Effect.runForkWith(Context.merge(env.context, caller))(log);
  }
}

const onClose = (app: AppContainer, action: () => void): () => void =>
  app.when(() => app.exit !== undefined, action);

/** Logs as soon as the app begins to close. Returns a function that cancels this. */
export function logOnClose(app: AppContainer): () => void {
  // A closed app drops its context, so the logger is looked up now.
  const run = Effect.runForkWith(app.env.context);
  return onClose(app, () => {
    const { cause } = app.request;
    run(cause === undefined ? Effect.logWarning(CLOSING) : Effect.logError(CLOSING, Cause.die(cause)));
  });
}

/**
 * Interrupts `program` if the app begins to close while `scope` is open. The close then waits until the program has
 * ended or has closed `scope`, so that a server outside the app can finish its requests on live beans.
 */
export function interruptOnClose(
  app: AppContainer,
  program: Fiber.Fiber<unknown, unknown>,
  scope: Scope.Scope,
): Effect.Effect<void> {
  return Effect.suspend(() => {
    if (program.pollUnsafe()) return Effect.void;
    let resolve!: () => void;
    const hasLeft = new Promise<void>((done) => resolve = done);
    const listener = app.handle.on("closing", () => hasLeft);
    const cancelInterrupt = onClose(app, () => program.interruptUnsafe());
    const leave = (): void => {
      cancelInterrupt();
      listener[Symbol.dispose]();
      resolve();
    };
    const stopObserving = program.addObserver(leave);
    return Scope.addFinalizer(scope, Effect.sync(() => (stopObserving(), leave())));
  });
}
