import { IS_WORKERD, type ManagedApp } from "../app/internal.ts";
import { quote } from "../errors/describe.ts";
import type { Log } from "./log.ts";

const TICK = 1000;
const FIRST_NOTICE = 2;
const NOTICE_EVERY = 5;

export function describePending(calls: ReturnType<ManagedApp["pending"]>): string {
  const names = calls.slice(0, 10).map(({ bean, step }) => {
    if (step === "scope") return "work in scopes";
    if (step === "listener") return `a ${quote(bean)} listener`;
    return step === "boot" ? "another bean" : `${quote(bean)} (${step})`;
  });
  return names.join(", ") + (calls.length > 10 ? ` and ${calls.length - 10} more` : "");
}

/** Names slow steps. Its timer is also what keeps an idle process alive. Returns the undoing. */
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
    if (slow.length > 0) log.warn(`still waiting for ${describePending(slow)}`);
  }, TICK);
  return () => clearInterval(timer);
}
