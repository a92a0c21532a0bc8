import type { History } from "../../container/history.ts";
import { historyOf } from "../../container/instance.ts";
import type { AppContainer, Instance, Slot } from "../../container/model.ts";
import type { Failure } from "../../errors/errors.ts";
import { namesOf } from "../../errors/failures.ts";
import { notRunning } from "../../lifecycle/running.ts";
import type { Health } from "../../types/report.ts";
import { type Check, checkOf, down } from "./check.ts";

/** Says why a bean is not running, if that is only until its restart. */
type RestartCause = (instance: Instance) => Failure | undefined;

const surveys = new WeakMap<AppContainer, Promise<Health>>();
/** The instances whose last check failed. */
const failing = new WeakSet<Instance>();

export function healthOf(app: AppContainer, restartCause: RestartCause): Promise<Health> {
  if (app.isClosing) return Promise.resolve({ status: "down", checks: [] });
  if (!surveys.has(app)) surveys.set(app, survey(app, restartCause).finally(() => surveys.delete(app)));
  return surveys.get(app)!;
}

/** An instance that its slot has retired is on its way out, which says nothing of the app's health. */
const isRetired = ({ owner }: Instance): boolean => owner.slot.startLevel === "none";

/** One of a bean's many instances, such as a tenant, is never critical. Nor is a bean that is nested in one. */
const isCritical = (each: Instance | Slot): boolean =>
  each.definition.critical && !("owner" in each && each.owner.slot.parent);

/** The health of a bean that is nested in a tenant is the tenant's. */
const recordOf = (instance: Instance): History | undefined =>
  historyOf(instance.owner.slot.parent ? instance.owner : instance);

async function survey(app: AppContainer, restartCause: RestartCause): Promise<Health> {
  const isWatched = (each: Instance): unknown =>
    each.isReady && each.state !== "absent" && !isRetired(each) &&
    (each.definition.check || restartCause(each));
  const watched = app.instances.list(isWatched).sort((a, b) => a.rank - b.rank);
  const all = await Promise.all(watched.map(async (instance) => {
    const failure = restartCause(instance);
    const check = failure ? down(instance, failure.cause) : await checkOf(instance);
    if (!failure) tellOfChange(instance, check);
    return { instance, check };
  }));
  const results = all.filter(({ instance }) => !isRetired(instance));
  const checks = results.map(({ check }) => check);
  const failed = results.filter(({ check }) => check.status === "down").map(({ instance }) => instance);
  // A bean that was only waiting for its restart has no check to say that it is back.
  const recovered = app.instances.list((each) => !each.definition.check && historyOf(each)?.notes?.health);
  for (const instance of [...recovered, ...watched]) recordOf(instance)?.noteHealth("up");
  for (const instance of failed) recordOf(instance)?.noteHealth("down");

  const restarting = app.instances.list((each) => restartCause(each) && !isRetired(each));
  const troubled = [...failed, ...restarting, ...notRunning(app)];
  const runs = !app.isClosing && (app.state === "running" || app.handle.isRunning());
  if (!runs || troubled.some(isCritical)) return { status: "down", checks };
  return { status: troubled.length > 0 ? "degraded" : "up", checks };
}

/** Reports a bean that has gone down, and logs one that has come back. Each change is told once. */
function tellOfChange(instance: Instance, { status, cause }: Check): void {
  const { app, app: { env } } = instance.container;
  // A check that a release has aborted says nothing of the bean.
  if (app.isClosing || !instance.isReady || isRetired(instance)) return;
  if (status === "up" && failing.delete(instance)) env.monitor.recovery?.(namesOf(instance));
  if (status === "down" && !failing.has(instance)) {
    failing.add(instance);
    env.report([{ ...namesOf(instance), step: "check", cause }]);
  }
}
