// Decides when a repeating task is due. A period uses elapsed time, and a cron expression uses the wall clock.

import * as Cron from "effect/Cron";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { type AnySchedule, Delays } from "../../bean/policy.ts";
import type { Environment } from "../../container/environment.ts";
import { quote } from "../../errors/describe.ts";
import { aString, check, checkFields, isRecord, refuse, rule, toMillis } from "../../errors/validate.ts";

/** Each run of this Effect waits for a while, and then says what the task should do next. */
export type Turns = Effect.Effect<"run" | "wait" | "missed" | "end", unknown>;

/** How often the wall clock is read. Timers do not notice when the clock is set, or when the machine is suspended. */
const POLL_MILLIS = 30_000;
const MINUTE = 60_000;

/** Throws if `when` is not valid. */
export function turnsOf(action: string, when: unknown, env: Environment): Turns {
  if (Schedule.isSchedule(when)) return bySchedule(when as AnySchedule, env);
  if (isRecord(when) && ("cron" in when || "timeZone" in when)) return byCron(parseCron(action, when), env);
  const period = toMillis(when);
  const expected = `a duration above zero, { cron: "0 3 * * *" } or a Schedule`;
  check(action, `the first argument of "every"`, when, rule(expected, () => period > 0 && period < Infinity));
  return byPeriod(period, env);
}

function parseCron(action: string, when: object): Cron.Cron {
  checkFields(action, when, { cron: aString, timeZone: aString }, ["cron"]);
  const { cron, timeZone } = when as { cron: string; timeZone?: string };
  try {
    // When daylight saving time ends, one hour repeats. A job for every hour runs in both, and other jobs run once.
    const anyHour = cron.trim().split(/\s+/).at(-4)?.startsWith("*") ||
      Cron.parseUnsafe(cron).hours.size === 24;
    const parsed = Cron.parseUnsafe(cron, timeZone, { onDstOverlap: anyHour ? "both" : "earlier" });
    Cron.next(parsed, 0); // It throws if there is no such date.
    return parsed;
  } catch (cause) {
    const zone = timeZone === undefined ? "" : ` in "timeZone" ${quote(timeZone)}`;
    return refuse(action, `"cron" ${quote(cron)}${zone} cannot be used: ${(cause as Error).message}`);
  }
}

function byPeriod(period: number, env: Environment): Turns {
  const began = env.now();
  let turn = 0;
  return Effect.suspend(() => {
    const elapsed = env.now() - began;
    turn = Math.max(turn, Math.floor(elapsed / period)) + 1;
    return Effect.as(env.sleep(turn * period - elapsed), "run");
  });
}

function byCron(cron: Cron.Cron, env: Environment): Turns {
  const wall = (): number => env.clock.currentTimeMillisUnsafe();
  /** The intervals of wall-clock time whose turns have run. A jump of the clock begins a new interval. */
  const past: { readonly from: number; to: number }[] = [];
  let hasJumped = true;

  function nextTurn(after: number): number {
    const due = Cron.next(cron, after).getTime();
    const interval = past.find(({ from, to }) => from <= due && due <= to);
    return interval ? nextTurn(interval.to) : due;
  }

  /** The time of the turn that is being waited for. It is kept because it may pass between two polls. */
  let awaited = Infinity;
  return Effect.gen(function* () {
    const due = awaited = Math.min(awaited, nextTurn(wall()));
    const ahead = wall() - env.now();
    yield* env.sleep(Math.min(POLL_MILLIS, due - wall()));
    const jump = wall() - env.now() - ahead;
    hasJumped ||= Math.abs(jump) > MINUTE;
    if (wall() < due) return "wait";
    awaited = Infinity;
    if (jump > MINUTE && wall() - due > MINUTE) return "missed";
    if (hasJumped) past.push({ from: due, to: due });
    else past.at(-1)!.to = due;
    hasJumped = false;
    return "run";
  });
}

/** A schedule does not say which clock it means, so a wait of more than a minute uses the wall clock. */
function bySchedule(schedule: AnySchedule, env: Environment): Turns {
  const wall = (): number => env.clock.currentTimeMillisUnsafe();
  const delays = new Delays(schedule, env.context);
  let due = -Infinity;
  let isWaiting = false;
  return Effect.gen(function* () {
    if (!isWaiting) {
      // A timer may fire a moment early by the wall clock, and that must not make the same turn come twice.
      const now = due - wall() < 1000 ? Math.max(due, wall()) : wall();
      const delay = yield* delays.next(now);
      if (delay === undefined) return "end";
      due = now + delay;
      if (delay <= MINUTE) return yield* Effect.as(env.sleep(delay), "run" as const);
    }
    yield* env.sleep(Math.min(POLL_MILLIS, due - wall()));
    isWaiting = wall() < due;
    return isWaiting ? "wait" : "run";
  });
}
