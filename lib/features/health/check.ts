// Runs a bean's `check` hook under `checkTimeout`.

import type * as Cause from "effect/Cause";
import type { Instance } from "../../container/model.ts";
import { makeRunner } from "../../container/runner.ts";
import { describeCause } from "../../errors/describe.ts";
import type { Step } from "../../errors/errors.ts";
import { failuresOf, namesOf } from "../../errors/failures.ts";
import { abortError, type AnyExit, Call, timeoutError, withoutFrames } from "../../kernel/call.ts";
import { Finalizers } from "../../kernel/finalizers.ts";
import { callHook } from "../../steps/observe.ts";
import type { Health } from "../../types/report.ts";

export type Check = Health["checks"][number];

/**
 * The check in progress for each instance. A hung check is not started again: callers get its timeout until it
 * ends, or until `releaseTimeout` has passed as well.
 */
const runs = new WeakMap<Instance, Promise<Check>>();

export const checkOf = (instance: Instance): Promise<Check> => runs.get(instance) ?? run(instance);

function run(instance: Instance): Promise<Check> {
  const { name: bean, container, container: { app: { env } }, definition } = instance;
  const { settings, settings: { checkTimeout } } = env;
  const runner = makeRunner(container, bean, () => instance.services());
  const finalizers = new Finalizers<Step>(runner, "check");
  const call = new Call<Step>(runner, "check", undefined, finalizers);
  let resolve!: (check: Check) => void;
  const result = new Promise<Check>((settle) => resolve = settle);
  runs.set(instance, result);

  let clearTimer = env.timers.after(checkTimeout, () => {
    const cause = timeoutError(`its check outlasted checkTimeout (${checkTimeout} ms)`);
    resolve(down(instance, cause));
    clearTimer = env.timers.after(settings.releaseTimeout, () => call.expire());
    call.abort(cause);
  });
  const stopWatching = instance.when(() => instance.state === "released", () => {
    resolve(down(instance, abortError("the bean has been released")));
    clearTimer();
    call.expire();
  });
  // The check is registered as a task of the bean, so the bean's release aborts it and waits for it.
  instance.onRelease!.fork(new Call<Step>(runner, "check", undefined), ({ signal }) => {
    signal.addEventListener("abort", () => call.abort(signal.reason));
    return result;
  }, () => {});

  call.run(() => callHook(definition.check!, instance, call), (exit) => {
    const report = (cause: Cause.Cause<unknown>): void => env.report(failuresOf(instance, "check", cause));
    finalizers.unwind({ exit }, instance.deadlineFor("check"), report, () => {
      clearTimer();
      stopWatching();
      resolve(verdict(instance, exit));
      runs.delete(instance);
    });
  });
  return result;
}

export const down = (instance: Instance, cause: unknown): Check => ({
  ...namesOf(instance),
  status: "down",
  cause,
  message: describeCause(cause),
});

function verdict(instance: Instance, exit: AnyExit): Check {
  if (exit._tag === "Failure") {
    return down(instance, failuresOf(instance, "check", exit.cause)[0].cause);
  }
  if (exit.value !== false) return { ...namesOf(instance), status: "up" };
  return down(instance, withoutFrames(new Error("its check gave false")));
}
