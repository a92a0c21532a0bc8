import { historyOf } from "../../container/instance.ts";
import type { AppContainer, Instance } from "../../container/model.ts";
import type { Failure } from "../../errors/errors.ts";
import { notRunning } from "../../lifecycle/running.ts";
import type { Health } from "../../types/report.ts";
import { type Check, checkOf } from "./check.ts";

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

async function survey(app: AppContainer, restartCause: RestartCause): Promise<Health> {
  const watched = app.instances
    .list((each) => each.isReady && each.state !== "absent" && (each.definition.check || restartCause(each)))
    .sort((a, b) => a.rank - b.rank);
  const checks = await Promise.all(watched.map(async (instance): Promise<Check> => {
    const failure = restartCause(instance);
    if (failure) return { bean: instance.name, status: "down", cause: failure.cause };
    const check = await checkOf(instance);
    tellOfChange(instance, check);
    return check;
  }));
  const down = watched.filter((_, index) => checks[index].status === "down");
  // One that was only waiting for its restart has no check to say that it is back.
  const up = app.instances.list((each) => !each.definition.check && historyOf(each)?.notes?.health);
  for (const instance of [...up, ...watched]) historyOf(instance)?.noteHealth("up");
  for (const instance of down) historyOf(instance)?.noteHealth("down");

  const troubled = [...down, ...app.instances.list(restartCause), ...notRunning(app)];
  const runs = !app.isClosing && (app.state === "running" || app.handle.isRunning());
  if (!runs || troubled.some(({ definition }) => definition.critical)) return { status: "down", checks };
  return { status: troubled.length > 0 ? "degraded" : "up", checks };
}

function tellOfChange(instance: Instance, { bean, status, cause }: Check): void {
  const { app, app: { env } } = instance.container;
  // A check that a release has cut short says nothing of the bean.
  if (app.isClosing || !instance.isReady) return;
  if (status === "up" && failing.delete(instance)) env.monitor.recovery?.(bean);
  if (status === "down" && !failing.has(instance)) {
    failing.add(instance);
    env.report([{ bean, step: "check", cause }]);
  }
}
