import { Clock } from "effect/Clock";
import * as Context from "effect/Context";
import * as Duration from "effect/Duration";
import * as Effect from "effect/Effect";
import { spawn } from "./async.ts";
import { IS_WORKERD } from "./runtime.ts";
import { Timers } from "./timers.ts";

const REAL_CLOCK = Context.get(Context.empty(), Clock);

/**
 * One real timer for each wait. In workerd a timer dies with the request that set it, and timer ids are per
 * request, so a timer can be neither shared nor safely cleared.
 */
class RequestTimers extends Timers {
  override after(millis: number, action: () => void): () => void {
    let pending: (() => void) | undefined = action;
    if (millis < 2 ** 31) setTimeout(() => pending?.(), millis);
    return () => pending = undefined;
  }
}

/** Makes timers on an Effect clock. The real clock is read directly, which saves a fiber and a BigInt for each step. */
export function timersOn(clock: Clock): Timers {
  if (clock === REAL_CLOCK) {
    return new (IS_WORKERD ? RequestTimers : Timers)({
      now: () => performance.now(),
      after(millis, wake, mode) {
        // Rounding errors must not add 1 ms, or a fake clock that is advanced by the exact delay would miss the
        // timer.
        const timer = setTimeout(wake, Math.ceil(millis - 0.001));
        // A fake timer may be a number.
        if (mode === "unref") (timer as { unref?(): void }).unref?.();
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
