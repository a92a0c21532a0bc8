// Finds what a test has left open, on each runtime and test runner.

import { AsyncLocalStorage, createHook } from "node:async_hooks";
import process from "node:process";

/** The real `setTimeout`, saved before a test can install fake timers. */
const { setTimeout } = globalThis;

const SETTLE_TICK = 10;
const SETTLE_TICKS = 50;

/** Many clients close their socket a moment after they report it closed, so a leak counts only after this wait. */
async function settle(isOpen: () => boolean): Promise<void> {
  let ticks = 0;
  do await new Promise((resolve) => setTimeout(resolve, SETTLE_TICK)); while (
    isOpen() && ++ticks < SETTLE_TICKS
  );
}

/** Runs a test's app, and gives the names of what it has leaked. */
export type LeakFinder = (run: () => Promise<void>) => Promise<string[]>;

const active = (): string[] => process.getActiveResourcesInfo?.() ?? [];

/** Under `Deno.test`: only waits for sockets to close. Deno's sanitizers then find the leaks. */
export const bySanitizers: LeakFinder = async (run) => {
  const sockets = (): number => active().filter((kind) => kind !== "Timeout").length;
  const before = sockets();
  await run();
  await settle(() => sockets() > before);
  return [];
};

/** For a runtime with no async hooks. It cannot tell which test opened a resource, so tests must not run concurrently. */
export const byCounting: LeakFinder = async (run) => {
  const before = active();
  const added = (): string[] => {
    const left = [...before];
    return active().filter((kind) => !left.includes(kind) || !left.splice(left.indexOf(kind), 1));
  };
  await run();
  await settle(() => added().length > 0);
  return added();
};

const KINDS: Readonly<Record<string, string>> = {
  Timeout: "a timer",
  TCPWRAP: "a socket",
  UDPWRAP: "a socket",
  PIPEWRAP: "a socket or pipe",
  TCPSERVERWRAP: "a server",
  PIPESERVERWRAP: "a server",
  PROCESSWRAP: "a child process",
  FSEVENTWRAP: "a file watcher",
  STATWATCHER: "a file watcher",
  WORKER: "a worker",
  MESSAGEPORT: "a message port",
};

interface Handle {
  readonly _destroyed?: boolean;
  hasRef?(): boolean | undefined;
  unref?(): void;
}

/** On Node: what was opened in the test's async context, and would keep the process alive. */
export const byAsyncHooks: LeakFinder = async (run) => {
  const inTest = new AsyncLocalStorage<true>();
  const opened = new Map<number, { readonly kind: string; readonly handle: Handle }>();
  const hook = createHook({
    init: (id, type, _trigger, handle) =>
      KINDS[type] && inTest.getStore() && opened.set(id, { kind: KINDS[type], handle }),
    destroy: (id) => opened.delete(id),
  });
  const open = (): { kind: string; handle: Handle }[] =>
    [...opened.values()].filter(({ handle }) => !handle._destroyed && handle.hasRef?.());
  // Node opens these streams on first use. If a bean were the first to use one, it would look like a leak.
  void [process.stdout, process.stderr];
  hook.enable();
  try {
    await inTest.run(true, run);
    await settle(() => open().length > 0);
    // Each leaked handle is unreferenced, so that the test runner can exit.
    return open().map(({ kind, handle }) => (handle.unref?.(), kind));
  } finally {
    hook.disable();
    inTest.disable();
  }
};
