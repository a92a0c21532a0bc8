import { AsyncLocalStorage } from "node:async_hooks";
import type { Call } from "./call.ts";
import type { AppContainer, ScopeContainer } from "./container.ts";
import type { Swap } from "./swap.ts";

/** What the running code is part of. Effect's fibers carry it across their waits, as promises do. */
interface Ambient {
  readonly scope: ScopeContainer | undefined;
  /** The replacement that it works for, or that is waiting for it. */
  readonly swap: Swap | undefined;
  /** The hook that it is part of. */
  readonly call?: Call;
  readonly outer: Ambient | undefined;
}

const storage = new AsyncLocalStorage<Ambient | undefined>();

/** The innermost scope of `app`'s family that is not closed. */
export function currentScope(app: AppContainer): ScopeContainer | undefined {
  for (let ambient = storage.getStore(); ambient; ambient = ambient.outer) {
    const { scope } = ambient;
    if (scope?.app.root === app.root && scope.state !== "closed") return scope;
  }
}

export const currentSwap = (): Swap | undefined => storage.getStore()?.swap;

/** The same, unless it is a task, for which no step waits. */
export function waitingCall(): Call | undefined {
  const call = currentCall();
  return call?.guard ? call : undefined;
}

let running: Call | undefined;

/** The hook that the running code is part of, if that has not ended. */
export function currentCall(): Call | undefined {
  const call = running ?? storage.getStore()?.call;
  return call?.isPending ? call : undefined;
}

/** Runs a hook. Following it across its waits costs as much as a whole step, so that can be left out. */
export function inCall<A>(call: Call, follow: boolean, run: () => A): A {
  const previous = running;
  running = call;
  try {
    if (!follow) return run();
    const outer = storage.getStore();
    return storage.run({ scope: outer?.scope, swap: outer?.swap, call, outer: outer?.outer }, run);
  } finally {
    running = previous;
  }
}

export function inScope<A>(scope: ScopeContainer, run: () => A): A {
  // Without it, Effect's fibers lose track of the scope, and one request would be given another's.
  if (typeof process.getBuiltinModule !== "function") {
    throw new Error(
      "Cannot enter a scope: this runtime has no process.getBuiltinModule. " +
        "Use Node 20.16, Node 22.3, Bun 1.2.6 or Deno 2.8, or a later one",
    );
  }
  let outer = storage.getStore();
  const swap = outer?.swap;
  const call = currentCall();
  // Work that schedules its successor from inside its scope would otherwise grow this chain for ever.
  while (outer && (outer.scope === undefined || outer.scope.state === "closed")) outer = outer.outer;
  return storage.run({ scope, swap, call, outer }, run);
}

export function inSwap<A>(swap: Swap, run: () => A): A {
  return storage.run({ scope: undefined, swap, outer: undefined }, run);
}

/** For work on an app's own beans, whose timers and tasks must not belong to the request that set it off. */
export function outsideScopes<A>(app: AppContainer, run: () => A): A {
  if (storage.getStore() === undefined) return run();
  const { swap } = app.root;
  return swap?.waitsFor(app) ? inSwap(swap, run) : storage.run(undefined, run);
}
