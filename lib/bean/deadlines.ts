import type { Step } from "../errors/errors.ts";
import { aDuration, check, toMillis } from "../errors/validate.ts";
import { Deadline } from "../kernel/deadline.ts";
import type { Definition } from "./definition.ts";
import { DEFAULTS, type Settings } from "./settings.ts";

/**
 * The deadline for a step. A cancelled `start` gets the time of a `stop`, and a cancelled build the time of a
 * release. If the user's `stopTimeout` function fails, the default is used so that the stop can go on, and
 * `onFault` is called.
 */
export function deadlineOf(
  { stopTimeout, releaseTimeout }: Settings,
  step: Step,
  phase = 0,
  onFault?: (cause: unknown) => void,
): Deadline {
  // A listener has the shorter of the two timeouts.
  const stops = step === "start" || step === "stop" ||
    (step === "listener" && typeof stopTimeout === "number" && stopTimeout < releaseTimeout);
  if (!stops) return new Deadline(releaseTimeout, "releaseTimeout");
  try {
    const answer = typeof stopTimeout === "number" ? stopTimeout : stopTimeout(phase);
    check(`time phase ${phase}`, `the result of "stopTimeout"`, answer, aDuration);
    return new Deadline(toMillis(answer), "stopTimeout");
  } catch (cause) {
    onFault?.(cause);
    return deadlineOf(DEFAULTS, "stop");
  }
}

/** The deadline that the bean has set for this step, if any. It replaces the app's deadline. */
export function ownDeadlineOf(bean: Definition, step: Step): Deadline | undefined {
  const option = step === "start" || step === "stop" ? "stopTimeout" : "releaseTimeout";
  const millis = bean[option];
  return millis === undefined ? undefined : new Deadline(millis, `its ${option}`);
}
