import type * as Cause from "effect/Cause";
import type * as Effect from "effect/Effect";
import { deadlineOf } from "../bean/deadlines.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf, isAbort, type Subject } from "../errors/failures.ts";
import { describeScope, firstFew, type OpenScope } from "../errors/waiting.ts";
import { awaited } from "../kernel/async.ts";
import { type AnyExit, Call, type Caller } from "../kernel/call.ts";
import { Deadline } from "../kernel/deadline.ts";
import { inHook } from "./ambient.ts";
import type { AppContainer, Attempt, Container, ScopeContainer, StepCall, StepHook } from "./model.ts";

/** Anything that runs hooks, one at a time: a bean's instance, a listener or a wait. */
export interface Runner extends Caller<Step>, Subject {
  readonly container: Container;
  deadlineFor(step: Step): Deadline;
  /** The attempts that this runner has requested. Each attempt adds and removes itself. */
  requests: Set<Attempt> | undefined;
}

/** Reports the failure of an abandoned call, unless the call only responded to its signal. */
export function reportLate(runner: Runner, call: StepCall, cause: Cause.Cause<unknown>): void {
  const { aborted, reason } = call.signal;
  const failures = failuresOf(runner, call.step, cause);
  runner.container.app.env.report(failures.filter(({ cause }) => !(aborted && isAbort(cause, reason))));
}

/** How long a call has been pending, in milliseconds. */
export const ageOf = ({ startedAt, caller }: StepCall): number =>
  startedAt === undefined ? 0 : caller.timekeeper.timers.now() - startedAt;

/** The scopes as plain data, oldest first. */
export function summarize(scopes: readonly ScopeContainer[]): OpenScope[] {
  return scopes.map(({ app, origin, openedAt, instances }) => ({
    label: origin.label,
    age: app.env.now() - openedAt,
    beans: [...new Set(instances.list().map(({ name }) => name))],
  })).sort((a, b) => b.age - a.age);
}

/** Names the oldest of the chosen scopes that a close would wait for, and counts the rest. */
export function describeWork(
  app: AppContainer,
  chosen: (scope: ScopeContainer) => boolean,
): string | undefined {
  const scopes = app.scopes.list((scope) => scope.state !== "open" && chosen(scope));
  if (scopes.length === 0) return undefined;
  const noun = scopes.every(({ origin }) => origin.server !== undefined) ? "request" : "scope";
  const oldest = firstFew(summarize(scopes), 3, describeScope);
  return `${scopes.length} ${noun}${scopes.length === 1 ? "" : "s"} still open: ${oldest}`;
}

/** A runner that is not a bean. */
export function makeRunner(container: Container, name: string, services?: Runner["services"]): Runner {
  const { env } = container.app;
  const runner: Runner = {
    name,
    container,
    deadlineFor: (step) => deadlineOf(env.settings, step),
    timekeeper: env,
    call: undefined,
    requests: undefined,
    services: services ?? (() => env.context),
    enter: (call, hook) => inHook(undefined, call, hook),
    waitingFor: (step) => step === "scope" ? describeWork(container.app, () => true) : undefined,
    failedLate: (call, cause) => reportLate(runner, call, cause),
  };
  return runner;
}

/** Runs a listener or a wait under the same rules as a hook. */
export function runStep(
  container: Container,
  name: string,
  step: Step,
  interrupter: Attempt | Deadline,
  hook: StepHook,
): Effect.Effect<AnyExit> {
  return awaited((done) => {
    const runner = makeRunner(container, name);
    container.app.runners.add(runner);
    if (!(interrupter instanceof Deadline)) interrupter.adopt(runner);
    new Call(runner, step, interrupter).run(hook, (exit) => {
      container.app.runners.delete(runner);
      done(exit);
    });
  });
}
