// Turns a user's `retry` or `restart` policy into an Effect schedule.

import type * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import * as Pull from "effect/Pull";
import * as Schedule from "effect/Schedule";
import { aDuration, fieldProblem, type Rule, rule, toMillis } from "../errors/validate.ts";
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

/** Steps through a schedule, one delay at a time. */
export class Delays {
  #step:
    | ((now: number, input: unknown) => Effect.Effect<[unknown, Duration.Duration], unknown, unknown>)
    | undefined;

  constructor(readonly schedule: AnySchedule, readonly context: Context.Context<never>) {}

  /** The next delay in milliseconds, or `undefined` when the schedule has ended. Fails if the schedule fails. */
  next(now: number, input?: unknown): Effect.Effect<number | undefined, unknown> {
    const stepping = Effect.gen({ self: this }, function* () {
      this.#step ??= yield* Schedule.toStep(this.schedule);
      const [, delay] = yield* this.#step(now, input);
      return Duration.toMillis(delay);
    });
    return Effect.provideContext(
      Pull.catchDone(stepping, () => Effect.undefined),
      this.context as Context.Context<unknown>,
    );
  }
}
