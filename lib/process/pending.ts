import { IS_WORKERD, type ManagedApp, type PendingStep } from "../app/internal.ts";
import { describeAge, describeStep, firstFew } from "../errors/waiting.ts";
import type { Log } from "./log.ts";

const TICK = 1000;
const FIRST_NOTICE = 2;
const NOTICE_EVERY = 5;
const MAX_STEPS = 10;

/** Names the steps, which must be given oldest first, and then the open scopes that they may be waiting for. */
export function describePending(steps: readonly PendingStep[]): string {
  const names = firstFew(steps, MAX_STEPS, (each) => {
    const label = each.label();
    const isYounger = steps[0].age - each.age >= TICK;
    return describeStep(each) + (label ? ` in ${label}` : "") +
      (isYounger ? ` for ${describeAge(each.age)}` : "");
  });
  const open = new Set(steps.slice(0, MAX_STEPS).flatMap((each) => each.waitingFor() ?? []));
  return [names, ...open].join(", with ");
}

/** Logs the steps that are slow. Its timer also keeps an idle process alive. Returns a function that stops it. */
export function watchSlowSteps(app: ManagedApp, log: Log): () => void {
  // workerd allows no timer outside a request.
  if (IS_WORKERD) return () => {};
  const ticks = new WeakMap<object, number>();
  const timer = setInterval(() => {
    const slow = app.pending().filter(({ id }) => {
      const seen = (ticks.get(id) ?? 0) + 1;
      ticks.set(id, seen);
      return seen % NOTICE_EVERY === FIRST_NOTICE;
    });
    if (slow.length > 0) {
      log.warn(`after ${describeAge(slow[0].age)}, still waiting for ${describePending(slow)}`);
    }
  }, TICK);
  return () => clearInterval(timer);
}
