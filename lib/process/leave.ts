// How the process ends after a signal, when a host runs it and the app is only attached.

import { exit, ownStatus } from "./exit.ts";
import type { Log } from "./log.ts";

/** The time that a host has to send its last responses, and to end by itself. */
const HOST_GRACE = 1000;
const LOCK = "beanpole.closing";

interface Locks {
  request(name: string, options: { readonly mode: string }, hold: () => unknown): Promise<unknown>;
}

const registry = globalThis as unknown as Record<symbol, Promise<unknown>[] | undefined>;

export const isLeaving = (): boolean => registry[Symbol.for(LOCK)] !== undefined;

/**
 * Ends the process when `closed` has given a status and every other attached app has closed too. Those apps may belong
 * to other copies of the library, or to other threads of `deno serve --parallel`, which only a Web Lock can reach.
 */
export async function leaveAfter(closed: Promise<number | undefined>, log: Log): Promise<void> {
  const { navigator } = globalThis as { navigator?: { locks?: Locks } };
  const all = registry[Symbol.for(LOCK)] ??= [];
  all.push(closed.then((status) => status && (process.exitCode = status)));
  navigator?.locks?.request(LOCK, { mode: "shared" }, () => closed);
  for (const each of all) await each;
  const leave = (): Promise<never> => exit(ownStatus(), log);
  const timer: unknown = setTimeout(
    () => navigator?.locks?.request(LOCK, { mode: "exclusive" }, leave) ?? leave(),
    HOST_GRACE,
  );
  // This timer must not keep the process alive. In an older Deno a timer is a number, so there the process waits.
  (timer as { unref?(): void }).unref?.();
}
