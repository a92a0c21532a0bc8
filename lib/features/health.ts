import type * as Cause from "effect/Cause";
import { releaseDeadline } from "../bean/settings.ts";
import { historyOf } from "../container/instance.ts";
import type { AppContainer, Instance } from "../container/model.ts";
import { makeRunner } from "../container/runner.ts";
import type { Failure, Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { abortError, Call, type Outcome, setTimer, timeoutError, withoutFrames } from "../kernel/call.ts";
import { Finalizers } from "../kernel/finalizers.ts";
import { isRunning } from "../lifecycle/running.ts";
import { callHook } from "../steps/observe.ts";
import type { Health } from "../types/report.ts";

type Check = Health["checks"][number];

const surveys = new WeakMap<AppContainer, Promise<Health>>();
/** An entry stays until its hook has really ended, so a hung check goes on giving its timeout. */
const runs = new WeakMap<Instance, Promise<Check>>();

/** `restartCause` says why a bean is not running, if that is only until its restart. */
export function healthOf(
  app: AppContainer,
  restartCause: (instance: Instance) => Failure | undefined,
): Promise<Health> {
  if (app.isClosing) return Promise.resolve({ status: "down", checks: [] });
  if (!surveys.has(app)) surveys.set(app, survey(app, restartCause).finally(() => surveys.delete(app)));
  return surveys.get(app)!;
}

async function survey(
  app: AppContainer,
  restartCause: (instance: Instance) => Failure | undefined,
): Promise<Health> {
  const watched = app.instances
    .list((each) => each.isReady && each.state !== "absent" && (each.definition.check || restartCause(each)))
    .sort((a, b) => a.rank - b.rank);
  const checks = await Promise.all(watched.map((instance): Check | Promise<Check> => {
    const failure = restartCause(instance);
    if (failure) return { bean: instance.name, status: "down", cause: failure.cause };
    if (!runs.has(instance)) runCheck(instance);
    return runs.get(instance)!;
  }));
  // One that was only waiting for its restart has no check to say that it is back.
  const recovered = app.instances.list((each) => !each.definition.check && historyOf(each)?.notes?.health);
  for (const instance of recovered) historyOf(instance)!.noteHealth("up");
  watched.forEach((instance, index) => historyOf(instance)?.noteHealth(checks[index].status));
  const failing = watched.filter((_, index) => checks[index].status === "down");
  const restarting = app.instances.list(restartCause);
  const runsWell = !app.isClosing && isRunning(app, undefined, new Set(restarting));
  if (!runsWell || [...failing, ...restarting].some(({ definition }) => definition.critical)) {
    return { status: "down", checks };
  }
  return { status: failing.length + restarting.length > 0 ? "degraded" : "up", checks };
}

function runCheck(instance: Instance): void {
  const { name: bean, container, container: { app: { env } }, definition } = instance;
  const runner = makeRunner(container, bean, () => instance.services());
  const finalizers = new Finalizers<Step>(runner, "check");
  const call = new Call<Step>(runner, "check", undefined, finalizers);
  let resolve!: (check: Check) => void;
  const result = new Promise<Check>((settle) => resolve = settle);
  const giveUp = (cause: Error): void => {
    call.abort(cause);
    resolve({ bean, status: "down", cause });
  };
  const { checkTimeout } = env.settings;
  const clearTimer = setTimer(
    env,
    checkTimeout,
    () => giveUp(timeoutError(`its check outlasted checkTimeout (${checkTimeout} ms)`)),
  );
  const forget = instance.when(
    () => instance.state === "released",
    () => giveUp(abortError("the bean has been released")),
  );
  runs.set(instance, result);
  // As a task of the bean, it is signalled and awaited before anything of the bean is released.
  instance.onRelease!.fork(new Call<Step>(runner, "check", undefined), ({ signal }) => {
    signal.addEventListener("abort", () => call.abort(signal.reason));
    return result;
  }, () => {
    clearTimer();
    forget();
  });

  call.run(() => callHook(definition.check!, instance, call), (outcome) => {
    const report = (cause: Cause.Cause<unknown>): void => env.report(failuresOf(bean, "check", cause));
    finalizers.unwind({ exit: outcome }, releaseDeadline(env.settings), report, () => {
      resolve(verdict(bean, outcome));
      result.then(() => runs.delete(instance));
    });
  });
}

function verdict(bean: string, outcome: Outcome): Check {
  if (outcome._tag === "Failure") {
    return { bean, status: "down", cause: failuresOf(bean, "check", outcome.cause)[0].cause };
  }
  if (outcome.value !== false) return { bean, status: "up" };
  return { bean, status: "down", cause: withoutFrames(new Error("its check gave false")) };
}
