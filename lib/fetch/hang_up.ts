// Finds out whether a request's client has hung up.
//
// Most hosts say so through `request.signal`. By default, `Deno.serve` also aborts that signal after a successful
// response, and prints a warning if the program has read the signal. `--unstable-no-legacy-abort` turns both off. No
// API says whether that flag is set, but a request that Deno has closed shows it. So the first requests are watched
// with the warning suppressed, and later ones are watched only if the flag is set.

import { hasLostSocket } from "./hosts.ts";
import { keepReadable, type ServedRequest, servedRequest } from "./internals.ts";

/** Whether `Deno.serve` has its default behaviour. Unknown until Deno has closed a request. */
let isLegacy: boolean | undefined;

/**
 * Call this when a request arrives, because Deno tells of a hang-up only if the signal was read before it. A request
 * for an upgrade is watched with or without the flag.
 */
export function watchForHangUp(request: Request, isUpgrade: boolean): void {
  const inner = isLegacy && !isUpgrade ? undefined : servedRequest(request);
  if (!inner) return;
  if (isLegacy !== false) learnAtClose(inner);
  void request.signal;
}

/** The signal that aborts when the client hangs up, if the host has one that can be trusted. */
export const hangUpSignal = (request: Request): AbortSignal | undefined =>
  isLegacy !== false && servedRequest(request) ? undefined : request.signal;

export function hasHungUp(request: Request): boolean {
  const inner = isLegacy === undefined ? servedRequest(request) : undefined;
  if (inner && request.signal.aborted) {
    // The client has gone, so the request can be closed early. The first request is then treated like any later one.
    keepReadable(request);
    Object.defineProperty(inner, "remoteAddr", { value: inner.remoteAddr });
    inner.close(false);
  }
  return hasLostSocket(request) || hangUpSignal(request)?.aborted === true;
}

function learnAtClose(inner: ServedRequest): void {
  const { close } = inner;
  inner.close = (wasSent) => {
    withoutLegacyWarning(() => close.call(inner, wasSent));
    // On a closed request, only the default behaviour calls this callback, and it does so at once.
    let wasCalled = false;
    inner.onCancel(() => wasCalled = true);
    isLegacy = wasCalled;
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
