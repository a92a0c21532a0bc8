// Stops and releases one instance. Each step is idempotent: a second caller waits for the first.

import type * as Cause from "effect/Cause";
import * as Exit from "effect/Exit";
import { ownDeadlineOf } from "../bean/deadlines.ts";
import type { Ending, Instance, StepFinalizers } from "../container/model.ts";
import { failuresOf } from "../errors/failures.ts";
import { type Continuation, inTurn } from "../kernel/async.ts";
import type { Deadline } from "../kernel/deadline.ts";
import { observed } from "./observe.ts";
import { disown } from "./ownership.ts";

const COMMITTED = { exit: Exit.void };
const CUT_SHORT = { exit: Exit.interrupt() };

/** Gives what the instance's cleanups see as `ctx.exit`. */
function endingSeenBy(instance: Instance, ending: Ending): Pick<Ending, "exit"> {
  const { container } = instance;
  if (container.kind === "scope") return container.outcome.covers(instance) ? COMMITTED : ending;
  const isCutShort = container.root.exit && container.env.monitor.hasUnfinishedWork?.();
  return isCutShort && ending.exit?._tag !== "Failure" ? CUT_SHORT : ending;
}

/** Runs an instance's stop or release finalizers. Observers see a step only if there is a finalizer to run. */
export function unwind(
  instance: Instance,
  finalizers: StepFinalizers,
  ending: Ending,
  done: Continuation,
  shared?: Deadline,
): void {
  const seen = endingSeenBy(instance, ending);
  if (finalizers.isEmpty) return done(finalizers.end(seen));
  const { step } = finalizers;
  const deadline = shared ?? instance.deadlineFor(step);
  const onFailure = (cause: Cause.Cause<unknown>): unknown =>
    ending.failures.push(...failuresOf(instance, step, cause));
  finalizers.unwind(seen, deadline, onFailure, observed(instance, step, () => done()));
}

/**
 * `phase` is the deadline that the beans of a phase share. It is paused while a bean with its own `stopTimeout`
 * stops.
 */
export function stop(instance: Instance, ending: Ending, done: Continuation, phase?: Deadline): void {
  if (phase && ownDeadlineOf(instance.definition, "stop")) {
    const { timers } = instance.timekeeper;
    phase.pause(timers.now());
    return stop(instance, ending, () => {
      phase.resume(timers.now());
      done();
    });
  }
  if (instance.isBusy) {
    instance.when(() => !instance.isBusy, () => stop(instance, ending, done, phase));
    return;
  }
  if (instance.onStop === undefined) return done();
  instance.beginStop();
  const end = (): void => {
    instance.endStop();
    done();
  };
  unwind(instance, instance.onStop, ending, end, phase);
}

export function release(instance: Instance, ending: Ending, done: Continuation): void {
  if (instance.state === "releasing" || instance.state === "released") {
    instance.when(() => instance.state === "released", done);
    return;
  }
  // Normally the instance has been stopped already. The exception is a bean that started in a build which then
  // failed.
  if (instance.onStop || instance.isBusy) {
    return stop(
      instance,
      ending,
      () => release(instance, ending, done),
    );
  }
  instance.beginRelease();
  if (instance.onRelease === undefined) return endRelease(instance, done);
  unwind(instance, instance.onRelease, ending, () => {
    if (instance.inner) releaseNested(instance, ending, done);
    else endRelease(instance, done);
  });
}

/** Releases the nested instances that the outer hook did not release because it timed out. */
function releaseNested(instance: Instance, ending: Ending, done: Continuation): void {
  const left = instance.inner!.filter(({ context }) => context);
  inTurn(() => left.pop(), (nested, next) => release(nested, ending, next), () => endRelease(instance, done));
}

function endRelease(instance: Instance, done: Continuation): void {
  disown(instance);
  instance.endRelease();
  done();
}
