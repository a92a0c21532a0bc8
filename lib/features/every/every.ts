// `ctx.every`: a forked task that runs some work again and again, each time in a scope of its own.

import * as Effect from "effect/Effect";
import type { AppContainer, Instance, StepFinalizers } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { describeBean } from "../../errors/errors.ts";
import { namesOf } from "../../errors/failures.ts";
import { aBoolean, aFunction, check, checkFields, rule, toMillis } from "../../errors/validate.ts";
import { interruptible } from "../../kernel/async.ts";
import { abortError, timeoutError } from "../../kernel/call.ts";
import { AGAIN, loop } from "../../kernel/loop.ts";
import { endedAsAsked, fork } from "../../steps/tasks.ts";
import type { AppScope } from "../../types/app.ts";
import type { HookContext } from "../../types/bean.ts";
import { turnsOf } from "./turns.ts";

type WithScope = (
  app: AppContainer,
  work: (scope: AppScope<unknown>) => unknown,
  options: { readonly label: string; readonly signal?: AbortSignal },
) => Promise<unknown>;
type Work = (signal: AbortSignal, scope: AppScope<unknown>) => unknown;

const MISSED =
  "the wall clock jumped past a turn of its repeating task, as it does in a suspend. It is not made up";

const OPTIONS = {
  immediately: aBoolean,
  timeout: rule(`a duration above zero, such as 5000 or "5 seconds"`, (value) => toMillis(value) > 0),
};

const ADVICE = `To leave a run behind sooner, give "every" a timeout`;

export function every(
  instance: Instance,
  finalizers: StepFinalizers,
  withScope: WithScope,
  ...[when, work, options = {}]: Parameters<HookContext["every"]>
): void {
  const action = `repeat a task of ${quote(instance.name)}`;
  const { app, app: { env } } = instance.container;
  const turns = turnsOf(action, when, env);
  check(action, `the second argument of "every"`, work, aFunction);
  checkFields(action, options, OPTIONS);
  const run = runOnce(instance, finalizers, work, withScope, toMillis(options.timeout ?? Infinity));
  const turn = Effect.gen(function* () {
    if (app.isClosing) return;
    const next = yield* Effect.raceFirst(turns, app.until(() => app.isClosing));
    if (next === "missed") env.warn(instance.name, MISSED);
    if (next === "run" && !app.isClosing && !instance.slot.lock) yield* run;
    return next === "end" ? undefined : AGAIN;
  });
  fork(
    instance,
    finalizers,
    options.immediately && !app.isClosing ? Effect.andThen(run, loop(turn)) : loop(turn),
    ADVICE,
  );
}

/** One run of the work, in its own scope. An interruption aborts the run's signal, and waits for the run to end. */
function runOnce(
  instance: Instance,
  finalizers: StepFinalizers,
  work: Work,
  withScope: WithScope,
  timeout: number,
): Effect.Effect<void> {
  return Effect.callback((resume) => {
    const { app } = instance.container;
    const label = `a repeating task of ${describeBean(namesOf(instance))}`;
    // A stop aborts only the run's signal, so that the run can still commit. The timeout aborts the scope too.
    const [run, scope] = [new AbortController(), new AbortController()];
    const abort = (): void => run.abort(abortError("the repeating task is ending"));
    const clearTimer = app.env.timers.after(timeout, () => {
      scope.abort(timeoutError(`the run outlasted its timeout (${timeout} ms) and was left behind`));
      run.abort(scope.signal.reason);
    });
    const stopWatchingEnd = app.when(() => app.state === "closed", clearTimer);
    // A close waits for scopes before it releases beans. So a task that would be aborted only by the release is
    // aborted when the close begins, or the close would wait for it.
    const stopWatching = app.when(() => app.isClosing && finalizers.step !== "stop", abort);
    const options = { label, signal: scope.signal };
    const running = withScope(app, (own) => interruptible(work(run.signal, own), run.signal), options)
      .catch((cause) => {
        if (scope.signal.aborted || !endedAsAsked(instance, run.signal, cause)) {
          app.env.report([{ ...namesOf(instance), step: "every", cause }]);
        }
      })
      .then(() => {
        clearTimer();
        stopWatchingEnd();
        stopWatching();
        resume(Effect.void);
      });
    return Effect.promise(() => {
      abort();
      return running;
    });
  });
}
