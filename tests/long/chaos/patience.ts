import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";

/** Gives an `until` whose waits all end within `millis` from now. */
export function patience(millis: number) {
  const deadline = Date.now() + millis;
  return async (what: string, holds: () => boolean | Promise<boolean>) => {
    for (; !await holds(); await sleep(20)) assert(Date.now() < deadline, `gave up waiting for ${what}`);
  };
}
