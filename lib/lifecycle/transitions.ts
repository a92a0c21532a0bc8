// Helpers for an app's transitions, which run one at a time, have a span, call listeners and wait for work.

import * as Effect from "effect/Effect";
import { deadlineOf } from "../bean/deadlines.ts";
import { isHeld } from "../container/instance.ts";
import type { AppContainer, Attempt, StepHook } from "../container/model.ts";
import { runStep } from "../container/runner.ts";
import type { Failure } from "../errors/errors.ts";
import { failuresOf, isAbort } from "../errors/failures.ts";
import { inOrder } from "../kernel/async.ts";
import { abortError, timeoutError } from "../kernel/call.ts";

/** Runs `operation` under a span, after the transitions that were asked for earlier. */
export function inTransition<A, E>(
  app: AppContainer,
  name: string,
  operation: Effect.Effect<A, E>,
): Effect.Effect<A, E> {
  return app.transitions.run(Effect.suspend(() => {
    app.env.beginSpan(name, app.parent?.env);
    return Effect.onExit(operation, (exit) => Effect.sync(() => app.env.endSpan(exit)));
  }));
}

/** Lets the app's `startTimeout` cancel `attempt`. Returns a function that clears the timer. */
export function limitBoot({ env, startTimeout }: AppContainer, attempt: Attempt): () => void {
  const message = `the boot outlasted startTimeout (${startTimeout} ms). Speed this step up, or allow longer`;
  return env.timers.after(startTimeout, () => attempt.abort(timeoutError(message)));
}

function runReported(
  app: AppContainer,
  { bean, step }: Omit<Failure, "cause">,
  failures: Failure[],
  hook: StepHook,
): Effect.Effect<void> {
  return Effect.map(runStep(app, bean, step, deadlineOf(app.env.settings, step), hook), (exit) => {
    if (exit._tag === "Failure") failures.push(...failuresOf({ name: bean }, step, exit.cause));
  });
}

/** Calls the listeners one after another, each within its deadline, and adds to `failures`. */
export function announce(app: AppContainer, name: string, failures: Failure[]): Effect.Effect<void> {
  return inOrder([...app.listeners], (listener) => {
    if (listener.name !== name || !app.listeners.has(listener)) return;
    const run = (signal: AbortSignal): unknown =>
      listener.run({ ...app.request, errors: [...app.failures], signal });
    if (name === "started") return runUntilClose(app, name, failures, run);
    return runReported(app, { bean: name, step: "listener" }, failures, ({ signal }) => run(signal));
  });
}

/** Runs a listener that a close aborts. A listener that ends because of that abort has not failed. */
function runUntilClose(
  app: AppContainer,
  name: string,
  failures: Failure[],
  run: (signal: AbortSignal) => unknown,
): Effect.Effect<void> {
  const [closing, own]: [AbortController, Failure[]] = [new AbortController(), []];
  const stopWatching = app.when(() => app.isClosing, () => closing.abort(abortError("the app is closing")));
  const hook: StepHook = ({ signal }) => {
    const result = run(AbortSignal.any([signal, closing.signal]));
    return Effect.isEffect(result) ? Effect.raceFirst(result, app.until(() => app.isClosing)) : result;
  };
  return Effect.map(runReported(app, { bean: name, step: "listener" }, own, hook), () => {
    stopWatching();
    const { aborted, reason } = closing.signal;
    failures.push(...own.filter(({ cause }) => !(aborted && isAbort(cause, reason))));
  });
}

/** If a "started" listener fails, the start fails. An app with held beans calls the listeners when those have started. */
export function announceStarted(app: AppContainer, attempt: Attempt): Effect.Effect<void> {
  if (app.instances.list(isHeld).length > 0) return Effect.void;
  const failures: Failure[] = [];
  return Effect.map(announce(app, "started", failures), () => {
    if (failures.length > 0) attempt.fail(failures);
  });
}

/** Waits for `work` within `releaseTimeout`, and adds to `failures` if that is not enough. */
export function awaitWork(
  app: AppContainer,
  failures: Failure[],
  work: Effect.Effect<unknown>,
): Effect.Effect<void> {
  return runReported(
    app,
    { bean: "app", step: "scope" },
    failures,
    () => work,
  );
}
