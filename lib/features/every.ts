// `ctx.every`: a forked task that runs some work again and again, each time in a scope of its own.

import * as Effect from "effect/Effect";
import { Delays, repeatSchedule } from "../bean/policy.ts";
import type { AppContainer, Instance, StepFinalizers } from "../container/model.ts";
import { quote } from "../errors/describe.ts";
import { aFunction, check } from "../errors/validate.ts";
import { abortError } from "../kernel/call.ts";
import { AGAIN, loop } from "../kernel/loop.ts";
import { endedAsAsked, fork } from "../steps/tasks.ts";
import type { AppScope } from "../types/app.ts";

type InScope = (app: AppContainer, work: (scope: AppScope<unknown>) => unknown) => Promise<unknown>;
type Work = (signal: AbortSignal, scope: AppScope<unknown>) => unknown;

export function every(
  instance: Instance,
  finalizers: StepFinalizers,
  when: unknown,
  work: Work,
  inScope: InScope,
): void {
  const action = `repeat a task of ${quote(instance.name)}`;
  const { app, app: { env } } = instance.container;
  const delays = new Delays(repeatSchedule(action, when), env.context);
  check(action, `the second argument of "every"`, work, aFunction);
  let due = -Infinity;
  const turn = Effect.gen(function* () {
    if (app.isClosing) return;
    // A timer may fire a moment early by the wall clock, and that must not make the same turn come twice.
    const now = Math.max(due, env.clock.currentTimeMillisUnsafe());
    const delay = yield* delays.next(now);
    if (delay === undefined) return;
    due = now + delay;
    yield* Effect.raceFirst(env.sleep(delay), app.until(() => app.isClosing));
    if (!app.isClosing && !instance.slot.lock) yield* runOnce(instance, finalizers, work, inScope);
    return AGAIN;
  });
  fork(instance, finalizers, loop(turn));
}

/** An interruption aborts the run's signal, and waits for the run. */
function runOnce(
  instance: Instance,
  finalizers: StepFinalizers,
  work: Work,
  inScope: InScope,
): Effect.Effect<void> {
  return Effect.callback((resume) => {
    const { app } = instance.container;
    const controller = new AbortController();
    const { signal } = controller;
    const abort = (): void => controller.abort(abortError("the repeating task is ending"));
    // A close waits for scopes before it releases anything, so a task that ends with a release must hear sooner.
    const forget = app.when(() => app.isClosing && finalizers.step !== "stop", abort);
    const running = inScope(app, (scope) => interruptible(work(signal, scope), signal))
      .catch((cause) => {
        if (!endedAsAsked(instance, signal, cause)) {
          app.env.report([{ bean: instance.name, step: "every", cause }]);
        }
      })
      .then(() => {
        forget();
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
