// An instance's way up.

import * as Exit from "effect/Exit";
import type { Holdings } from "../bean/holdings.ts";
import type { Attempt, BuildDone, InitHook, Instance, StepCall } from "../container/model.ts";
import { runStep } from "../container/runner.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { after, type Done } from "../kernel/async.ts";
import { Call, type Outcome } from "../kernel/call.ts";
import { callHook, observed } from "./observe.ts";
import { holdingsOf, takeOwnership, warnIfNeverFreed } from "./ownership.ts";

/** Acquires and initialises, and for a demand also starts. The instance is ready unless `attempt` is cancelled. */
export function construct(instance: Instance, attempt: Attempt, done: Done): void {
  if (!isClaimed(instance)) {
    instance.when(() => !instance.isBusy, done);
    return;
  }
  if (attempt.cancelled) return done();
  instance.beginBuild();
  extend(instance, attempt, 0, (failures) => {
    if (instance.state === "building") instance.endBuild(failures ? "failed" : "idle");
    if (failures) attempt.fail(failures, instance);
    if (attempt.kind === "demand" && instance.shouldRun && instance.container.exit === undefined) {
      start(instance, attempt, () => publish(instance, attempt, done));
    } else publish(instance, attempt, done);
  });
}

const isClaimed = ({ state }: Instance): boolean => state === "claimed";

/** Builds, inside each of the extensions from `index` on. */
function extend(instance: Instance, attempt: Attempt, index: number, done: BuildDone): void {
  const { extensions } = instance.slot;
  if (index === extensions.length) return acquire(instance, attempt, done);
  const proceed = (done: BuildDone): void => extend(instance, attempt, index + 1, done);
  if (extensions[index].build) extensions[index].build(instance, attempt, proceed, done);
  else proceed(done);
}

function acquire(instance: Instance, attempt: Attempt, done: BuildDone): void {
  const { definition, deps, container: { app: { features } } } = instance;
  const finalizers = instance.onRelease!;
  if (definition.kind === "value") {
    accept(instance, definition.value, false, undefined);
    return initialise(instance, attempt, done);
  }
  const holdings = holdingsOf(instance);
  const onLate = (value: unknown): void => accept(instance, value, !call.ranEffect, holdings);
  const call: StepCall = new Call<Step>(instance, "acquire", attempt, finalizers, onLate);
  call.run(
    () => definition.acquire!(deps, features.contextOf(instance, finalizers, call)),
    observed(instance, "acquire", (outcome) => {
      if (outcome._tag === "Failure") return done(failuresOf(instance.name, "acquire", outcome.cause));
      accept(instance, outcome.value, !call.ranEffect, holdings);
      initialise(instance, attempt, done);
    }),
  );
}

/** Takes the acquired value and registers its release, between the cleanups of `acquire` and those of `init`. */
function accept(instance: Instance, value: unknown, mayInfer: boolean, holdings: Holdings | undefined): void {
  const { release } = instance.definition;
  const finalizers = instance.onRelease!;
  instance.setValue(value, value);
  if (release) finalizers.add((_, call) => callHook(release, instance, finalizers, call));
  takeOwnership(instance, value, mayInfer, holdings);
}

function initialise(instance: Instance, attempt: Attempt, done: BuildDone): void {
  if (attempt.cancelled) return done(undefined);
  const { init } = instance.definition;
  const finalizers = instance.onRelease!;
  let hooks: readonly InitHook[] = init
    ? [{ run: (call) => callHook(init, instance, finalizers, call) }]
    : [];
  for (const extension of instance.slot.extensions) hooks = extension.init?.(instance, hooks) ?? hooks;
  if (hooks.length === 0) return done(undefined);

  const end = observed(
    instance,
    "init",
    (outcome) =>
      done(outcome._tag === "Failure" ? failuresOf(instance.name, "init", outcome.cause) : undefined),
  );
  const runFrom = (index: number): void =>
    new Call<Step>(instance, "init", attempt, finalizers).run(hooks[index].run, (outcome) => {
      if (outcome._tag === "Failure") return end(outcome);
      if (hooks[index].wraps && outcome.value !== undefined) instance.setValue(instance.raw, outcome.value);
      if (index + 1 < hooks.length) runFrom(index + 1);
      else end(outcome);
    });
  runFrom(0);
}

function publish(instance: Instance, attempt: Attempt, done: Done): void {
  if (!attempt.cancelled) {
    warnIfNeverFreed(instance);
    for (const extension of instance.slot.extensions) extension.published?.(instance);
    instance.publish();
  }
  done();
}

export function start(instance: Instance, attempt: Attempt, done: Done): void {
  if (attempt.cancelled) return done();
  if (instance.isBusy) {
    const wait = runStep(
      instance.container,
      instance.name,
      "start",
      attempt,
      () => instance.until(() => !instance.isBusy),
    );
    return after(wait, () => start(instance, attempt, done));
  }
  if (instance.state !== "idle" || !instance.shouldRun) return done();

  const { definition } = instance;
  const finalizers = instance.beginStart();
  const addStop = (): void => {
    if (definition.stop) finalizers.add((_, call) => callHook(definition.stop!, instance, finalizers, call));
  };
  const end = (outcome: Outcome): void => {
    instance.endStart(outcome._tag === "Success");
    if (outcome._tag === "Success") addStop();
    else attempt.fail(failuresOf(instance.name, "start", outcome.cause), instance);
    done();
  };
  if (definition.start === undefined) return end(Exit.void);
  new Call<Step>(instance, "start", attempt, finalizers, addStop).run(
    (call) => callHook(definition.start!, instance, finalizers, call),
    observed(instance, "start", end),
  );
}
