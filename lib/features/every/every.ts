// `ctx.every`: a forked task that runs some work again and again, each time in a scope of its own.

import * as Effect from "effect/Effect";
import type { AppContainer, Instance, ScopeOrigin, StepFinalizers } from "../../container/model.ts";
import { quote } from "../../errors/describe.ts";
import { describeBean } from "../../errors/errors.ts";
import { namesOf } from "../../errors/failures.ts";
import { aBoolean, aFunction, check, checkFields } from "../../errors/validate.ts";
import { abortError } from "../../kernel/call.ts";
import { AGAIN, loop } from "../../kernel/loop.ts";
import { endedAsAsked, fork } from "../../steps/tasks.ts";
import type { AppScope } from "../../types/app.ts";
import type { HookContext } from "../../types/bean.ts";
import { turnsOf } from "./turns.ts";

type InScope = (
  app: AppContainer,
  work: (scope: AppScope<unknown>) => unknown,
  origin: ScopeOrigin,
) => Promise<unknown>;
type Work = (signal: AbortSignal, scope: AppScope<unknown>) => unknown;

const MISSED =
  "the wall clock jumped past a turn of its repeating task, as it does in a suspend. It is not made up";

export function every(
  instance: Instance,
  finalizers: StepFinalizers,
  inScope: InScope,
  ...[when, work, options = {}]: Parameters<HookContext["every"]>
): void {
  const action = `repeat a task of ${quote(instance.name)}`;
  const { app, app: { env } } = instance.container;
  const turns = turnsOf(action, when, env);
  check(action, `the second argument of "every"`, work, aFunction);
  checkFields(action, options, { immediately: aBoolean });
  const run = runOnce(instance, finalizers, work, inScope);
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
  );
}

/** One run of the work, in its own scope. An interruption aborts the run's signal, and waits for the run to end. */
function runOnce(
  instance: Instance,
  finalizers: StepFinalizers,
  work: Work,
  inScope: InScope,
): Effect.Effect<void> {
  return Effect.callback((resume) => {
    const { app } = instance.container;
    const origin = { label: `a repeating task of ${describeBean(namesOf(instance))}` };
    const controller = new AbortController();
    const { signal } = controller;
    const abort = (): void => controller.abort(abortError("the repeating task is ending"));
    // A close waits for scopes before it releases beans. So a task that would be aborted only by the release is
    // aborted when the close begins, or the close would wait for it.
    const stopWatching = app.when(() => app.isClosing && finalizers.step !== "stop", abort);
    const running = inScope(app, (scope) => interruptible(work(signal, scope), signal), origin)
      .catch((cause) => {
        if (!endedAsAsked(instance, signal, cause)) {
          app.env.report([{ ...namesOf(instance), step: "every", cause }]);
        }
      })
      .then(() => {
        stopWatching();
        resume(Effect.void);
      });
    return Effect.promise(() => {
      abort();
      return running;
    });
  });
}

function interruptible(result: unknown, signal: AbortSignal): unknown {
  if (!Effect.isEffect(result)) return result;
  const aborted = Effect.callback((resume) =>
    signal.addEventListener("abort", () => resume(Effect.die(signal.reason)))
  );
  return Effect.raceFirst(result, aborted);
}
