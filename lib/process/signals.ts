import { quote } from "../errors/describe.ts";
import { type Rule, rule } from "../errors/validate.ts";

const NUMBERS = { SIGHUP: 1, SIGINT: 2, SIGQUIT: 3, SIGUSR2: 12, SIGTERM: 15, SIGBREAK: 21 };
export type Signal = keyof typeof NUMBERS;

export const DEFAULT_SIGNALS: readonly Signal[] = ["SIGINT", "SIGTERM"];

/** The status of a process that `signal` has ended. */
export const statusOf = (signal: Signal): number => 128 + NUMBERS[signal];

export const aSignal: Rule = rule(
  `one of ${Object.keys(NUMBERS).map(quote).join(", ")}`,
  (name) => Object.hasOwn(NUMBERS, name as string),
);

/** A launcher forwards a signal that its whole process group has already received, sometimes as a different signal. */
const SAME_SIGNAL_MILLIS = 1000;

/** Calls `onFirst` for the first signal. For a second signal, calls `onSecond` and exits. Returns a function that stops listening. */
export function listenForSignals(
  signals: readonly Signal[],
  onFirst: (signal: Signal) => void,
  onSecond: (signal: Signal) => void,
): () => void {
  let firstAt: number | undefined;
  const receive = (signal: Signal): void => {
    if (firstAt === undefined) {
      onFirst(signal);
      // The close's hooks may block the event loop and so delay a forwarded copy. The clock starts after they return.
      firstAt = Infinity;
      setTimeout(() => firstAt = performance.now());
    } else if (performance.now() - firstAt > SAME_SIGNAL_MILLIS) {
      onSecond(signal);
      process.exit(statusOf(signal));
    }
  };
  const listeners = new Map(signals.map((signal) => [signal, () => receive(signal)]));
  for (const [signal, listener] of listeners) {
    try {
      process.on(signal, listener);
    } catch {
      listeners.delete(signal); // This platform has no such signal.
    }
  }
  return () => {
    // A forwarded copy of the signal may still arrive, and with no listener it would kill the process.
    if (firstAt !== undefined) return;
    for (const [signal, listener] of listeners) process.off(signal, listener);
  };
}
