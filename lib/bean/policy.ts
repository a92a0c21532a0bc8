// When to try again, and when to repeat: users' words for those, as Effect schedules.

import type * as Context from "effect/Context";
import * as Cron from "effect/Cron";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { quote } from "../errors/describe.ts";
import {
  aDuration,
  aString,
  check,
  checkFields,
  fieldProblem,
  isRecord,
  refuse,
  type Rule,
  rule,
  toMillis,
} from "../errors/validate.ts";
import type { Policy } from "../types/bean.ts";
import type * as Fx from "../types/effect.ts";

export type AnySchedule = Schedule.Schedule<unknown, unknown, unknown, unknown>;

const MAX_DELAY = 30_000;

const POLICY_RULES = {
  times: rule(
    "an integer of zero or more",
    (times) => times === Infinity || (Number.isInteger(times) && Number(times) >= 0),
  ),
  delay: (delay: unknown) =>
    aDuration(delay) ?? (toMillis(delay) === Infinity ? "must be finite" : undefined),
};

export const aPolicy: Rule = (policy) => {
  const problem = Schedule.isSchedule(policy)
    ? undefined
    : fieldProblem(policy, POLICY_RULES, ["times", "delay"]);
  return problem &&
    `must be a Schedule or a policy such as { times: 5, delay: "200 millis" }, but ${problem}`;
};

export function policySchedule(policy: Policy): AnySchedule {
  if (Schedule.isSchedule(policy)) return policy as unknown as AnySchedule;
  const { times, delay } = policy as Exclude<Policy, Fx.Schedule>;
  const longest = Duration.millis(Math.max(MAX_DELAY, toMillis(delay)));
  const capped = (schedule: AnySchedule): AnySchedule =>
    Schedule.modifyDelay(schedule, ({ duration }) => Effect.succeed(Duration.min(duration, longest)));
  return Schedule.upTo(capped(Schedule.jittered(capped(Schedule.exponential(toMillis(delay))))), { times });
}

/** The schedule for `ctx.every`. It throws if `when` is wrong. */
export function repeatSchedule(action: string, when: unknown): AnySchedule {
  if (Schedule.isSchedule(when)) return when as AnySchedule;
  if (!isRecord(when) || !("cron" in when || "timeZone" in when)) {
    const millis = toMillis(when);
    const expected = `a duration above zero, { cron: "0 3 * * *" } or a Schedule`;
    check(
      action,
      `the first argument of "every"`,
      when,
      rule(expected, () => millis > 0 && millis < Infinity),
    );
    return Schedule.windowed(millis);
  }
  checkFields(action, when, { cron: aString, timeZone: aString }, ["cron"]);
  const { cron, timeZone } = when as { cron: string; timeZone?: string };
  try {
    const parsed = Cron.parseUnsafe(cron, timeZone);
    Cron.next(parsed, 0); // It throws if there is no such date.
    return Schedule.cron(parsed);
  } catch (cause) {
    const zone = timeZone === undefined ? "" : ` in "timeZone" ${quote(timeZone)}`;
    return refuse(action, `"cron" ${quote(cron)}${zone} cannot be used: ${(cause as Error).message}`);
  }
}

/** One run through a schedule. */
export class Delays {
  #step:
    | ((now: number, input: unknown) => Effect.Effect<[unknown, Duration.Duration], unknown, unknown>)
    | undefined;

  constructor(readonly schedule: AnySchedule, readonly context: Context.Context<never>) {}

  /** The milliseconds from `now` to the next turn, or nothing once the schedule has run out. */
  next(now: number, input?: unknown): Effect.Effect<number | undefined> {
    const stepping = Effect.gen({ self: this }, function* () {
      this.#step ??= yield* Schedule.toStep(this.schedule);
      const [, delay] = yield* this.#step(now, input);
      return Duration.toMillis(delay);
    });
    return Effect.provideContext(
      Effect.catchCause(stepping, () => Effect.undefined),
      this.context as Context.Context<unknown>,
    );
  }
}
