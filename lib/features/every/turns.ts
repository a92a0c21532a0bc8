// When a repeating task is due. A period goes by the time that has passed, and a cron expression by the wall clock.

import * as Cron from "effect/Cron";
import * as Effect from "effect/Effect";
import * as Schedule from "effect/Schedule";
import { type AnySchedule, Delays } from "../../bean/policy.ts";
import type { Environment } from "../../container/environment.ts";
import { quote } from "../../errors/describe.ts";
import { aString, check, checkFields, isRecord, refuse, rule, toMillis } from "../../errors/validate.ts";

/** Each run of it waits a while, and then says what is to be done. */
export type Turns = Effect.Effect<"run" | "wait" | "missed" | "end", unknown>;

/** How often the wall clock is read. It can be set, and it goes on through a suspend, which no timer sees. */
const GLANCE = 30_000;
const MINUTE = 60_000;

/** It throws if `when` is wrong. */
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
    // A job for any hour runs on through the one that repeats in autumn. A job for a time of day runs once.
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
  /** The stretches of the wall clock whose turns are over. A jump ahead begins a new one. */
  const past: { readonly from: number; to: number }[] = [];
  let hasJumped = true;

  function nextTurn(after: number): number {
    const due = Cron.next(cron, after).getTime();
    const stretch = past.find(({ from, to }) => from <= due && due <= to);
    return stretch ? nextTurn(stretch.to) : due;
  }

  /** The turn that the last glance was waiting for. It may come between two glances. */
  let awaited = Infinity;
  return Effect.gen(function* () {
    const due = awaited = Math.min(awaited, nextTurn(wall()));
    const ahead = wall() - env.now();
    yield* env.sleep(Math.min(GLANCE, due - wall()));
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

/** A schedule does not say which clock it means, so a wait of over a minute follows the wall clock. */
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
    yield* env.sleep(Math.min(GLANCE, due - wall()));
    isWaiting = wall() < due;
    return isWaiting ? "wait" : "run";
  });
}
