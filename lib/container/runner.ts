import type * as Cause from "effect/Cause";
import type * as Effect from "effect/Effect";
import type { Step } from "../errors/errors.ts";
import { failuresOf, isAbort } from "../errors/failures.ts";
import { awaited } from "../kernel/async.ts";
import { Call, type Caller, type Outcome } from "../kernel/call.ts";
import { Deadline } from "../kernel/deadline.ts";
import { inHook } from "./ambient.ts";
import type { Attempt, Container, StepCall, StepHook } from "./model.ts";

/** Whatever runs hooks, one at a time: a bean, a listener or a wait. */
export interface Runner extends Caller<Step> {
  readonly name: string;
  readonly container: Container;
  readonly phase: number;
  /** The builds that it has asked for. Each adds and removes itself. */
  requests: Set<Attempt> | undefined;
}

/** Tells of the failure of a call that was given up on, unless it only heeded its signal. */
export function reportLate({ name, container }: Runner, call: StepCall, cause: Cause.Cause<unknown>): void {
  const { aborted, reason } = call.signal;
  const failures = failuresOf(name, call.step, cause);
  container.app.env.report(failures.filter(({ cause }) => !(aborted && isAbort(cause, reason))));
}

/** A runner that is not a bean. */
export function makeRunner(container: Container, name: string, services?: Runner["services"]): Runner {
  const { env } = container.app;
  const runner: Runner = {
    name,
    container,
    phase: 0,
    timekeeper: env,
    call: undefined,
    requests: undefined,
    services: services ?? (() => env.context),
    enter: (call, hook) => inHook(undefined, call, hook),
    failedLate: (call, cause) => reportLate(runner, call, cause),
  };
  return runner;
}

/** Runs a listener or a wait under the same rules as a hook. */
export function runStep(
  container: Container,
  name: string,
  step: Step,
  guard: Attempt | Deadline,
  hook: StepHook,
): Effect.Effect<Outcome> {
  return awaited((done) => {
    const runner = makeRunner(container, name);
    container.app.runners.add(runner);
    if (!(guard instanceof Deadline)) guard.guard(runner);
    new Call(runner, step, guard).run(hook, (outcome) => {
      container.app.runners.delete(runner);
      done(outcome);
    });
  });
}
