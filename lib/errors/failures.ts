import type * as Cause from "effect/Cause";
import { abortError } from "../kernel/call.ts";
import { isError, quote } from "./describe.ts";
import { ClosedError, describeFailure, type Failure, StartError, type Step, WiringError } from "./errors.ts";
import { firstFew } from "./waiting.ts";

/**
 * Failures on their way to a caller: the first failure, then those of the rollback. If a step fails with a
 * `Failures`, the list inside is reported instead of that step, so the error names the bean that really failed.
 */
export class Failures {
  constructor(readonly list: readonly Failure[], readonly neededBy: readonly string[] = []) {}

  toError(action: string): StartError {
    const [first, ...suppressed] = this.list;
    const users = firstFew(this.neededBy, 8, quote);
    const needed = users === "" ? "" : `\n${quote(first.bean)} is needed by ${users}`;
    const error = new StartError(`Cannot ${action}: ${describeFailure(first)}${needed}`, first, suppressed);
    if (first.cause instanceof QuotaExceededError) error.name = first.cause.name;
    return error;
  }
}

/** A refusal at a tenant's `max`. A `StartError` takes this name too, so a provider and `resolve` give the same name. */
export class QuotaExceededError extends Error {
  override readonly name = "QuotaExceededError";
}

/** Why something was not even tried. */
export type Refusal = ClosedError | WiringError;

/** Why something was not built or started. */
export type BuildError = Failures | Refusal;

export const isRefusal = (value: unknown): value is Refusal =>
  value instanceof ClosedError || value instanceof WiringError;

/** Call this after an await, so that the error's stack leads to the user's call and not into a fiber. */
export function toError(cause: unknown, action: string): unknown {
  if (cause instanceof Failures) return cause.toError(action);
  if (isRefusal(cause)) Error.captureStackTrace(cause);
  return cause;
}

export const closedFor = (
  action: string,
  reason = "the app has been asked to close. Start a new app instead",
): ClosedError => new ClosedError(`Cannot ${action}: ${reason}`);

const typed = new WeakSet<Failure>();

/** Whether the failure came from an Effect's error channel, and so belongs in a layer's error channel too. */
export const isTyped = (failure: Failure): boolean => typed.has(failure);

/** Whatever runs a step. `keyText` is there for one tenant's instance. */
export interface Subject {
  readonly name: string;
  readonly keyText?: string;
}

/** The fields that name `subject` in a failure, an event or a health check. */
export const namesOf = ({ name, keyText }: Subject): Pick<Failure, "bean" | "key"> =>
  keyText === undefined ? { bean: name } : { bean: name, key: keyText };

export function failuresOf(subject: Subject, step: Step, cause: Cause.Cause<unknown>): Failure[] {
  const names = namesOf(subject);
  const failures: Failure[] = [];
  for (const reason of cause.reasons) {
    if (reason._tag === "Interrupt") continue;
    const failure = { ...names, step, cause: reason._tag === "Fail" ? reason.error : reason.defect };
    if (reason._tag === "Fail") typed.add(failure);
    failures.push(...failure.cause instanceof Failures ? failure.cause.list : [failure]);
  }
  return failures.length > 0
    ? failures
    : [{ ...names, step, cause: abortError("the Effect was interrupted") }];
}

/** Whether `cause` only reports the abort with `reason`. APIs throw the reason itself, an `AbortError` or a wrapper. */
export function isAbort(cause: unknown, reason: unknown): boolean {
  if (cause === reason) return true;
  return isError(cause) &&
    (cause.name === "AbortError" || (reason != null && cause.cause === reason));
}
