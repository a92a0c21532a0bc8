// The end of a process that something else runs.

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
 * Ends the process once `closed` has given a status, and every other attached app has closed too: those of other copies
 * of the library, and those in the other threads of `deno serve --parallel`, which only a Web Lock reaches.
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
  // If nothing else keeps the process, nor does this. An older Deno's timer is a number, and has it wait.
  (timer as { unref?(): void }).unref?.();
}
