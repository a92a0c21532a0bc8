import * as Context from "effect/Context";
import type { BeanHook } from "../bean/definition.ts";
import type { TimedStep } from "../container/history.ts";
import { historyOf } from "../container/instance.ts";
import type { Instance, StepCall, StepHook } from "../container/model.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf, namesOf } from "../errors/failures.ts";
import type { Continuation } from "../kernel/async.ts";
import type { AnyExit } from "../kernel/call.ts";
import type { HookContext } from "../types/bean.ts";

/** Marks the span of a step that builds or starts one of an app's own beans, which outlive the step. */
export const IsStartupStep: Context.Reference<boolean> = Context.Reference("beanpole/IsStartupStep", {
  defaultValue: () => false,
});

const STARTUP_STEPS: readonly Step[] = ["acquire", "init", "start"];

/**
 * Tells the report, `onEvent` and the tracer that a step begins, and returns the callback that ends the step.
 * If nothing observes the step, that callback is `done` itself, so a request pays nothing.
 */
export function observed(instance: Instance, step: Step, done: Continuation<AnyExit>): Continuation<AnyExit> {
  const { env } = instance.container.app;
  return historyOf(instance) || env.settings.onEvent || env.traced ? observe(instance, step, done) : done;
}

function observe(instance: Instance, step: Step, done: Continuation<AnyExit>): Continuation<AnyExit> {
  const { name: bean, container, container: { app: { env } } } = instance;
  const at = env.now();
  const timed = historyOf(instance)?.noteStep(step, at, env.bootTime === undefined) ??
    { step, at, duration: NaN };
  if (env.traced) {
    instance.setSpan(env.openSpan(`${step} ${bean}`, {
      parent: container.kind === "app" ? env.span : undefined,
      annotations: Context.make(IsStartupStep, container.kind === "app" && STARTUP_STEPS.includes(step)),
      attributes: { "beanpole.bean": bean, "beanpole.step": step },
    }));
  }
  if (env.settings.onEvent) env.emit({ type: "begin", ...namesOf(instance), step });
  return (exit) => {
    endStep(instance, timed, exit);
    done(exit);
  };
}

function endStep(
  instance: Instance,
  timed: Pick<TimedStep, "step" | "at" | "duration">,
  exit: AnyExit,
): void {
  const { env } = instance.container.app;
  const { step } = timed;
  const duration = timed.duration = env.now() - timed.at;
  const failed = exit._tag === "Failure";
  if (failed) historyOf(instance)?.noteState("failed");
  instance.span?.end(env.clock.currentTimeNanosUnsafe(), exit);
  instance.setSpan(undefined);
  if (env.settings.onEvent) {
    const cause = failed && { cause: failuresOf(instance, step, exit.cause)[0].cause };
    env.emit({ type: "end", ...namesOf(instance), step, duration, failed, ...cause });
  }
}

/** The `ctx` that a hook gets for `call`. */
export const contextFor = (instance: Instance, call: StepCall): HookContext =>
  instance.container.app.features.contextOf(instance, call);

/** Calls one of the hooks that take the bean's value. */
export const callHook = (hook: BeanHook, instance: Instance, call: StepCall): unknown =>
  hook(instance.raw, instance.deps, contextFor(instance, call));

/** A step that runs the hook of this name, on the instance that makes the call. */
export const ownHook = (name: "init" | "start" | "stop" | "commit" | "release"): StepHook => (call) => {
  const instance = call.caller as Instance;
  return callHook(instance.definition[name] as BeanHook, instance, call);
};
