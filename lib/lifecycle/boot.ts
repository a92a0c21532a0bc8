import * as Effect from "effect/Effect";
import * as Exit from "effect/Exit";
import * as Fiber from "effect/Fiber";
import { isEager } from "../bean/definition.ts";
import { beginAttempt } from "../container/attempt.ts";
import type { AppContainer, Attempt, StepCall } from "../container/model.ts";
import { exposeServices, install, isKnownInput } from "../container/slot.ts";
import { CloseError, type Failure } from "../errors/errors.ts";
import { closedFor, Failures } from "../errors/failures.ts";
import type { Blueprint } from "../graph/blueprint.ts";
import { sharedNames, wrongNamesake } from "../graph/namesakes.ts";
import { build } from "./build.ts";
import { closeApp } from "./close.ts";
import { startWanted } from "./running.ts";
import { announceStarted, inTransition, limitBoot } from "./transitions.ts";

export interface BootOptions {
  readonly signal?: AbortSignal;
  readonly startTimeout: number;
  /** Builds lazy singletons too. */
  readonly everything: boolean;
  /** The hook that is waiting for the boot. */
  readonly requester: StepCall | undefined;
  /** Runs before any listed bean is built. */
  readonly prelude: ((attempt: Attempt) => Effect.Effect<void>) | undefined;
}

const SHARED_NAME = "two different key classes have this string, so they are one key when the app runs. " +
  "Give each its own string, or import one class in both places";

/** Creates the app's slots. Throws if the user's `phaseOf` throws, which is before any hook has run. */
export function installAll(app: AppContainer, { graph, overrides }: Blueprint): void {
  for (const bean of graph.values()) {
    if (isKnownInput(app, bean)) continue;
    const slot = install(app, bean);
    if (overrides.has(bean.name) || app.parent?.lookup(bean.name)) slot.markAsSubstitute();
  }
  for (const user of app.slots.values()) {
    for (const need of user.definition.needs) {
      const slot = user.slotOf(need);
      if (!slot || slot.isSubstitute || overrides.has(need.key.key)) continue;
      const warning = wrongNamesake(user.definition, need, slot.definition);
      if (warning) app.env.warn(need.name, warning);
    }
  }
  for (const name of sharedNames(graph.values(), (name) => app.parent?.lookup(name)?.definition.key)) {
    app.env.warn(name, SHARED_NAME);
  }
}

/** Builds and starts an app. If that fails, the app is closed before the failure is returned. */
export const boot = Effect.fnUntraced(function* (app: AppContainer, options: BootOptions) {
  const firstCause = (): unknown => attempt.refusal ?? attempt.failures[0].cause;
  const attempt: Attempt = beginAttempt(
    app,
    "transition",
    options.requester,
    () => closeApp(app, Exit.die(firstCause())),
  );
  app.beginBoot(attempt, options.startTimeout);
  const booting = Effect.flatMap(bringUp(app, attempt, options), () => {
    if (!attempt.cancelled) return Effect.void;
    // The later failures go to the close, so that callers of `close` get them too.
    if (!attempt.refusal) app.failures.push(...attempt.failures.splice(1));
    return Effect.fail(firstCause());
  });
  yield* Effect.ignore(inTransition(app, "boot", booting));
  if (!attempt.cancelled) return;

  yield* Fiber.join(closeApp(app));
  const { error } = attempt;
  if (error instanceof Failures) {
    return yield* Effect.fail(new Failures([error.list[0], ...app.failures], error.neededBy));
  }
  if (app.failures.length > 0) error.cause = new CloseError("roll back", app.failures);
  return yield* Effect.fail(error);
});

/** For an app that has begun to close just after its boot: waits for the close, and fails with its cause. */
export function failAsClosed(app: AppContainer): Effect.Effect<never, Failures> {
  return Effect.flatMap(Fiber.join(closeApp(app)), () => {
    const { failures, request: { cause = closedFor("finish booting") } } = app;
    const first: Failure = failures.find((each) => each.cause === cause) ??
      { bean: "app", step: "boot", cause };
    return Effect.fail(new Failures([first, ...failures.filter((each) => each !== first)]));
  });
}

const bringUp = Effect.fnUntraced(function* (app: AppContainer, attempt: Attempt, options: BootOptions) {
  const disarm = arm(app, attempt, options);
  if (options.prelude) yield* options.prelude(attempt);
  exposeServices(app, Array.from(app.slots.values(), (slot) => slot.definition));
  const eager = [...app.slots.values()].filter(({ definition }) =>
    isEager(definition) ||
    (options.everything && definition.lifetime === "singleton" && definition.kind !== "part")
  );
  yield* build(eager, attempt);
  if (!attempt.cancelled) app.aimAt({ ...app.target, level: "auto" });
  yield* startWanted(app, attempt);
  disarm();
  app.endBoot();
  attempt.end();
  if (attempt.cancelled) return;
  app.moveTo("running");
  yield* announceStarted(app, attempt);
});

/** Lets the signal and `startTimeout` cancel the boot. Returns a function that removes the listener and the timer. */
function arm(app: AppContainer, attempt: Attempt, { signal }: BootOptions): () => void {
  const onAbort = (): void => attempt.abort(signal!.reason);
  if (signal?.aborted) onAbort();
  signal?.addEventListener("abort", onAbort);
  const clearTimer = limitBoot(app, attempt);
  return () => {
    signal?.removeEventListener("abort", onAbort);
    clearTimer();
  };
}
