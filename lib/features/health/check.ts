// Runs of a bean's `check`.

import type * as Cause from "effect/Cause";
import { deadlineOf } from "../../bean/deadlines.ts";
import type { Instance } from "../../container/model.ts";
import { makeRunner } from "../../container/runner.ts";
import type { Step } from "../../errors/errors.ts";
import { failuresOf } from "../../errors/failures.ts";
import { abortError, Call, type Outcome, timeoutError, withoutFrames } from "../../kernel/call.ts";
import { Finalizers } from "../../kernel/finalizers.ts";
import { callHook } from "../../steps/observe.ts";
import type { Health } from "../../types/report.ts";

export type Check = Health["checks"][number];

/** A hung check goes on giving its timeout, until it ends or has had `releaseTimeout` to do so. */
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
    resolve({ bean, status: "down", cause });
    clearTimer = env.timers.after(settings.releaseTimeout, () => call.expire());
    call.abort(cause);
  });
  const forget = instance.when(() => instance.state === "released", () => {
    resolve({ bean, status: "down", cause: abortError("the bean has been released") });
    clearTimer();
    call.expire();
  });
  // As a task of the bean, it is signalled and awaited before anything of the bean is released.
  instance.onRelease!.fork(new Call<Step>(runner, "check", undefined), ({ signal }) => {
    signal.addEventListener("abort", () => call.abort(signal.reason));
    return result;
  }, () => {});

  call.run(() => callHook(definition.check!, instance, call), (outcome) => {
    const report = (cause: Cause.Cause<unknown>): void => env.report(failuresOf(bean, "check", cause));
    finalizers.unwind({ exit: outcome }, deadlineOf(settings, "check"), report, () => {
      clearTimer();
      forget();
      resolve(verdict(bean, outcome));
      runs.delete(instance);
    });
  });
  return result;
}

function verdict(bean: string, outcome: Outcome): Check {
  if (outcome._tag === "Failure") {
    return { bean, status: "down", cause: failuresOf(bean, "check", outcome.cause)[0].cause };
  }
  if (outcome.value !== false) return { bean, status: "up" };
  return { bean, status: "down", cause: withoutFrames(new Error("its check gave false")) };
}
