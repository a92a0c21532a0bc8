import { quote } from "../../1_definitions/describe.ts";
import type { Call } from "../../3_engine/call.ts";
import type { AppContainer } from "../../3_engine/container.ts";
import type { Log } from "./log.ts";

const TICK = 1000;
const FIRST_NOTICE = 2;
const NOTICE_EVERY = 5;

export function describePending(calls: readonly Call[]): string {
  const names = calls.slice(0, 10).map(({ actor: { name }, step }) =>
    step === "scope"
      ? "work in scopes"
      : step === "listener"
      ? `a ${quote(name)} listener`
      : step === "boot"
      ? "another bean"
      : `${quote(name)} (${step})`
  );
  return names.join(", ") + (calls.length > 10 ? ` and ${calls.length - 10} more` : "");
}

/** Names slow steps. Its timer is also what keeps an idle process alive. Returns the undoing. */
export function watchSlowSteps(app: AppContainer, log: Log): () => void {
  const ticks = new WeakMap<Call, number>();
  const timer = setInterval(() => {
    const slow = app.pendingCalls().filter((call) => {
      const seen = (ticks.get(call) ?? 0) + 1;
      ticks.set(call, seen);
      return seen % NOTICE_EVERY === FIRST_NOTICE;
    });
    if (slow.length > 0) log.warn(`still waiting for ${describePending(slow)}`);
  }, TICK);
  return () => clearInterval(timer);
}
