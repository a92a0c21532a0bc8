// An instance's way down. Each step is idempotent: a second caller waits for the first.

import type * as Cause from "effect/Cause";
import * as Exit from "effect/Exit";
import { ownDeadlineOf } from "../bean/deadlines.ts";
import type { Ending, Instance, StepFinalizers } from "../container/model.ts";
import { failuresOf } from "../errors/failures.ts";
import { type Done, inTurn } from "../kernel/async.ts";
import type { Deadline } from "../kernel/deadline.ts";
import { observed } from "./observe.ts";
import { disown } from "./ownership.ts";

const COMMITTED = { exit: Exit.void };

/** Runs some of an instance's finalizers, as a step that can be observed unless there are none. */
export function unwind(
  instance: Instance,
  finalizers: StepFinalizers,
  ending: Ending,
  done: Done,
  shared?: Deadline,
): void {
  const { container } = instance;
  const seen = container.kind === "scope" && container.outcome.covers(instance) ? COMMITTED : ending;
  if (finalizers.isEmpty) return done(finalizers.end(seen));
  const { step } = finalizers;
  const deadline = shared ?? instance.deadlineFor(step);
  const onFailure = (cause: Cause.Cause<unknown>): unknown =>
    ending.failures.push(...failuresOf(instance, step, cause));
  finalizers.unwind(seen, deadline, onFailure, observed(instance, step, () => done()));
}

/** `phase` is the deadline that the beans of a phase share. A bean with its own `stopTimeout` uses none of it. */
export function stop(instance: Instance, ending: Ending, done: Done, phase?: Deadline): void {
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

export function release(instance: Instance, ending: Ending, done: Done): void {
  if (instance.state === "releasing" || instance.state === "released") {
    instance.when(() => instance.state === "released", done);
    return;
  }
  // Phases have already stopped all but a bean that started inside a build which then failed.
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

/** A hook that was given up on has not got round to the instances inside it. */
function releaseNested(instance: Instance, ending: Ending, done: Done): void {
  const left = instance.inner!.filter(({ context }) => context);
  inTurn(() => left.pop(), (nested, next) => release(nested, ending, next), () => endRelease(instance, done));
}

function endRelease(instance: Instance, done: Done): void {
  disown(instance);
  instance.endRelease();
  done();
}
