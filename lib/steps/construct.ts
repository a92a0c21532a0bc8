// Builds and starts one instance.

import * as Exit from "effect/Exit";
import { isObjectKeyword } from "effect/Predicate";
import { awaitedNeed } from "../container/instance.ts";
import type { Attempt, BuildContinuation, InitHook, Instance, StepCall } from "../container/model.ts";
import { runStep } from "../container/runner.ts";
import type { Step } from "../errors/errors.ts";
import { failuresOf } from "../errors/failures.ts";
import { after, type Continuation } from "../kernel/async.ts";
import { type AnyExit, Call, timeoutError } from "../kernel/call.ts";
import { warnIfDropped, warnOfGenerators } from "./mistakes.ts";
import { contextFor, observed, ownHook } from "./observe.ts";
import { takeOwnership, warnIfNeverFreed } from "./ownership.ts";

function callAcquire(call: StepCall): unknown {
  const instance = call.caller as Instance;
  return instance.definition.acquire!(instance.deps, contextFor(instance, call));
}

const [START, STOP, RELEASE] = [ownHook("start"), ownHook("stop"), ownHook("release")];
const INIT: readonly InitHook[] = [{ run: ownHook("init") }];
const NO_INIT: readonly InitHook[] = [];

/**
 * Runs `acquire` and `init`, and for a demand also `start`. The instance is then ready, unless `attempt` is
 * cancelled.
 */
export function construct(instance: Instance, attempt: Attempt, done: Continuation): void {
  if (!isClaimed(instance)) {
    instance.when(() => !instance.isBusy, done);
    return;
  }
  if (attempt.cancelled) return done();
  instance.beginBuild();
  extend(instance, attempt, 0, (failures) => {
    if (instance.state === "building") instance.endBuild(failures ? "failed" : "idle");
    if (failures) attempt.fail(failures, instance);
    if (attempt.kind === "demand" && instance.shouldRun && (!instance.container.exit || instance.isPinned)) {
      start(instance, attempt, () => publish(instance, attempt, done));
    } else publish(instance, attempt, done);
  });
}

const isClaimed = ({ state }: Instance): boolean => state === "claimed";

/** Builds the instance, wrapped in the `build` of each extension from `index` on. */
function extend(instance: Instance, attempt: Attempt, index: number, done: BuildContinuation): void {
  const { extensions } = instance.slot;
  while (index < extensions.length && extensions[index].build === undefined) index++;
  if (index === extensions.length) return acquire(instance, attempt, withStartTimeout(instance, done));
  extensions[index].build!(instance, attempt, (done) => extend(instance, attempt, index + 1, done), done);
}

/** Applies the bean's `startTimeout`, if it has one, to the steps that run until the returned callback is called. */
function withStartTimeout<A>(instance: Instance, done: Continuation<A>): Continuation<A> {
  const { startTimeout } = instance.definition;
  if (startTimeout === undefined) return done;
  const message =
    `it outlasted its startTimeout (${startTimeout} ms). Speed this step up, or allow it longer`;
  const clearTimer = instance.timekeeper.timers.after(
    startTimeout,
    () => instance.call?.timeOut(timeoutError(message)),
  );
  return (result) => {
    clearTimer();
    done(result);
  };
}

function acquire(instance: Instance, attempt: Attempt, done: BuildContinuation): void {
  const { definition } = instance;
  const finalizers = instance.onRelease!;
  if (definition.kind === "value") {
    accept(instance, definition.value, false);
    return initialise(instance, attempt, done);
  }
  warnOfGenerators(instance);
  const { deps } = instance;
  const onLate = (value: unknown): void => {
    const isRetried = instance.onRelease !== finalizers;
    // A later try or build may have acquired the same object and be using it, so the object must not be released.
    const successor = isRetried ? instance : instance.container.live(instance.slot);
    if (isObjectKeyword(value) && successor?.raw === value) return;
    if (!isRetried) return accept(instance, value, !call.ranEffect);
    // A retry has begun, so this late value is released without becoming the instance's value.
    const { release } = definition;
    if (release) finalizers.add((call) => release(value, deps, contextFor(instance, call)));
    takeOwnership(instance, finalizers, value, !call.ranEffect);
  };
  const call: StepCall = new Call<Step>(instance, "acquire", attempt, finalizers, onLate);
  call.run(
    callAcquire,
    observed(instance, "acquire", (exit) => {
      if (exit._tag === "Failure") return done(failuresOf(instance, "acquire", exit.cause));
      accept(instance, exit.value, !call.ranEffect);
      initialise(instance, attempt, done);
    }),
  );
}

/** Stores the acquired value and registers its release, between the cleanups of `acquire` and those of `init`. */
function accept(instance: Instance, value: unknown, mayInfer: boolean): void {
  instance.setValue(value, value);
  if (instance.definition.release) instance.onRelease!.add(RELEASE);
  takeOwnership(instance, instance.onRelease!, value, mayInfer);
}

function initialise(instance: Instance, attempt: Attempt, done: BuildContinuation): void {
  if (attempt.cancelled) return done(undefined);
  const { definition, slot: { extensions } } = instance;
  let hooks = definition.init ? INIT : NO_INIT;
  for (const each of extensions) hooks = each.init?.(instance, hooks) ?? hooks;
  if (hooks.length === 0) done(undefined);
  else runInit(instance, attempt, hooks, done);
}

function runInit(
  instance: Instance,
  attempt: Attempt,
  hooks: readonly InitHook[],
  done: BuildContinuation,
): void {
  const finalizers = instance.onRelease!;
  const end = observed(
    instance,
    "init",
    (exit) => done(exit._tag === "Failure" ? failuresOf(instance, "init", exit.cause) : undefined),
  );
  let index = -1;
  let call: StepCall;
  const next = (exit: AnyExit): void => {
    if (exit._tag === "Failure") return end(exit);
    if (exit.value !== undefined && hooks[index].wraps) instance.setValue(instance.raw, exit.value);
    if (hooks[index] === INIT[0] && !call.ranEffect) warnIfDropped(instance, "init", exit.value);
    if (++index === hooks.length) return end(exit);
    call = new Call<Step>(instance, "init", attempt, finalizers);
    call.run(hooks[index].run, next);
  };
  next(Exit.void);
}

function publish(instance: Instance, attempt: Attempt, done: Continuation): void {
  if (!attempt.cancelled) {
    warnIfNeverFreed(instance);
    if (instance.container.kind === "scope") instance.container.outcome.add(instance);
    instance.publish();
  }
  done();
}

export function start(instance: Instance, attempt: Attempt, done: Continuation): void {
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
  if (awaitedNeed(instance)) return done(instance.holdBack());

  const { definition } = instance;
  const finalizers = instance.beginStart();
  const addStop = (): void => {
    // If this start ends late and the bean has been started again, an immediate `stop` would end the newer run.
    if (definition.stop) (instance.onStop ?? finalizers).add(STOP);
  };
  const end = (exit: AnyExit): void => {
    instance.endStart(exit._tag === "Success");
    if (exit._tag === "Success") addStop();
    else attempt.fail(failuresOf(instance, "start", exit.cause), instance);
    done();
  };
  if (definition.start === undefined) return end(Exit.void);
  const call = new Call<Step>(instance, "start", attempt, finalizers, addStop);
  const endCall = (exit: AnyExit): void => {
    if (exit._tag === "Success" && !call.ranEffect) warnIfDropped(instance, "start", exit.value);
    end(exit);
  };
  call.run(START, withStartTimeout(instance, observed(instance, "start", endCall)));
}
