import { Clock } from "effect/Clock";
import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import { spawn } from "./async.ts";
import { Timers } from "./timers.ts";

const REAL_CLOCK = Context.get(Context.empty(), Clock);

/** Timers on an Effect clock. The real one is read directly, which spares a fiber and a BigInt for each step. */
export function timersOn(clock: Clock): Timers {
  if (clock === REAL_CLOCK) {
    return new Timers({
      now: () => performance.now(),
      after(millis, wake) {
        const timer = setTimeout(wake, Math.ceil(millis));
        return () => clearTimeout(timer);
      },
    });
  }
  return new Timers({
    now: () => Number(clock.monotonicTimeNanosUnsafe()) / 1e6,
    after(millis, wake) {
      const fiber = spawn(Effect.map(clock.sleep(Duration.millis(millis)), wake));
      return () => fiber.interruptUnsafe();
    },
  });
}
