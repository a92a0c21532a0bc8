// Runs background tasks, and handles their failures.

import * as Effect from "effect/Effect";
import type { Container, Instance, StepFinalizers } from "../container/model.ts";
import { describeValue, quote } from "../errors/describe.ts";
import { ClosedError, type Failure, type Step } from "../errors/errors.ts";
import { failuresOf, isAbort } from "../errors/failures.ts";
import { refuse } from "../errors/validate.ts";
import { Call } from "../kernel/call.ts";

const FOR_LOOPS = `If the task is a "for await" loop, use ctx.consume, which ends the loop's source`;

/** `advice` ends the error that a stop or a release gives when it has waited for the task in vain. */
export function fork(
  instance: Instance,
  finalizers: StepFinalizers,
  task: unknown,
  advice: string = FOR_LOOPS,
): void {
  if (!Effect.isEffect(task) && typeof task !== "function") {
    refuse(
      `fork a task of ${quote(instance.name)}`,
      `it must be a function or an Effect, but is ${
        describeValue(task)
      }. Write fork((signal) => work(signal))`,
    );
  }
  const call = new Call<Step>(instance, "fork", undefined, finalizers);
  call.advice = advice;
  const run = (): unknown =>
    Effect.isEffect(task) ? task : (task as (signal: AbortSignal) => unknown)(call.signal);
  finalizers.fork(call, run, (exit) => {
    if (exit._tag === "Success") return;
    const failures = failuresOf(instance, "fork", exit.cause).filter(({ cause }) =>
      !endedAsAsked(instance, call.signal, cause)
    );
    if (failures.length > 0) failTask(instance, finalizers, failures);
  });
}

/** Lets `restart` recover from a failure in the background, or else reports and escalates it. */
export function failTask(instance: Instance, finalizers: StepFinalizers, failures: readonly Failure[]): void {
  if (instance.slot.extensions.some((each) => each.recover?.(instance, finalizers, failures))) return;
  instance.container.app.env.report(failures);
  escalate(instance, failures);
}

/** Makes a task's failure end the instance's app or scope, unless an extension contains the failure. */
export function escalate({ owner: { slot }, container }: Instance, failures: readonly Failure[]): void {
  if (!slot.extensions.some((each) => each.contain?.(failures))) failContainer(container, failures);
}

/** Whether a close or a replacement has begun that will end the instance. */
export const isAboutToEnd = ({ container, slot }: Instance): boolean =>
  container.app.isClosing || container.exit !== undefined || slot.lock !== undefined;

/** Whether background work only responded to its signal, or was refused because its bean is about to be released. */
export function endedAsAsked(instance: Instance, signal: AbortSignal, cause: unknown): boolean {
  if (signal.aborted && isAbort(cause, signal.reason)) return true;
  return cause instanceof ClosedError && isAboutToEnd(instance);
}

/** Fails a scope, or shuts an app down. The app's boot or close reports the failures. */
export function failContainer(container: Container, failures: readonly Failure[]): void {
  if (container.kind === "scope") return container.fail(failures);
  if (container.state === "closed") return;
  if (container.boot?.cancelled === false) return container.boot.fail(failures);
  container.failures.push(...failures);
  container.handle.shutdown({ cause: failures[0].cause });
}
