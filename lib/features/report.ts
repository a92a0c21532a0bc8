import { busyRunners } from "../container/app.ts";
import { InstanceHistory } from "../container/history.ts";
import type { AppContainer } from "../container/model.ts";
import { ageOf, summarize } from "../container/runner.ts";
import { criticalPath } from "../graph/critical_path.ts";
import { GLYPHS, timeline, type TimelineData } from "../graph/timeline.ts";
import type { Report } from "../types/report.ts";

type Data = ReturnType<Report["toJSON"]>;

export function reportOf(app: AppContainer): Report {
  const { env, env: { histories, bootTime } } = app;
  const now = env.now();
  const bootSteps = histories.map((): Data["beans"][number]["steps"][number][] => []);
  const beans = histories.map(({ name, phase, needs, state, steps, notes }, index) => ({
    name,
    phase,
    needs,
    state,
    ...notes,
    ...histories[index].instances && InstanceHistory.summaryOf(histories[index]),
    steps: steps.map(({ step, at, duration, boot }) => {
      // A step that is still running counts up to now.
      const timed = { step, at, duration: Number.isNaN(duration) ? now - at : duration };
      if (boot && step in GLYPHS) bootSteps[index].push(timed);
      return timed;
    }),
  }));
  const pending = pendingOf(app);
  const data: Data = {
    bootTime: bootTime ?? now,
    criticalPath: criticalPath(beans.map((bean, index) => ({ ...bean, steps: bootSteps[index] }))),
    beans,
    pending: pending.map(({ bean, step, age }) => ({ bean, step, age })),
    scopes: summarize(app.family().flatMap((member) => member.scopes.list())),
    warnings: [...env.warnings.values()],
  };
  const toString = (): string => timeline({ ...data, pending }, bootSteps, bootTime === undefined);
  return Object.defineProperties({ ...data }, {
    toString: { value: toString },
    toJSON: { value: () => data },
    [Symbol.for("nodejs.util.inspect.custom")]: { value: toString },
  }) as Report;
}

/** The step "boot" is left out. It is only a wait for another bean's step, which is listed itself. */
function pendingOf(app: AppContainer): TimelineData["pending"] {
  return busyRunners(app)
    .map(({ name, keyText, call }) => ({ bean: name, key: keyText, step: call!.step, age: ageOf(call!) }))
    .filter(({ step }) => step !== "boot")
    .sort((a, b) => b.age - a.age);
}
