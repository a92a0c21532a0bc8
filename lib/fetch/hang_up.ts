// Finds out whether a request's client has hung up.
//
// Most hosts say so through `request.signal`. By default, `Deno.serve` also aborts that signal after a successful
// response, and prints a warning if the program has read the signal. `--unstable-no-legacy-abort` turns both off. No
// API says whether that flag is set, but a request that Deno has closed shows it. So the first requests are watched
// with the warning suppressed, and later ones are watched only if the flag is set.

import { changeNotice } from "../app/internal.ts";
import { hasLostSocket } from "./hosts.ts";
import { keepReadable, type ServedRequest, servedRequest } from "./internals.ts";

const UNKNOWN_CLOSE = "closes a request in an unknown way, so a client that leaves always causes a rollback";

/** Whether `Deno.serve` has its default behaviour. Unknown until Deno has sent a response. */
let isLegacy: boolean | undefined;
/** The watched requests that have been closed, so that `hasHungUp` does not close one twice. */
const closed = new WeakSet<ServedRequest>();

/**
 * Call this when a request arrives, because Deno tells of a hang-up only if the signal was read before it. A request
 * for an upgrade is watched with or without the flag.
 */
export function watchForHangUp(request: Request, isUpgrade: boolean): void {
  const inner = isLegacy && !isUpgrade ? undefined : servedRequest(request);
  if (!inner) return;
  if (isLegacy !== false && inner.close && inner.onCancel) learnAtClose(request, inner as ServedRequest);
  else if (isLegacy === undefined) {
    // A signal that aborts before the response means a hang-up with or without the flag, so it is safe to trust.
    isLegacy = false;
    console.warn(`Beanpole: ${changeNotice(UNKNOWN_CLOSE)}`);
  }
  void request.signal;
}

/** The signal that aborts when the client hangs up, if the host has one that can be trusted. */
export const hangUpSignal = (request: Request): AbortSignal | undefined =>
  isLegacy !== false && servedRequest(request) ? undefined : request.signal;

export function hasHungUp(request: Request): boolean {
  const inner = isLegacy === undefined ? servedRequest(request) as ServedRequest | undefined : undefined;
  if (!inner || !request.signal.aborted) {
    return hasLostSocket(request) || hangUpSignal(request)?.aborted === true;
  }
  if (!closed.has(inner)) {
    // The client has gone, so the request can be closed early. The first request is then treated like any later one.
    keepReadable(request);
    Object.defineProperty(inner, "remoteAddr", { value: inner.remoteAddr });
    inner.close(false);
  }
  // On a closed request, only the default behaviour calls this callback, and it does so at once.
  let hasFlag = true;
  inner.onCancel(() => hasFlag = false);
  return hasFlag;
}

/** Only the default behaviour aborts the signal of a request that was answered. */
function learnAtClose({ signal }: Request, inner: ServedRequest): void {
  const { close } = inner;
  inner.close = (wasSent) => {
    const wasAnswered = wasSent !== false && !signal.aborted;
    withoutLegacyWarning(() => close.call(inner, wasSent));
    closed.add(inner);
    if (wasAnswered) isLegacy = signal.aborted;
  };
}

function withoutLegacyWarning(action: () => void): void {
  const { warn } = console;
  console.warn = (...parts: unknown[]): void => {
    if (typeof parts[0] !== "string" || !parts[0].includes("no-legacy-abort")) return warn(...parts);
    // Deno warns only once. A program that reads the signal itself should still get its warning.
    const runtime = Reflect.get(globalThis, "Deno");
    Reflect.get(runtime, Reflect.get(runtime, "internal"))?.resetLegacyAbortWarning?.();
  };
  try {
    action();
  } finally {
    console.warn = warn;
  }
}
