import type { History } from "../../container/history.ts";
import { historyOf } from "../../container/instance.ts";
import type { AppContainer, Instance, Slot } from "../../container/model.ts";
import type { Failure } from "../../errors/errors.ts";
import { namesOf } from "../../errors/failures.ts";
import { notRunning } from "../../lifecycle/running.ts";
import type { Health } from "../../types/report.ts";
import { type Check, checkOf, down } from "./check.ts";

/** The failure that a bean is being restarted for, if it is being restarted. */
type RestartCause = (instance: Instance) => Failure | undefined;

const pendingChecks = new WeakMap<AppContainer, Promise<Health>>();
/** The instances whose last check failed. */
const failing = new WeakSet<Instance>();

export function healthOf(app: AppContainer, restartCause: RestartCause): Promise<Health> {
  if (app.isClosing) return Promise.resolve({ status: "down", checks: [] });
  if (!pendingChecks.has(app)) {
    pendingChecks.set(
      app,
      checkAll(app, restartCause).finally(() => pendingChecks.delete(app)),
    );
  }
  return pendingChecks.get(app)!;
}

/** A retired tenant is about to be released, so it does not count towards the app's health. */
const isRetired = ({ owner }: Instance): boolean => owner.slot.startLevel === "none";

/** A tenant is never critical, and neither is a bean that is nested in a tenant. */
const isCritical = (each: Instance | Slot): boolean =>
  each.definition.critical && !("owner" in each && each.owner.slot.parent);

/** A bean that is nested in a tenant records its health on that tenant. */
const recordOf = (instance: Instance): History | undefined =>
  historyOf(instance.owner.slot.parent ? instance.owner : instance);

async function checkAll(app: AppContainer, restartCause: RestartCause): Promise<Health> {
  const isWatched = (each: Instance): unknown =>
    each.isReady && each.state !== "absent" && !isRetired(each) &&
    (each.definition.check || restartCause(each));
  const watched = app.instances.list(isWatched).sort((a, b) => a.rank - b.rank);
  const all = await Promise.all(watched.map(async (instance) => {
    const failure = restartCause(instance);
    const check = failure ? down(instance, failure.cause) : await checkOf(instance);
    if (!failure) reportChange(instance, check);
    return { instance, check };
  }));
  const results = all.filter(({ instance }) => !isRetired(instance));
  const checks = results.map(({ check }) => check);
  const failed = results.filter(({ check }) => check.status === "down").map(({ instance }) => instance);
  // A restarted bean may have no `check` that would mark it as up again.
  const recovered = app.instances.list((each) => !each.definition.check && historyOf(each)?.notes?.health);
  for (const instance of [...recovered, ...watched]) recordOf(instance)?.noteHealth("up");
  for (const instance of failed) recordOf(instance)?.noteHealth("down");

  const restarting = app.instances.list((each) => restartCause(each) && !isRetired(each));
  const troubled = [...failed, ...restarting, ...notRunning(app)];
  const runs = !app.isClosing && (app.state === "running" || app.handle.isRunning());
  if (!runs || troubled.some(isCritical)) return { status: "down", checks };
  return { status: troubled.length > 0 ? "degraded" : "up", checks };
}

/** Reports a bean that has gone down, and logs a bean that has recovered. Each change is reported once. */
function reportChange(instance: Instance, { status, cause }: Check): void {
  const { app, app: { env } } = instance.container;
  // A check that a release has aborted says nothing about the bean's health.
  if (app.isClosing || !instance.isReady || isRetired(instance)) return;
  if (status === "up" && failing.delete(instance)) env.monitor.recovery?.(namesOf(instance));
  if (status === "down" && !failing.has(instance)) {
    failing.add(instance);
    env.report([{ ...namesOf(instance), step: "check", cause }]);
  }
}
