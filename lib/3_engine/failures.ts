import type * as Cause from "effect/Cause";
import { quote } from "../1_definitions/describe.ts";
import {
  ClosedError,
  describeFailure,
  type Failure,
  StartError,
  type Step,
  WiringError,
} from "../1_definitions/errors.ts";

/**
 * Failures on their way to a caller: the first, then those of the rollback. When one is the cause of a step's
 * failure it stands for its contents, so the bean that really failed is the one reported.
 */
export class Setback {
  constructor(readonly failures: readonly Failure[], readonly neededBy: readonly string[] = []) {}

  toError(action: string): StartError {
    const [first, ...suppressed] = this.failures;
    const users = this.neededBy.slice(0, 8).map(quote).join(", ") +
      (this.neededBy.length > 8 ? ` and ${this.neededBy.length - 8} more` : "");
    const needed = users === "" ? "" : `\n${quote(first.bean)} is needed by ${users}`;
    return new StartError(`Cannot ${action}: ${describeFailure(first)}${needed}`, first, suppressed);
  }
}

/** Why something was not built or started. */
export type Trouble = Setback | ClosedError | WiringError;

export const isRefusal = (value: unknown): value is ClosedError | WiringError =>
  value instanceof ClosedError || value instanceof WiringError;

const typed = new WeakSet<Failure>();

/** Whether the failure came from an Effect's error channel, and so belongs in a layer's. */
export const isTyped = (failure: Failure): boolean => typed.has(failure);

/** For an error that is only ever a cause: its frames would all be the engine's, and bury the user's. */
export function withoutFrames<E extends Error>(error: E): E {
  error.stack = `${error.name}: ${error.message}`;
  return error;
}

export const askerCancelled = (): ClosedError =>
  new ClosedError("Cannot go on building: the step that asked for the bean has been cancelled");

export const abortError = (message: string): Error => withoutFrames(new DOMException(message, "AbortError"));
export const timeoutError = (message: string): Error =>
  withoutFrames(new DOMException(message, "TimeoutError"));

export function failuresOf(bean: string, step: Step, cause: Cause.Cause<unknown>): Failure[] {
  const failures: Failure[] = [];
  for (const reason of cause.reasons) {
    if (reason._tag === "Interrupt") continue;
    const failure = { bean, step, cause: reason._tag === "Fail" ? reason.error : reason.defect };
    if (reason._tag === "Fail") typed.add(failure);
    failures.push(...failure.cause instanceof Setback ? failure.cause.failures : [failure]);
  }
  return failures.length > 0 ? failures : [{ bean, step, cause: abortError("the Effect was interrupted") }];
}

/** Whether `cause` is only the echo of an abort with `reason`, in one of the shapes that APIs give it. */
export function echoes(cause: unknown, reason: unknown): boolean {
  if (cause === reason) return true;
  return cause instanceof Error &&
    (cause.name === "AbortError" || (reason != null && cause.cause === reason));
}
