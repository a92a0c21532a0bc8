/** What an inferred release is given. */
export interface Releasing {
  /** Aborts at the release's deadline. */
  readonly signal: AbortSignal;
  warn(message: string): void;
}

/** How many milliseconds a peer, a child process or a pipe gets to end by itself. */
export const PATIENCE = 2000;

/** The real timers, saved before a test can install fake ones. No test clock moves a peer or a child process. */
const { setTimeout, clearTimeout } = globalThis;

/** Whether `event` happens within `millis`, and before `signal` aborts. */
export function within(millis: number, event: Promise<unknown>, signal: AbortSignal): Promise<boolean> {
  let giveUp!: () => void;
  const late = new Promise<boolean>((resolve) => giveUp = () => resolve(false));
  const timer = setTimeout(giveUp, signal.aborted ? 0 : millis);
  signal.addEventListener("abort", giveUp);
  return Promise.race([event.then(() => true), late]).finally(() => {
    clearTimeout(timer);
    signal.removeEventListener("abort", giveUp);
  });
}
