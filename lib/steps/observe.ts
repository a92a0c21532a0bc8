import type { BeanHook } from "../bean/definition.ts";
import { historyOf } from "../container/instance.ts";
import type { Instance, StepCall, StepFinalizers } from "../container/model.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import type { Done } from "../kernel/async.ts";
import type { Outcome } from "../kernel/call.ts";

/** Begins a step that reports, events and spans can see, and returns its end. It is free when there are none. */
export function observed(instance: Instance, step: Step, done: Done<Outcome>): Done<Outcome> {
  const { name: bean, container, container: { app: { env } } } = instance;
  const history = historyOf(instance);
  const { onEvent } = env.settings;
  if (!history && !onEvent && !env.traced) return done;
  const timed = { step, at: env.now(), duration: NaN, boot: env.bootTime === undefined };
  history?.noteStep(timed);
  if (env.traced) {
    instance.span = env.openSpan(`${step} ${bean}`, {
      parent: container.kind === "app" ? env.span : undefined,
      attributes: { "beanpole.bean": bean, "beanpole.step": step },
    });
  }
  if (onEvent) env.emit({ type: "begin", bean, step });
  return (outcome) => {
    const duration = timed.duration = env.now() - timed.at;
    const failed = outcome._tag === "Failure";
    if (failed) history?.noteState("failed");
    instance.span?.end(env.clock.currentTimeNanosUnsafe(), outcome);
    instance.span = undefined;
    if (onEvent) {
      const cause = failed && { cause: failuresOf(bean, step, outcome.cause)[0].cause };
      env.emit({ type: "end", bean, step, duration, failed, ...cause });
    }
    done(outcome);
  };
}

/** Calls one of the hooks that take the bean's value. */
export function callHook(
  hook: BeanHook,
  instance: Instance,
  finalizers: StepFinalizers,
  call: StepCall,
): unknown {
  return hook(
    instance.raw,
    instance.deps,
    instance.container.app.features.contextOf(instance, finalizers, call),
  );
}
